package system

import "github.com/nvstore/nvstore/pmem/internal/layout"

// Linux caches a file in folios of one page to 2 MiB. A write through a mapping
// dirties a whole folio, and needs disk blocks for all of it: on a full disk, a
// folio that spans a hole costs a signal. Read-ahead makes such folios, so it is
// off for a store's mappings. Reading ahead and large folios are asked for by name instead.

// StopReadAhead makes reads of the file bring in only what they ask for.
func (f *File) StopReadAhead() { stopFileReadAhead(f.OS) }

// KeepFoliosSmall makes writes below an offset go a page at a time. A longer write is cached as
// one folio, all of which then goes to the disk whenever a word of it changes through a mapping.
func (f *File) KeepFoliosSmall(below layout.Offset) { f.paged = below }

func (f *File) writeAt(at layout.Offset, data []byte) error {
	for ; at < f.paged && layout.Size(len(data)) > layout.PageSize; at, data = at.Plus(layout.PageSize), data[layout.PageSize:] {
		if _, err := f.OS.WriteAt(data[:layout.PageSize], int64(at)); err != nil {
			return err
		}
	}
	_, err := f.OS.WriteAt(data, int64(at))
	return err
}

// Evict drops a span's clean pages from the page cache.
func (f *File) Evict(span layout.Span) { evict(f.OS, span) }

// CacheAsOneFolio brings a span into the page cache in one piece, if the kernel will.
func (f *File) CacheAsOneFolio(span layout.Span) { cacheAsOneFolio(f.OS, span) }
