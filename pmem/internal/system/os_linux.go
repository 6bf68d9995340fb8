//go:build amd64 || arm64

package system

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/edsrzf/mmap-go"
	"golang.org/x/sys/unix"

	"github.com/nvstore/nvstore/pmem/internal/layout"
)

// syncFile also writes pages dirtied through a mapping, and the length of a file that grew.
func syncFile(f *os.File, directory bool) error {
	if directory {
		return f.Sync()
	}
	return os.NewSyscallError("fdatasync", unix.Fdatasync(descriptor(f)))
}

// SyncMapping has nothing to add to syncFile on Linux.
func SyncMapping([]byte) error { return nil }

func fallocate(f *os.File, mode uint32, span layout.Span) error {
	return os.NewSyscallError("fallocate", unix.Fallocate(descriptor(f), mode, int64(span.Start), int64(span.Size)))
}

// preallocate finds blocks for a span, if the filesystem can, without changing the file's length.
func preallocate(f *os.File, span layout.Span) error {
	if err := fallocate(f, unix.FALLOC_FL_KEEP_SIZE, span); !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	return nil
}

func punchFile(f *os.File, span layout.Span) error {
	return fallocate(f, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, span)
}

// Prefault takes one call for what would be a fault on every page. Kernels before 5.14 refuse, harmlessly.
func Prefault(memory []byte) { _ = unix.Madvise(memory, unix.MADV_POPULATE_WRITE) }

// These are advice, which a kernel may refuse.
func StopReadAhead(mapping []byte) { _ = unix.Madvise(mapping, unix.MADV_RANDOM) }
func ReadAhead(memory []byte)      { _ = unix.Madvise(memory, unix.MADV_WILLNEED) }
func stopFileReadAhead(f *os.File) { _ = unix.Fadvise(descriptor(f), 0, 0, unix.FADV_RANDOM) }

func evict(f *os.File, span layout.Span) {
	_ = unix.Fadvise(descriptor(f), int64(span.Start), int64(span.Size), unix.FADV_DONTNEED)
}

// cacheAsOneFolio reads through a mapping of its own, since MADV_HUGEPAGE cannot be
// taken back. With MADV_RANDOM the kernel reads that one folio, and not the next too.
func cacheAsOneFolio(f *os.File, span layout.Span) {
	if layout.Size(os.Getpagesize()) != layout.PageSize {
		return // the folio would be larger than the span
	}
	mapping, err := mmap.MapRegion(f, int(span.Size), mmap.RDONLY, 0, int64(span.Start))
	if err != nil {
		return
	}
	if unix.Madvise(mapping, unix.MADV_RANDOM) == nil && unix.Madvise(mapping, unix.MADV_HUGEPAGE) == nil {
		_ = unix.Madvise(mapping[:layout.PageSize], unix.MADV_POPULATE_READ)
	}
	_ = mapping.Unmap()
}

// keepPagesSmall stops one written word from costing a huge page.
func keepPagesSmall(memory []byte) { _ = unix.Madvise(memory, unix.MADV_NOHUGEPAGE) }

// mapPersistent maps a file if it is on persistent memory or force is set, and otherwise returns nil.
func mapPersistent(f *os.File, size layout.Size, force bool) (mmap.MMap, error) {
	if canWriteBack {
		// mmap-go has no way to pass these flags.
		mapping, err := unix.Mmap(descriptor(f), 0, int(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED_VALIDATE|unix.MAP_SYNC)
		if err == nil {
			return mapping, nil
		}
	}
	if !force {
		return nil, nil
	}
	return mmap.MapRegion(f, int(size), mmap.RDWR, 0, 0)
}

// addressInUse returns the address space that counts against this process's limit.
func addressInUse() layout.Size {
	var pages int
	if figures, err := os.ReadFile("/proc/self/statm"); err == nil {
		_, _ = fmt.Sscan(string(figures), &pages) // without it, mmap finds the limit
	}
	return layout.Size(pages * os.Getpagesize())
}

// fileLockHolder returns the PID that holds a file's flock, for a message, or 0.
func fileLockHolder(f *os.File) int {
	var stat unix.Stat_t
	locks, err := os.ReadFile("/proc/locks")
	if err != nil || unix.Fstat(descriptor(f), &stat) != nil {
		return 0
	}
	inode := fmt.Sprintf("%02x:%02x:%d", unix.Major(stat.Dev), unix.Minor(stat.Dev), stat.Ino)
	for line := range strings.Lines(string(locks)) {
		if fields := strings.Fields(line); len(fields) > 5 && fields[1] == "FLOCK" && fields[5] == inode {
			pid, _ := strconv.Atoi(fields[4])
			return pid
		}
	}
	return 0
}
