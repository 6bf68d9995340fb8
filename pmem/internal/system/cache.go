package system

import "github.com/nvstore/nvstore/pmem/internal/layout"

// Linux caches a file in folios of one page to 2 MiB. A write through a mapping
// dirties a whole folio, and needs disk blocks for all of it: on a full disk, a
// folio that spans a hole costs a signal. Read-ahead makes such folios, so it is
// off for a store's mappings. Reading ahead and large folios are asked for by name instead.

// StopReadAhead makes reads of the file bring in only what they ask for.
func (f *File) StopReadAhead() { stopFileReadAhead(f.OS) }

// Evict drops a span's clean pages from the page cache.
func (f *File) Evict(span layout.Span) { evict(f.OS, span) }

// CacheAsOneFolio brings a span into the page cache in one piece, if the kernel will.
func (f *File) CacheAsOneFolio(span layout.Span) { cacheAsOneFolio(f.OS, span) }

// CacheID names the page cache that holds a file.
type CacheID struct {
	Boot  uint64 // a digest of the boot and of the file's inode
	Mount uint64 // the mounted instance of the filesystem, or 0 if it cannot be seen
}

// Matches compares what both know, since a container may not see what its host does.
func (w CacheID) Matches(other CacheID) bool {
	return w.Boot == other.Boot && (w.Mount == other.Mount || w.Mount == 0 || other.Mount == 0)
}

// CacheOf names the page cache that holds a file now.
func (m Machine) CacheOf(f *File) (CacheID, error) {
	if m.CacheID != nil {
		return m.CacheID(f.OS), nil
	}
	return cacheID(f.OS)
}
