//go:build amd64 || arm64

package system

// This file asks Linux which boot, filesystem and file this is.

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// networkFilesystems are those whose mappings or locks are not kept coherent between machines,
// or between a guest and its host.
var networkFilesystems = map[uint32]string{
	unix.NFS_SUPER_MAGIC: "NFS", unix.SMB_SUPER_MAGIC: "SMB", unix.SMB2_SUPER_MAGIC: "SMB", unix.CIFS_SUPER_MAGIC: "CIFS",
	unix.CEPH_SUPER_MAGIC: "Ceph", unix.AFS_SUPER_MAGIC: "AFS", unix.AFS_FS_MAGIC: "AFS", unix.CODA_SUPER_MAGIC: "Coda",
	unix.NCP_SUPER_MAGIC: "NCP", unix.OCFS2_SUPER_MAGIC: "OCFS2", 0x01161970: "GFS2", 0x0bd00bd0: "Lustre", 0x47504653: "GPFS",
	0x19830326: "BeeGFS", 0x20030528: "OrangeFS", 0xaad7aaea: "PanFS", 0x18031977: "WekaFS", 0xbeefdead: "StorNext",
	0x013111a8: "IBRIX", 0x61636673: "ACFS",
	0x786f4256: "a VirtualBox shared folder", 0xbacbacbc: "a VMware shared folder", 0x7c7c6673: "a Parallels shared folder",
	0x00c0ffee: "hostfs",
}

// NetworkFilesystem returns what is wrong with the filesystem of a path, and the way out, or "".
func NetworkFilesystem(path string) (string, error) {
	var stat unix.Statfs_t
	if err := unix.Statfs(path, &stat); err != nil {
		return "", err
	}
	return objectionTo(uint32(stat.Type)), nil
}

func objectionTo(magic uint32) string {
	switch kind := networkFilesystems[magic]; {
	case magic == unix.FUSE_SUPER_MAGIC:
		return "FUSE or virtiofs (all FUSE filesystems are refused, since a local one cannot be told from a remote one); use one such as ext4 or XFS"
	case magic == unix.V9FS_MAGIC:
		return "9P, which is how gVisor, WSL and some virtual machines show even a local disk, and whose locks may not reach the host; " +
			"use a filesystem of the guest's own, or run outside the sandbox"
	case kind != "":
		return kind + "; use a local disk"
	}
	return ""
}

// bootID is empty where it is hidden. Any other failure may pass, so it is an error.
func bootID() (string, error) {
	id, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if errors.Is(err, os.ErrNotExist) || errors.Is(err, os.ErrPermission) {
		return "", nil
	}
	return string(id), err
}

// clockOrigin reads the coarse clocks, which move together at each tick, so that their difference is exact.
func clockOrigin() uint64 {
	// A machine with no clock of its own starts at the same early date every time.
	const earliest = 1_700_000_000 * time.Second
	read := func(clock int32) time.Duration {
		var now unix.Timespec
		_ = unix.ClockGettime(clock, &now) // every kernel has these clocks
		return time.Duration(now.Nano())
	}
	for range 100 {
		wall, steady := read(unix.CLOCK_REALTIME_COARSE), read(unix.CLOCK_MONOTONIC_COARSE)-namespaceOffset()
		if origin := wall - steady; read(unix.CLOCK_REALTIME_COARSE) == wall && origin > earliest {
			return uint64(origin)
		}
	}
	return 0
}

func birthOf(stat *unix.Statx_t) int64 {
	if stat.Mask&unix.STATX_BTIME == 0 {
		return 0
	}
	return stat.Btime.Sec*1e9 + int64(stat.Btime.Nsec)
}

// birth tells a file from a later one that got its inode number.
func birth(f *os.File, _ *unix.Stat_t) int64 {
	var stat unix.Statx_t
	if unix.Statx(descriptor(f), "", unix.AT_EMPTY_PATH, unix.STATX_BTIME, &stat) != nil {
		return 0
	}
	return birthOf(&stat)
}

// inodeAt does not ask for the time of the last change. Once that has been read, Linux 6.13
// and later give the next write a time of its own, which costs every commit a change to the inode.
func inodeAt(directory *os.File, name string) (Inode, error) {
	var extended unix.Statx_t
	if unix.Statx(descriptor(directory), name, unix.AT_SYMLINK_NOFOLLOW, unix.STATX_INO|unix.STATX_BTIME, &extended) == nil {
		return Inode{extended.Ino, birthOf(&extended)}, nil
	}
	var stat unix.Stat_t
	err := unix.Fstatat(descriptor(directory), name, &stat, unix.AT_SYMLINK_NOFOLLOW)
	return Inode{number: stat.Ino}, err
}

// volume tells a snapshot from its original. On Btrfs and ZFS the filesystem's id differs, on
// bcachefs the subvolume, and under LVM the device. A device of major number 0 does not count:
// overlayfs draws one at each mount, while the page cache beneath it lives on.
func volume(f *os.File, file *unix.Stat_t) uint64 {
	var filesystem unix.Statfs_t
	if unix.Fstatfs(descriptor(f), &filesystem) != nil {
		return 0
	}
	var extended unix.Statx_t
	_ = unix.Statx(descriptor(f), "", unix.AT_EMPTY_PATH, unix.STATX_SUBVOL, &extended) // older kernels leave it 0
	device := file.Dev
	if unix.Major(device) == 0 {
		device = 0
	}
	return digest(filesystem.Fsid.Val, extended.Subvol, device)
}

// filesystemInstance returns the inode number of the directory that sysfs makes
// afresh at each mount of a filesystem. It is the same in every namespace.
func filesystemInstance(f *os.File, file *unix.Stat_t) uint64 {
	var filesystem unix.Statfs_t
	_ = unix.Fstatfs(descriptor(f), &filesystem) // the device's name may still do
	switch filesystem.Type {
	case unix.TMPFS_MAGIC:
		return 1 // the files do not outlive the cache
	case unix.BTRFS_SUPER_MAGIC:
		return sysfsInode(btrfsUUID(f), "btrfs")
	}
	device, err := os.Readlink(fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(file.Dev), unix.Minor(file.Dev)))
	if err != nil {
		return 0
	}
	return sysfsInode(filepath.Base(device), "ext4", "xfs", "f2fs")
}

func sysfsInode(name string, kinds ...string) uint64 {
	for _, kind := range kinds {
		var stat unix.Stat_t
		if unix.Stat(filepath.Join("/sys/fs", kind, name), &stat) == nil {
			return stat.Ino
		}
	}
	return 0
}

// btrfsUUID returns the nil UUID, which names no filesystem, if the call fails.
func btrfsUUID(f *os.File) string {
	const fsInfoRequest = 0x8400941f // BTRFS_IOC_FS_INFO
	var info [1024]byte
	_, _, _ = unix.Syscall(unix.SYS_IOCTL, f.Fd(), fsInfoRequest, uintptr(unsafe.Pointer(&info)))
	id := info[16:32]
	return fmt.Sprintf("%x-%x-%x-%x-%x", id[:4], id[4:6], id[6:8], id[8:10], id[10:])
}
