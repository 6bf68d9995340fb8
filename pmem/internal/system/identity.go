package system

import (
	"fmt"
	"hash/fnv"
	"os"
	"time"
)

// CacheID names the page cache that holds a file. Any part but Boot is 0 if it cannot be told.
type CacheID struct {
	Boot  uint64 // a digest of the boot's id and of File
	Mount uint64 // the mounted instance of the filesystem
	// File tells the file from a copy, and Volume from a snapshot, which keeps its inode.
	File, Volume uint64
}

// Matches compares what both know, since a container may not see what its host does.
// sameBoot is other proof that the machine has not restarted.
func (w CacheID) Matches(other CacheID, sameBoot bool) bool {
	return (w.Boot == other.Boot || sameBoot && w.File != 0 && w.File == other.File) &&
		!Differ(w.Mount, other.Mount) && !Differ(w.Volume, other.Volume)
}

// Differ reports whether two digests are both known, and not the same.
func Differ(a, b uint64) bool { return a != b && a != 0 && b != 0 }

// CacheOf names the page cache that holds a file now.
func (m Machine) CacheOf(f *File) (CacheID, error) {
	if m.CacheID != nil {
		return m.CacheID(f.OS), nil
	}
	return cacheID(f.OS)
}

// ClockOrigin returns the wall clock's reading, to the nanosecond, when the monotonic clock
// was at zero, or 0 if it cannot be told. Setting the clock or suspending changes it, and so does
// every restart. So it can prove the boot the same where a container is shown a boot id of its own.
func (m Machine) ClockOrigin() uint64 {
	if m.CacheID != nil {
		return 0
	}
	return clockOrigin()
}

// Inode tells a file from all others on its volume, even an earlier one with its number.
type Inode struct {
	number uint64
	birth  int64 // 0 if the filesystem does not say
}

// Digest is a word that stands for the inode.
func (i Inode) Digest() uint64 { return digest(i.number, i.birth) }

// InodeAt returns the inode that has a name in a directory, which for a symbolic link is the link's.
func InodeAt(directory *File, name string) (Inode, error) {
	found, err := inodeAt(directory.OS, name)
	return found, os.NewSyscallError("stat", err)
}

// SameNumber is equality for inodes of which one is held open, so that no other can have its number.
func (i Inode) SameNumber(other Inode) bool { return i.number == other.number }

// digest is FNV-1a of the parts as a line of text.
func digest(parts ...any) uint64 {
	hash := fnv.New64a()
	_, _ = fmt.Fprintln(hash, parts...) // a hash never fails
	return hash.Sum64()
}

// LastChange returns when a directory's entries last changed, in Unix nanoseconds, or 0. It
// reports whether that is so long ago that the filesystem would give another change another time.
func LastChange(directory *File) (at int64, settled bool) {
	at, grain := changeTime(directory.OS), 50*time.Millisecond
	if at%int64(time.Millisecond) == 0 { // it may keep only seconds, or pairs of them
		grain = 3 * time.Second
	}
	return at, at != 0 && time.Since(time.Unix(0, at)) > grain
}
