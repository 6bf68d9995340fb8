//go:build linux

package system

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/testbed"
)

const promised = 20

// promises are the ways to make pushes durable, in a store that takes no checkpoint unasked.
var promises = map[string]func(st *nvstore.Store, dir string){
	"none":        func(*nvstore.Store, string) {},
	"always-sync": func(*nvstore.Store, string) {},
	"sync":        func(st *nvstore.Store, _ string) { check(st.Sync(context.Background())) },
	"another's sync": func(_ *nvstore.Store, dir string) {
		check(must(nvstore.Open(dir, &nvstore.Options{SyncInterval: -1})).Sync(context.Background()))
	},
	"close beside another": func(st *nvstore.Store, dir string) {
		must(nvstore.Open(dir, &nvstore.Options{SyncInterval: -1}))
		check(st.Close())
	},
	"close inside a walk": func(st *nvstore.Store, dir string) {
		must(nvstore.Open(dir, &nvstore.Options{SyncInterval: -1})) // or the metadata's last write would sync
		for _, err := range must(st.Deque("inbox")).All() {
			check(errors.Join(err, st.Close()))
			os.Exit(0)
		}
	},
}

// promiserRole pushes, makes a promise, and dies.
var promiserRole = testbed.NewRole("promiser", func(arguments []string) {
	dir, promise := arguments[0], arguments[1]
	st := must(nvstore.Open(dir, &nvstore.Options{SyncInterval: -1, AlwaysSync: promise == "always-sync"}))
	for serial := range promised {
		check(must(st.Deque("inbox")).PushBack(numbered(make([]byte, 100), 'a', serial)))
	}
	promises[promise](st, dir)
})

func TestWhatEachSettingKeepsAcrossAPowerCut(t *testing.T) {
	disk := testbed.NewDisk(t, "ext4", testbed.SmallestDisk)
	for promise := range promises {
		// With the container in the metadata already, Close has no other reason to sync.
		dir := filepath.Join(disk.Dir, promise)
		st := open(t, dir, nil)
		must(st.Deque("inbox"))
		succeed(t, st.Close())
		promiserRole.Start(t, dir, promise).Wait()
	}
	succeed(t, disk.Cut())
	disk.Remount()
	for promise := range promises {
		counts := tally{}
		succeed(t, counts.drain(must(open(t, filepath.Join(disk.Dir, promise), nil).Deque("inbox"))))
		if kept := counts['a']; (kept == promised) != (promise != "none") {
			t.Errorf("%s: %d of %d values are left", promise, kept, promised)
		}
	}
}

func TestAlwaysSyncCommitsEachCallThatTakesEffect(t *testing.T) {
	st := open(t, t.TempDir(), &nvstore.Options{SyncInterval: -1, AlwaysSync: true})
	c, v := must(st.Client("c")), []byte("v")
	d, m, s, sorted := must(st.Deque("d")).As(c), must(st.Map("m")).As(c), must(st.Set("s")).As(c), must(st.Sorted("sorted")).As(c)
	list, priority, fifo := must(st.List("list")).As(c), must(st.Priority("priority")).As(c), must(st.FIFO("fifo")).As(c)
	stack, ring := must(st.Stack("stack")).As(c), must(st.Ring("ring", 64)).As(c)
	cells, multiset := must(st.Cells("cells", 3)).As(c), must(st.Multiset("multiset")).As(c)
	// synced runs a call, and reports whether a checkpoint came of it.
	synced := func(call func() error) bool {
		before := heapOf(st).Stats().Checkpoint
		return call() == nil && heapOf(st).Stats().Checkpoint > before
	}
	for _, kind := range []struct {
		handle any
		end    nvstore.End
	}{
		{d, d.Back()}, {d.Back(), d.Back()}, {m, m.Key(v)}, {s, s.Key(v)}, {sorted, sorted.Key(v)}, {list, list.Back()}, {priority, priority.At(1)},
		{fifo, fifo.Back()}, {stack, stack.Top()}, {ring, ring.Back()}, {cells, d.Back()}, {multiset, multiset.Key(v)},
	} {
		methods := func() map[string]func() error {
			return testbed.Methods(kind.handle, t.Context(), v[:1:1], [][]byte{v, v}, 1, int64(1), uint64(1),
				must(list.PushBack(v)), must(cells.LoadLinked(0)), nvstore.Condition{Index: 2})
		}
		effects := 0
		for _, name := range slices.Sorted(maps.Keys(methods())) {
			if !strings.HasSuffix(name, "Absent") && name != "Add" {
				_ = kind.end.Push(v) // it may be there already
			}
			call, before := methods()[name], c.Last().Sequence
			if durable := synced(call); c.Last().Sequence != before {
				if effects++; !durable {
					t.Errorf("%T.%s took effect with no checkpoint", kind.handle, name)
				}
			}
		}
		if effects < 2 {
			t.Errorf("%d calls of %T took effect", effects, kind.handle)
		}
	}
	for index, call := range []func() error{
		func() error { return nvstore.Move(d.Front(), fifo.Back()) },
		func() error { _, err := must(st.Deque("d")).Front().PopBatch(nil, 2); return err },
		func() error { _, err := st.Map("new"); return err },
		func() error { return st.Drop("new") },
	} {
		if !synced(call) {
			t.Errorf("call %d failed, or took no checkpoint", index)
		}
	}
}

func TestPushWithSyncCommitsEachValue(t *testing.T) {
	const values = 50
	dir := t.TempDir()
	command(t, append([]string{"push", dir, "d", "--sync"}, slices.Repeat([]string{"v"}, values)...)...).Wait()
	if checkpoints := heapOf(open(t, dir, nil)).Stats().Checkpoint; checkpoints < values {
		t.Errorf("%d values took %d checkpoints", values, checkpoints)
	}
}

func TestCheckpointsKeepToTheirInterval(t *testing.T) {
	for setting, interval := range map[time.Duration]time.Duration{0: 100 * time.Millisecond, 30 * time.Millisecond: 30 * time.Millisecond} {
		st := open(t, t.TempDir(), &nvstore.Options{SyncInterval: setting})
		cells := must(st.Cells("cells", 1))
		// A busy machine spoils some gaps, but makes no run of them right.
		checkpoint, at, run := uint64(0), time.Now(), 0
		eventually(t, fmt.Sprint("checkpoints come every ", interval), func() bool {
			must(cells.Add(0, 1))
			if now := heapOf(st).Stats().Checkpoint; now != checkpoint {
				if run++; (time.Since(at) - interval).Abs() > interval/3 {
					run = 0
				}
				checkpoint, at = now, time.Now()
			}
			return run == 3
		})
	}
}

// syncerRole spends most of its time inside checkpoints.
var syncerRole = testbed.NewRole("syncer", func(arguments []string) {
	cells := must(must(nvstore.Open(arguments[0], &nvstore.Options{SyncInterval: -1, AlwaysSync: true})).Cells("cells", 1))
	for fmt.Println("syncing"); ; {
		must(cells.Add(0, 1))
	}
})

func TestACheckpointerStallsAndDies(t *testing.T) {
	dir := t.TempDir()
	st := open(t, dir, &nvstore.Options{SyncInterval: -1})
	impatient := open(t, dir, &nvstore.Options{SyncInterval: -1, AlwaysSync: true, Timeout: 20 * time.Millisecond})
	inbox, urgent := must(st.Deque("inbox")), must(impatient.Deque("inbox"))
	syncer, pid := stallCheckpoints(t, st, dir)

	const count = 10_000
	for serial := range count - 1 {
		succeed(t, inbox.PushBack(numbered(make([]byte, 100), 'a', serial)))
	}
	err := urgent.PushBack(numbered(make([]byte, 100), 'a', count-1))
	refused(t, err, nvstore.ErrNotDurable, pid)
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	refused(t, st.Sync(ctx), context.DeadlineExceeded, pid)
	if stats := must(st.Stats()); stats.DurabilityLag == 0 {
		t.Errorf("the stall does not show in %+v", stats)
	}

	// Only the background checkpoints of a newcomer are left to catch up.
	heir := open(t, dir, nil)
	syncer.Kill()
	eventually(t, "all is durable", func() bool { return must(st.Stats()).DurabilityLag == 0 })
	succeed(t, errors.Join(heir.Close(), impatient.Close(), st.Close()))
	counts := tally{}
	if succeed(t, counts.drain(must(open(t, dir, &nvstore.Options{FromCheckpoint: true}).Deque("inbox")))); counts['a'] != count {
		t.Errorf("%d of %d values are left", counts['a'], count)
	}
}
