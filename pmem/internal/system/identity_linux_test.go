//go:build amd64 || arm64

package system

import (
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestWhichFilesystemsAreRefused(t *testing.T) {
	for magic, words := range map[uint32]string{
		0x786f4256: "VirtualBox", 0xbacbacbc: "VMware", 0x7c7c6673: "Parallels", 0x19830326: "BeeGFS", unix.V9FS_MAGIC: "gVisor",
		unix.EXT4_SUPER_MAGIC: "", unix.BTRFS_SUPER_MAGIC: "", unix.OVERLAYFS_SUPER_MAGIC: "", 0x2fc12fc1: "", // ZFS
	} {
		if objection := objectionTo(magic); !strings.Contains(objection, words) || (objection == "") != (words == "") {
			t.Errorf("%#x: %q should say %q", magic, objection, words)
		}
	}
	if objection := objectionTo(unix.V9FS_MAGIC); strings.Contains(objection, "use a local disk") {
		t.Errorf("under gVisor the disk is local already: %q", objection)
	}
}

func TestOnlyTheSameFileOnTheSameVolumeMatches(t *testing.T) {
	was := CacheID{Boot: 1, Mount: 1, File: 1, Volume: 1}
	for now, want := range map[CacheID][2]bool{ // without and with other proof of the boot
		{Boot: 1, Mount: 1, File: 1, Volume: 1}: {true, true},
		{Boot: 2, Mount: 1, File: 1, Volume: 1}: {false, true},
		{Boot: 2, Mount: 1, File: 2, Volume: 1}: {false, false},
		{Boot: 2, Mount: 2, File: 1, Volume: 1}: {false, false},
		{Boot: 1, Mount: 0, File: 1, Volume: 2}: {false, false},
	} {
		if got := [2]bool{was.Matches(now, false), was.Matches(now, true)}; got != want {
			t.Errorf("%+v: got %v, want %v", now, got, want)
		}
	}
	if format1 := (CacheID{Boot: 1, Mount: 1}); !format1.Matches(was, false) {
		t.Error("a store that a process of format 1 was killed in would go back to its checkpoint")
	}
}
