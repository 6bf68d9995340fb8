//go:build (linux || darwin) && (amd64 || arm64)

package system

import (
	"errors"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"syscall"
	"unsafe"

	"github.com/edsrzf/mmap-go"
	"golang.org/x/sys/unix"

	"github.com/nvstore/nvstore/internal/folder"
	"github.com/nvstore/nvstore/pmem/internal/layout"
)

const Supported = true

func descriptor(f *os.File) int { return int(f.Fd()) }

// tryLockFile uses flock, which belongs to the open file rather than the process
// and needs no write access.
func tryLockFile(f *os.File, mode LockMode) (bool, error) {
	how := unix.LOCK_SH
	if mode == Exclusive {
		how = unix.LOCK_EX
	}
	err := unix.Flock(descriptor(f), how|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return false, nil
	}
	return err == nil, os.NewSyscallError("flock", err)
}

// unlockFile cannot fail on an open file.
func unlockFile(f *os.File) { _ = unix.Flock(descriptor(f), unix.LOCK_UN) }

func outOfSpace(err error) bool {
	return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) || errors.Is(err, unix.EFBIG)
}

func diskUsage(info fs.FileInfo) layout.Size {
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		return layout.Size(stat.Blocks) * 512
	}
	return 0
}

func changeTime(f *os.File) int64 {
	var stat unix.Stat_t
	if unix.Fstat(descriptor(f), &stat) != nil {
		return 0
	}
	return stat.Ctim.Nano()
}

func freeSpace(f *os.File) layout.Size {
	var stat unix.Statfs_t
	if unix.Fstatfs(descriptor(f), &stat) != nil || stat.Blocks == 0 {
		return math.MaxUint64
	}
	if os.Geteuid() == 0 {
		return layout.Size(stat.Bfree) * layout.Size(stat.Bsize)
	}
	return layout.Size(stat.Bavail) * layout.Size(stat.Bsize)
}

func inReserve(f *os.File) bool {
	var stat unix.Statfs_t
	return os.Geteuid() != 0 && unix.Fstatfs(descriptor(f), &stat) == nil && stat.Bavail == 0 && stat.Bfree != 0
}

func nextData(f *os.File, at layout.Offset) layout.Span {
	start, err := unix.Seek(descriptor(f), int64(at), unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) {
		return layout.Span{Start: layout.Offset(layout.MaxHeapSize), Size: layout.PageSize}
	}
	if err != nil {
		return layout.Span{Start: at, Size: layout.MaxHeapSize}
	}
	end, err := unix.Seek(descriptor(f), start, unix.SEEK_HOLE)
	if err != nil || end <= start {
		return layout.Span{Start: layout.Offset(start), Size: layout.MaxHeapSize}
	}
	return layout.Span{Start: layout.Offset(start), Size: layout.Size(end - start)}
}

// MapScratch maps a temporary file, or if that is nil, memory that costs nothing until written.
func MapScratch(spill *File, size layout.Size) (mmap.MMap, error) {
	if spill != nil {
		return mmap.MapRegion(spill.OS, int(size), mmap.RDWR, 0, 0)
	}
	mapping, err := unix.Mmap(-1, 0, int(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_NORESERVE)
	if err == nil {
		keepPagesSmall(mapping)
	}
	return mapping, os.NewSyscallError("mmap", err)
}

// MapOver replaces the start of a scratch mapping with a copy-on-write one of a file.
func MapOver(scratch []byte, f *os.File) error {
	_, err := unix.MmapPtr(descriptor(f), 0, unsafe.Pointer(&scratch[0]), uintptr(len(scratch)),
		unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_FIXED|unix.MAP_NORESERVE)
	StopReadAhead(scratch)
	return os.NewSyscallError("mmap", err)
}

// cacheID names the page cache that holds a file. If the boot's id is
// hidden, no two openings agree on Boot, so that the heap is not trusted without other proof.
// A call that merely fails is an error: a needless restore loses finished operations.
func cacheID(f *os.File) (CacheID, error) {
	var stat unix.Stat_t
	boot, err := bootID()
	if err = errors.Join(err, os.NewSyscallError("fstat", unix.Fstat(descriptor(f), &stat))); err != nil {
		return CacheID{}, err
	}
	file := Inode{stat.Ino, birth(f, &stat)}
	id := CacheID{Boot: digest(boot, file.number, file.birth), Mount: filesystemInstance(f, &stat), File: file.Digest(), Volume: volume(f, &stat)}
	if boot == "" {
		id.Boot = RandomID()
	}
	return id, nil
}

func addressLimit() layout.Size {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_AS, &limit) != nil {
		return math.MaxUint64
	}
	return layout.Size(limit.Cur)
}

// extendFile is allocateFile where no single call both reserves and lengthens.
// ftruncate can also shorten, so growers take turns on a lock file.
func extendFile(file *File, span layout.Span) error {
	f := file.OS
	if err := preallocate(f, span); err != nil {
		return err
	}
	info, err := f.Stat()
	if err != nil || info.Size() >= int64(span.End()) {
		return err
	}
	turn, err := openLockFile(file.Folder, "grow")
	if err != nil {
		return err
	}
	defer func() {
		unlockFile(turn)
		_ = turn.Close() // nothing was written
	}()
	if err := unix.Flock(descriptor(turn), unix.LOCK_EX); err != nil {
		return os.NewSyscallError("flock", err)
	}
	if info, err = f.Stat(); err != nil || info.Size() >= int64(span.End()) {
		return err
	}
	return f.Truncate(int64(span.End()))
}

// openLockFile opens or makes an empty file in a store's directory of locks.
func openLockFile(store *folder.Folder, name string) (*os.File, error) {
	if _, err := store.MakeDirectory(LocksName); err != nil {
		return nil, err
	}
	return store.OpenFile(filepath.Join(LocksName, name), os.O_RDONLY|os.O_CREATE)
}
