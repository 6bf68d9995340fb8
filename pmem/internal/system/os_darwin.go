//go:build amd64 || arm64

package system

import (
	"os"
	"strings"

	"github.com/edsrzf/mmap-go"
	"golang.org/x/sys/unix"

	"github.com/nvstore/nvstore/pmem/internal/layout"
)

// syncFile is F_FULLFSYNC, which is what os.File.Sync issues here. Plain fsync leaves data in the drive's cache.
func syncFile(f *os.File, _ bool) error { return f.Sync() }

func SyncMapping(memory []byte) error {
	return os.NewSyscallError("msync", unix.Msync(memory, unix.MS_SYNC))
}

// preallocate finds blocks for the part of a span past the file's end. macOS cannot do so for a hole.
func preallocate(f *os.File, span layout.Span) error {
	info, err := f.Stat()
	if err != nil || info.Size() >= int64(span.End()) {
		return err
	}
	request := unix.Fstore_t{Flags: unix.F_ALLOCATEALL, Posmode: unix.F_PEOFPOSMODE, Length: int64(span.End()) - info.Size()}
	if err := unix.FcntlFstore(f.Fd(), unix.F_PREALLOCATE, &request); outOfSpace(err) {
		return os.NewSyscallError("fcntl", err)
	}
	return nil
}

func punchFile(f *os.File, span layout.Span) error {
	// fpunchhole_t is laid out like the start of fstore_t, with zeros for flags.
	request := unix.Fstore_t{Offset: int64(span.Start), Length: int64(span.Size)}
	return os.NewSyscallError("fcntl", unix.FcntlFstore(f.Fd(), unix.F_PUNCHHOLE, &request))
}

func Prefault([]byte)                       {}
func keepPagesSmall([]byte)                 {}
func StopReadAhead([]byte)                  {}
func ReadAhead([]byte)                      {}
func stopFileReadAhead(*os.File)            {}
func evict(*os.File, layout.Span)           {}
func cacheAsOneFolio(*os.File, layout.Span) {}

func mapPersistent(f *os.File, size layout.Size, force bool) (mmap.MMap, error) {
	if !force {
		return nil, nil
	}
	return mmap.MapRegion(f, int(size), mmap.RDWR, 0, 0)
}

// NetworkFilesystem returns what is wrong with the filesystem of a path, and the way out, or "".
func NetworkFilesystem(path string) (string, error) {
	var stat unix.Statfs_t
	if err := unix.Statfs(path, &stat); err != nil {
		return "", err
	}
	// A FUSE filesystem can call itself local, whatever it is.
	if kind := unix.ByteSliceToString(stat.Fstypename[:]); stat.Flags&unix.MNT_LOCAL == 0 || strings.Contains(kind, "fuse") {
		return kind + "; use a local disk", nil
	}
	return "", nil
}

func bootID() (string, error) {
	id, err := unix.Sysctl("kern.bootsessionuuid")
	if err != nil {
		id = "" // hidden
	}
	return id, nil
}

func birth(_ *os.File, stat *unix.Stat_t) int64 { return stat.Btim.Nano() }

func inodeAt(directory *os.File, name string) (Inode, error) {
	var stat unix.Stat_t
	err := unix.Fstatat(descriptor(directory), name, &stat, unix.AT_SYMLINK_NOFOLLOW)
	return Inode{stat.Ino, stat.Btim.Nano()}, err
}

func volume(_ *os.File, stat *unix.Stat_t) uint64 { return digest(stat.Dev) }

func clockOrigin() uint64 { return 0 }

func addressInUse() layout.Size { return layout.Size(claimed.Load()) }

func filesystemInstance(*os.File, *unix.Stat_t) uint64 { return 0 }

func fileLockHolder(*os.File) int { return 0 }
