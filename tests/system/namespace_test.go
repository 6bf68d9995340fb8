//go:build linux

package system

import (
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/testbed"
)

// contained starts a producer as a container's first process, and returns once it has the store open.
func contained(t *testing.T, p producer) *testbed.Child {
	t.Helper()
	testbed.NeedMounts(t)
	cmd := p.command()
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWPID | unix.CLONE_NEWNS}
	child := testbed.Start(t, cmd)
	if pid := child.Hear(); pid != "1" {
		t.Fatalf("the child has PID %s", pid)
	}
	child.Tell("go")
	child.Hear()
	return child
}

func TestTwoProcessesAreBothPID1(t *testing.T) {
	const endless = 1 << 40
	dir := t.TempDir()
	survivor := contained(t, producer{dir, 'a', endless, 16, 100 * time.Microsecond})
	st := open(t, dir, nil)
	inbox := must(st.Deque("inbox"))
	for range sized(5, 100) {
		// The name must be free again, though a PID 1 is alive.
		victim := contained(t, producer{dir, 'b', endless, 16, 0})
		before := must(inbox.Len())
		eventually(t, "both push", func() bool { return must(inbox.Len()) > before+1000 })
		for _, name := range []string{"a", "b"} {
			_, err := st.Client(name)
			fail(t, err, nvstore.ErrInUse)
		}
		victim.Kill()
	}
	survivor.Kill()
	if counts := auditInbox(t, st, "ab"); len(counts) != 2 {
		t.Errorf("drained %v", counts)
	}
}

func TestRestartedContainerLosesNothing(t *testing.T) {
	for _, kind := range append([]string{"tmpfs"}, testbed.Filesystems...) {
		t.Run(kind, func(t *testing.T) {
			volume := newFilesystem(t, kind)
			p := producer{name: 'a'}
			for life := range 3 {
				view := testbed.Mount(t, volume, "", unix.MS_BIND, "")
				p.dir, p.count = filepath.Join(view, "store"), p.count+1000
				// The sizes show a value that was lost and then pushed again.
				p.size = 100 + life
				child := contained(t, p)
				child.Hear()
				child.Kill()
				succeed(t, unix.Unmount(view, 0))
			}
			st := open(t, filepath.Join(volume, "store"), nil)
			if _, rolledBack := heapOf(st).Rollback(); rolledBack {
				t.Error("the store went back to a checkpoint")
			}
			serial := 0
			for value, err := range must(st.Deque("inbox")).All() {
				if succeed(t, err); len(value) != 100+serial/1000 {
					t.Fatalf("value %d was pushed by life %d", serial, len(value)-100)
				}
				serial++
			}
			if counts := auditInbox(t, st, "a"); counts['a'] != p.count {
				t.Errorf("%d of %d values are left", counts['a'], p.count)
			}
		})
	}
}

// A container's own files are on overlayfs, which is mounted anew at each start.
func TestRestartedOverlayLosesNothing(t *testing.T) {
	layers := newFilesystem(t, "ext4")
	shell(t, `cd "$1"; mkdir lower upper work`, layers)
	for life := range 3 {
		view := testbed.Mount(t, "overlay", "overlay", 0, strings.ReplaceAll("lowerdir=@/lower,upperdir=@/upper,workdir=@/work", "@", layers))
		if got := inDisguise(t, filepath.Join(view, "store"), t.TempDir(), 10); got != strconv.Itoa(10*(life+1)) {
			t.Fatalf("life %d ends with %s values", life, got)
		}
		succeed(t, unix.Unmount(view, 0))
		testbed.Mount(t, "tmpfs", "tmpfs", 0, "") // it takes the device number that the overlay had
	}
}

// newFilesystem mounts a small filesystem, and returns its directory.
func newFilesystem(t *testing.T, kind string) string {
	t.Helper()
	if kind == "tmpfs" {
		return testbed.Mount(t, kind, kind, 0, "size=96m")
	}
	return testbed.NewDisk(t, kind, testbed.SmallestDisk).Dir
}
