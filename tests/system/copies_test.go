//go:build linux

package system

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/queue"
)

// shell runs a script with arguments.
func shell(t *testing.T, script string, arguments ...string) {
	t.Helper()
	if output, err := exec.Command("sh", append([]string{"-ec", script, "sh"}, arguments...)...).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v: %s", script, err, output)
	}
}

func need(t *testing.T, program string) {
	t.Helper()
	if _, err := exec.LookPath(program); err != nil {
		t.Skip(err)
	}
}

func TestCopiesNeverIssueTheSameID(t *testing.T) {
	base := t.TempDir()
	store, seen := filepath.Join(base, "store"), map[queue.ID]string{}
	push := func(name string) {
		st := open(t, filepath.Join(base, name), nil)
		id := must(must(queue.Open(st, "jobs", nil)).Enqueue(t.Context(), []byte("job")))
		if succeed(t, st.Close()); seen[id] != "" {
			t.Errorf("%s and %s both issued %v", seen[id], name, id)
		}
		seen[id] = name
	}
	push("store")
	shell(t, `cd "$1"; cp -r store backup; cp -r store a; cp -r store b`, base)
	push("a")
	push("b")
	// Written over the same inodes, a backup is what an image of the disk would be.
	for range 2 {
		shell(t, `cp -r "$1"/backup/. "$2"`, base, store)
		push("store")
	}
}

func wantRollback(t *testing.T, st *nvstore.Store, want bool) {
	t.Helper()
	if rollback, got := heapOf(st).Rollback(); got != want {
		t.Fatalf("the store opened with %v", rollback.Cause)
	}
}

func TestABackupCopiedBackInPlaceIsNotTrusted(t *testing.T) {
	base := t.TempDir()
	p := producer{dir: filepath.Join(base, "store"), name: 'a', count: 100, size: 100}
	child := p.start(t)
	child.Hear()
	shell(t, `cd "$1"; cp -a store backup`, base)
	child.Kill()
	st := open(t, p.dir, nil)
	wantRollback(t, st, false)
	succeed(t, st.Close())
	shell(t, `cd "$1"; cp -a backup/. store`, base)
	wantRollback(t, open(t, p.dir, nil), true)
}

func TestAChangeOfOwnerLosesNothing(t *testing.T) {
	p := producer{dir: filepath.Join(t.TempDir(), "store"), name: 'a', count: 100, size: 100}
	child := p.start(t)
	child.Hear()
	child.Kill()
	shell(t, `chown -R "$(id -u)" "$1"; chmod -R g+r "$1"; touch "$1"/*; mv "$1" "$1.moved"`, p.dir)
	wantRollback(t, open(t, p.dir+".moved", nil), false)
}

// churnRole keeps a deque at a length, and says when it has reached it. Its values stay in order.
var churnRole = testbed.NewRole("churn", func(arguments []string) {
	st, length := must(nvstore.Open(arguments[0], nil)), number(arguments[1])
	inbox, value, popped := must(st.Deque("inbox")), make([]byte, 1000), []byte(nil)
	for serial := 0; ; serial++ {
		if check(inbox.PushBack(numbered(value, 'a', serial))); serial >= length {
			popped = must(inbox.Front().Pop(popped[:0]))
		}
		if serial == length {
			fmt.Println("full")
		}
	}
})

func TestASnapshotOfABusyStoreOpensAtItsCheckpoint(t *testing.T) {
	t.Parallel()
	need(t, "mkfs.btrfs")
	disk := testbed.NewDisk(t, "btrfs", 2<<30)
	live := filepath.Join(disk.Dir, "live")
	shell(t, `btrfs subvolume create "$1"`, live)
	child := churnRole.Start(t, filepath.Join(live, "store"), fmt.Sprint(sized(5_000, 100_000)))
	child.Hear()
	for round := range sized(2, 5) {
		snapshot := filepath.Join(disk.Dir, fmt.Sprint(round))
		shell(t, `btrfs subvolume snapshot "$1" "$2"`, live, snapshot)
		st := open(t, filepath.Join(snapshot, "store"), nil)
		wantRollback(t, st, true)
		succeed(t, errors.Join(st.Check(t.Context()), st.Close()))
		shell(t, `btrfs subvolume delete --commit-after "$1"`, snapshot)
	}
	child.Kill()
	wantRollback(t, open(t, filepath.Join(live, "store"), nil), false)
}

func TestARemountOfBtrfsIsSeen(t *testing.T) {
	need(t, "mkfs.btrfs")
	disk := testbed.NewDisk(t, "btrfs", testbed.SmallestDisk)
	p := producer{dir: filepath.Join(disk.Dir, "store"), name: 'a', count: 10, size: 100}
	child := p.start(t)
	child.Hear()
	child.Kill()
	disk.Remount()
	wantRollback(t, open(t, p.dir, nil), true)
}

// A copy of the device, as LVM makes, has the inodes and the filesystem's id.
func TestACopyOfTheDeviceIsNotTrustedEvenWithoutSysfs(t *testing.T) {
	disk := testbed.NewDisk(t, "ext4", 64*miB)
	child := producer{dir: filepath.Join(disk.Dir, "store"), name: 'a', count: 10, size: 100}.start(t)
	child.Hear()
	twin := disk.Twin()
	child.Kill()
	for dir, want := range map[string]string{disk.Dir: "10", twin.Dir: "0"} {
		if got := inDisguise(t, filepath.Join(dir, "store"), "/sys/fs", 0); got != want {
			t.Errorf("%s values are left, want %s", got, want)
		}
	}
}

func TestCopiesOfABusyStoreAreSoundOrRefused(t *testing.T) {
	base := t.TempDir()
	churnRole.Start(t, filepath.Join(base, "store"), fmt.Sprint(sized(5_000, 100_000))).Hear()
	for program, script := range map[string]string{
		"cp":    "cp -r store copy",
		"tar":   "mkdir copy; tar -C store -cSf - . | tar -C copy -xf -",
		"rsync": "rsync -aS store/ copy",
	} {
		t.Run(program, func(t *testing.T) {
			need(t, program)
			refusals, rounds := 0, sized(1, 15)
			for range rounds {
				shell(t, `cd "$1"; rm -rf copy; `+script+` || true`, base) // they complain of files that change
				st, err := nvstore.Open(filepath.Join(base, "copy"), nil)
				if err != nil {
					refused(t, err, nvstore.ErrCorrupt, "nvstore snapshot")
					refusals++
					continue
				}
				succeed(t, errors.Join(st.Check(t.Context()), st.Close()))
			}
			t.Logf("%d of %d were refused", refusals, rounds)
		})
	}
}

func TestRepairOwnsUpToACopyOfDifferentMoments(t *testing.T) {
	base := t.TempDir()
	dir := filepath.Join(base, "store")
	for life := range 2 {
		st := open(t, dir, nil)
		succeed(t, errors.Join(must(st.Deque("inbox")).PushBack([]byte("v")), st.Close()))
		if life == 0 {
			shell(t, `cd "$1"; cp -r store copy`, base)
		}
	}
	shell(t, `cd "$1"; cp store/journal copy`, base)
	_, err := nvstore.Open(filepath.Join(base, "copy"), nil)
	refused(t, err, nvstore.ErrCorrupt, "copied at different moments")
	report, _ := exec.Command(must(program()), "repair", filepath.Join(base, "copy"), filepath.Join(base, "new")).CombinedOutput()
	if !strings.Contains(string(report), "copied at different moments") || !strings.Contains(string(report), "may lack") {
		t.Errorf("repair says:\n%s", report)
	}
}

// disguisedRole hides a path, as a container might. It then pushes some values, prints how many there are, and dies.
var disguisedRole = testbed.NewRole("disguised", func(arguments []string) {
	dir, hidden, cover := arguments[0], arguments[1], arguments[2]
	check(unix.Mount(cover, hidden, "", unix.MS_BIND, ""))
	inbox := must(must(nvstore.Open(dir, &nvstore.Options{SyncInterval: -1})).Deque("inbox"))
	for serial := range number(arguments[3]) {
		check(inbox.PushBack(numbered(make([]byte, 9), 'a', serial)))
	}
	fmt.Println(must(inbox.Len()))
})

func inDisguise(t *testing.T, dir, hidden string, values int) string {
	t.Helper()
	testbed.NeedMounts(t)
	cover := t.TempDir()
	if !must(os.Stat(hidden)).IsDir() {
		cover = filepath.Join(cover, "file")
		succeed(t, os.WriteFile(cover, []byte(cover), 0o600))
	}
	cmd := disguisedRole.Command(dir, hidden, cover, fmt.Sprint(values))
	cmd.SysProcAttr = &unix.SysProcAttr{Cloneflags: unix.CLONE_NEWNS}
	child := testbed.Start(t, cmd)
	defer child.Wait()
	return child.Hear()
}

// LXC and systemd-nspawn give each start of a container a boot id of its own.
func TestAContainersOwnBootIDLosesNothing(t *testing.T) {
	dir := t.TempDir()
	for life, hidden := range []string{"/proc/sys/kernel/random/boot_id", "/proc/sys/kernel/random/boot_id", "/proc/sys/kernel/random"} {
		if got := inDisguise(t, dir, hidden, 10); got != fmt.Sprint(10*(life+1)) {
			t.Fatalf("life %d ends with %s values", life, got)
		}
	}
	// A real restart gives the clock another origin, too.
	control := must(os.OpenFile(filepath.Join(dir, "control"), os.O_WRONLY, 0))
	succeed(t, errors.Join(errorOf(control.WriteAt([]byte("restart!"), 40)), control.Close()))
	wantRollback(t, open(t, dir, nil), true)
}
