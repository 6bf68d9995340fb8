//go:build linux

package system

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/meta"
	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/queue"
)

func TestADeletedStoreFailsEveryCall(t *testing.T) {
	for _, script := range []string{`rm -r "$1"`, `rm "$1"/journal`, `mv "$1"/image "$1".image`, `cp "$1"/heap "$1"/new; mv "$1"/new "$1"/heap`} {
		t.Run(script, func(t *testing.T) {
			t.Parallel()
			dir, v := filepath.Join(t.TempDir(), "store"), []byte("v")
			st, synced := must(nvstore.Open(dir, nil)), must(nvstore.Open(dir, &nvstore.Options{AlwaysSync: true}))
			d, urgent, idle := must(st.Deque("d")), must(synced.Deque("d")), must(st.Deque("idle"))
			q, full := must(queue.Open(st, "q", nil)), must(st.Ring("full", 1))
			succeed(t, errors.Join(full.PushBack(v), record(st), record(synced)))
			waits := []func(context.Context) error{
				func(ctx context.Context) error { return errorOf(idle.Front().PopWait(ctx, nil)) },
				func(ctx context.Context) error { return full.Back().PushWait(ctx, v) },
				func(ctx context.Context) error { return errorOf(q.Receive(ctx)) },
				func(ctx context.Context) error { return q.Work(ctx, 2, nil) },
			}
			ended := make(chan error, len(waits))
			for _, wait := range waits {
				go func() { ended <- wait(t.Context()) }()
			}
			shell(t, script, dir)
			fail(t, urgent.PushBack(v), nvstore.ErrNoStore)
			refused(t, st.Sync(t.Context()), nvstore.ErrNoStore, "deleted or replaced")
			eventually(t, "the waits end", func() bool { return len(ended) == len(waits) })
			for range waits {
				fail(t, <-ended, nvstore.ErrNoStore)
			}
			fail(t, d.PushBack(v), nvstore.ErrNoStore)
			if strings.Contains(script, "heap") {
				fail(t, errorOf(nvstore.Open(dir, nil)), nvstore.ErrInUse)
			}
			// What the process has mapped can still be saved.
			rescued := t.TempDir()
			succeed(t, st.Snapshot(t.Context(), rescued))
			must(must(open(t, rescued, nil).Ring("full", 1)).PopFront())
			fail(t, st.Close(), nvstore.ErrNoStore)
			fail(t, synced.Close(), nvstore.ErrNoStore)
		})
	}
}

func TestCommandsEndWhenTheirStoreIsDeleted(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "store")
	command(t, "create", dir, "jobs", "--kind", "queue").Wait()
	push, work := command(t, "push", dir, "d", "--sync"), command(t, "work", dir, "jobs", "--", "true")
	watcher := open(t, dir, nil)
	eventually(t, "both have the store open", func() bool { return must(watcher.Stats()).Processes == 3 })
	eventually(t, "both are under way", func() bool { return len(must(watcher.Containers())) == 2 })
	succeed(t, watcher.Close())
	eventually(t, "the store is gone", func() bool { return os.RemoveAll(dir) == nil })
	push.Tell("value")
	for _, child := range []*testbed.Child{push, work} {
		if child.Rest(); !strings.Contains(child.End(), "deleted or replaced") {
			t.Errorf("the command says %q", child.End())
		}
	}
}

func TestAProcessTouchesOnlyTheStoreThatItOpened(t *testing.T) {
	base := t.TempDir()
	dir, moved := filepath.Join(base, "store"), filepath.Join(base, "moved")
	st := open(t, dir, nil)
	succeed(t, os.Rename(dir, moved))
	successor := open(t, dir, nil)
	succeed(t, errors.Join(errorOf(successor.Map("another")), successor.Close()))
	before := fingerprint(t, dir)
	succeed(t, errors.Join(must(st.Deque("inbox")).PushBack(make([]byte, 4*miB)), record(st), st.Check(t.Context()), st.Close()))
	if after := fingerprint(t, dir); !maps.Equal(before, after) {
		t.Errorf("the store that took its place changed from\n%v\nto\n%v", before, after)
	}
	if listed := must(meta.Read(moved)).Containers; len(listed) != 1 || must(must(open(t, moved, nil).Deque("inbox")).Len()) != 1 {
		t.Errorf("the store that moved lists %v", listed)
	}
}

const (
	service, colleague = 4001, 4002
	team               = 4100
)

// sharedDirectory returns one that every user can reach, with the command in it.
func sharedDirectory(t *testing.T) string {
	t.Helper()
	if os.Geteuid() != 0 {
		t.Skip("only root can act as other users")
	}
	base := t.TempDir()
	shell(t, `chmod 755 "$1" "$1"/..; cp "$2" "$1"`, base, must(program()))
	return base
}

// as runs a script in such a directory, as a user whose own group has the same number and who is in the team.
func as(t *testing.T, user uint32, base, script string) {
	t.Helper()
	cmd := exec.Command("sh", "-ec", "umask 077; PATH="+base+":$PATH; "+script)
	cmd.Dir, cmd.SysProcAttr = base, &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: user, Gid: user, Groups: []uint32{team}}}
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("as user %d, %s: %v: %s", user, script, err, output)
	}
}

func TestRootNeverLocksTheOwnerOut(t *testing.T) {
	base := sharedDirectory(t)
	as(t, 0, base, fmt.Sprintf("mkdir home; chown %d:%[1]d home", service))
	as(t, service, base, "nvstore push home/s d v")
	for _, script := range []string{
		"nvstore repair s new; rm -r s; mv new s",
		"mkdir new; nvstore repair s new; rm -r s; mv new s",
		"nvstore snapshot s backups/new; rm -r s; mv backups/new s",
		"mkdir new; nvstore snapshot s new; rm -r s; mv new s",
		"rm -r s/control s/meta; nvstore recover s",
		"rm s/heap; nvstore recover s --from-checkpoint",
		"nvstore dump s >../dump; rm -r s/*; nvstore load s ../dump",
	} {
		as(t, 0, base, "cd home; "+script)
		succeed(t, filepath.Walk(filepath.Join(base, "home"), func(path string, info fs.FileInfo, err error) error {
			if stat := info.Sys().(*syscall.Stat_t); stat.Uid != service || stat.Gid != service {
				t.Errorf("after %q, %s belongs to %d:%d", script, path, stat.Uid, stat.Gid)
			}
			return err
		}))
		as(t, service, base, `test "$(nvstore pop home/s d)" = v; nvstore push home/s d v`)
	}
}

func TestAGroupSharesAStore(t *testing.T) {
	base := sharedDirectory(t)
	as(t, 0, base, fmt.Sprintf("mkdir team; chgrp %d team; chmod 2770 team", team))
	as(t, service, base, "nvstore push team/s d one --mode 660; nvstore push team/private d v; ! nvstore push team/t d v --mode 400")
	as(t, colleague, base, "rm team/s/control; nvstore push team/s e two; nvstore pop team/s d; ! nvstore pop team/private d")
	as(t, service, base, "nvstore pop team/s e; nvstore drop team/s e; nvstore check team/s")
}

func TestALimitOnAddressSpace(t *testing.T) {
	base := t.TempDir()
	const limited = `cd "$1"; ulimit $2 $(($3 * 1024 * 1024)); `
	for _, limit := range [][2]string{{"-v", "5"}, {"-v", "6"}, {"-v", "10"}, {"-v", "18"}, {"-d", "2"}}[:sized(2, 5)] {
		shell(t, limited+`rm -rf s; "$4" push s d v; "$4" check s; head -c $5 /dev/zero | "$4" push s d --raw; "$4" check s`,
			base, limit[0], limit[1], must(program()), fmt.Sprint(sized(40, 100)*miB))
	}
}

// crampedRole has little more address space than it has used, and prints what stops a store from growing, and another from opening.
var crampedRole = testbed.NewRole("cramped", func(arguments []string) {
	var pages uint64
	must(fmt.Sscan(string(must(os.ReadFile("/proc/self/statm"))), &pages))
	check(unix.Setrlimit(unix.RLIMIT_AS, &unix.Rlimit{Cur: pages*uint64(os.Getpagesize()) + 800*miB, Max: unix.RLIM_INFINITY}))
	d, value := must(must(nvstore.Open(filepath.Join(arguments[0], "first"), nil)).Deque("d")), make([]byte, 16*miB)
	var err error
	for err == nil {
		err = d.PushBack(value)
	}
	fmt.Println(errors.Is(err, nvstore.ErrFull), errors.Is(err, nvstore.ErrLimit), err)
	must(d.PopFront())
	for count := 0; count == 0 || err == nil; count++ {
		_, err = nvstore.Open(filepath.Join(arguments[0], fmt.Sprint(count)), nil)
	}
	fmt.Println(errors.Is(err, nvstore.ErrFull), errors.Is(err, nvstore.ErrLimit), err)
})

func TestALimitThatIsMetIsNamed(t *testing.T) {
	child := crampedRole.Start(t, t.TempDir())
	for _, want := range []string{"true true ", "false true "} {
		if got := child.Hear(); !strings.HasPrefix(got, want) || !strings.Contains(got, "ulimit -v") {
			t.Errorf("got %q, want %q and the way out", got, want)
		}
	}
	child.Wait()
}

// Each opening has its own mapping, so one store stands for many.
func TestHundredsOfStoresInOneProcess(t *testing.T) {
	dir := t.TempDir()
	var last *nvstore.Store
	for range sized(300, 1000) {
		last = must(nvstore.Open(dir, &nvstore.Options{SyncInterval: -1}))
		defer func(st *nvstore.Store) { succeed(t, st.Close()) }(last)
	}
	succeed(t, errors.Join(must(last.Deque("d")).PushBack(make([]byte, 16*miB)), last.Check(t.Context())))
}
