//go:build linux

package system

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/testbed"
)

// pressRole pushes numbered values for ever, whenever there is room.
var pressRole = testbed.NewRole("press", func(arguments []string) {
	st := must(nvstore.Open(arguments[0], nil))
	c := must(st.Client(arguments[1]))
	for fmt.Println("open"); ; time.Sleep(time.Millisecond) {
		if err := produce(st, c, 1<<40, number(arguments[2]), func() {}); !errors.Is(err, nvstore.ErrFull) {
			check(err)
		}
	}
})

// stallRole takes one checkpoint after another, so that a stop soon finds it inside one.
var stallRole = testbed.NewRole("stall", func(arguments []string) {
	st := must(nvstore.Open(arguments[0], &nvstore.Options{SyncInterval: -1}))
	tick := must(st.Cells("tick", 1))
	fmt.Println("open")
	awaitOrder()
	for count := uint64(0); ; count++ {
		check(tick.Store(0, count))
		if err := st.Sync(context.Background()); !errors.Is(err, nvstore.ErrFull) {
			check(err)
		}
	}
})

// stopInCheckpoint stops a child while it holds the checkpoint lock.
func stopInCheckpoint(t *testing.T, st *nvstore.Store, child *testbed.Child) {
	t.Helper()
	eventually(t, "a stop lands inside a checkpoint", func() bool {
		child.Stop()
		stats := heapOf(st).Stats()
		for _, p := range stats.Processes {
			if p.Process == stats.Checkpointer && p.PID == child.Process.Pid {
				return true
			}
		}
		child.Continue()
		return false
	})
}

func TestDirectoryKeepsToMaxDisk(t *testing.T) {
	t.Parallel()
	limit := sized(72, 256) * miB
	dir := t.TempDir()
	st := open(t, dir, &nvstore.Options{MaxDisk: int64(limit)})
	inbox, counts := must(st.Deque("inbox")), tally{}
	staller := stallRole.Start(t, dir)
	staller.Hear()

	// The files are measured one by one. Blocks that move between them meanwhile would count twice, so a sample is the less of two.
	var peak atomic.Int64
	var done atomic.Bool
	var sampler sync.WaitGroup
	defer func() { done.Store(true); sampler.Wait() }()
	sampler.Go(func() {
		for ; !done.Load(); time.Sleep(time.Millisecond) {
			peak.Store(max(peak.Load(), int64(min(diskUsage(t, dir), diskUsage(t, dir)))))
		}
	})
	start := func(name byte) *testbed.Child {
		child := pressRole.Start(t, dir, string(name), map[byte]string{'a': "1000", 'b': "20000"}[name])
		child.Hear()
		return child
	}
	take := func(bytes int) {
		for value := []byte(nil); bytes > 0; bytes -= len(value) {
			value = must(inbox.Front().PopWait(t.Context(), value[:0]))
			succeed(t, counts.add(value))
		}
	}
	producers := map[byte]*testbed.Child{'a': start('a'), 'b': start('b')}
	eventually(t, "the store is full", func() bool { return int(must(st.Stats()).DiskSize) > limit*9/10 })
	for range sized(3, 60) {
		take(limit / 8)
		name := "ab"[rand.IntN(2)]
		producers[name].Kill()
		producers[name] = start(name)
	}
	// Every line changes while no checkpoint can be taken.
	staller.Tell("go")
	stopInCheckpoint(t, st, staller)
	take(limit / 2)
	producers['a'].Kill()
	producers['b'].Kill()
	staller.Kill()
	succeed(t, errors.Join(counts.drain(inbox), counts.agree(st, "ab"), st.Sync(t.Context())))
	eventually(t, "the directory is under 32 MiB", func() bool { return diskUsage(t, dir) < 32*miB })
	if t.Logf("the peak was %d KiB of %d", peak.Load()/kiB, limit/kiB); int(peak.Load()) > limit || must(st.Stats()).MaxDisk != int64(limit) {
		t.Error("the directory passed its cap")
	}
}

// The store is larger than its journal, and has every value changed with no checkpoint in between.
func TestFullDiskAfterAStalledCheckpointer(t *testing.T) {
	const count, size = 22_000, 1000
	for _, kind := range []string{"ext4", "tmpfs", "xfs"}[:sized(1, 3)] {
		t.Run(kind, func(t *testing.T) {
			volume := newFilesystem(t, kind)
			dir := filepath.Join(volume, "store")
			st := open(t, dir, &nvstore.Options{SyncInterval: -1})
			m, value := must(st.Map("m")), make([]byte, size)
			for key := range count {
				succeed(t, m.Put([]byte(strconv.Itoa(key)), numbered(value, 'a', key)))
			}
			succeed(t, errors.Join(m.Put([]byte("room"), make([]byte, miB)), st.Sync(t.Context()), m.Delete([]byte("room"))))
			// rewrite leaves no chunk free, and so no room for the checkpoint.
			rewrite := func(from, to byte) {
				fill(volume)
				for key := range count {
					name := []byte(strconv.Itoa(key))
					if got := must(m.Key(name).Pop(nil)); string(got) != string(numbered(value, from, key)) {
						t.Fatalf("key %d holds %.9x", key, got)
					}
					succeed(t, m.Put(name, numbered(value, to, key)))
				}
				refused(t, st.Sync(t.Context()), nvstore.ErrFull, "not durable")
			}
			rewrite('a', 'b')
			succeed(t, st.Close())

			fill(volume)
			st = open(t, dir, &nvstore.Options{SyncInterval: -1, FromCheckpoint: true})
			m = must(st.Map("m"))
			full := diskUsage(t, dir)
			rewrite('b', 'c')
			for key := range count {
				succeed(t, m.Delete([]byte(strconv.Itoa(key))))
			}
			succeed(t, st.Sync(t.Context()))
			eventually(t, "the store shrinks", func() bool { return diskUsage(t, dir) < full/2 })
			succeed(t, os.Remove(filepath.Join(volume, "filler")))
		})
	}
}
