//go:build linux

package system

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/pmem"
)

func TestEmptyStoreIsSmall(t *testing.T) {
	dir := t.TempDir()
	st := open(t, dir, nil)
	must(st.Deque("d"))
	succeed(t, st.Sync(t.Context()))
	opened := diskUsage(t, dir)
	succeed(t, st.Close())
	closed := diskUsage(t, dir)
	if t.Logf("%d KiB open, %d KiB closed", opened/kiB, closed/kiB); max(opened, closed) >= 16*miB {
		t.Error("an empty store must take under 16 MiB")
	}
}

// waiterRole stays attached, blocked in a pop.
var waiterRole = testbed.NewRole("waiter", func(arguments []string) {
	d := must(must(nvstore.Open(arguments[0], nil)).Deque("quiet"))
	fmt.Println("waiting")
	fmt.Println(string(must(d.Front().PopWait(context.Background(), nil))))
})

func TestDrainingGivesSpaceBack(t *testing.T) {
	const size = 4000
	p := producer{dir: t.TempDir(), name: 'a', count: sized(96*miB, 1024*miB) / size, size: size}
	waiterRole.Start(t, p.dir).Hear()
	p.start(t).Hear()
	st := open(t, p.dir, nil)
	// The newest chunk stays in use, so that shortening the files would not do.
	succeed(t, errors.Join(must(st.Deque("kept")).PushBack(make([]byte, miB)), st.Sync(t.Context())))
	full, counts := diskUsage(t, p.dir), tally{}
	succeed(t, counts.drain(must(st.Deque("inbox"))))
	drained := time.Now()
	if counts['a'] != p.count || full < p.count*size {
		t.Fatalf("%d of %d values came out of %d bytes", counts['a'], p.count, full)
	}
	// The kept value, and the folio that it shares, are in all three files.
	const kept = 3 * (miB + int(pmem.FolioSize))
	eventually(t, "the rest is under 32 MiB", func() bool { return diskUsage(t, p.dir) < 32*miB+kept })
	took, attached := time.Since(drained), must(st.Stats()).Processes
	if t.Logf("from %d MiB to %d MiB in %v", full/miB, diskUsage(t, p.dir)/miB, took); took > 20*time.Second || attached != 3 {
		t.Errorf("the space must come back within seconds, with 3 processes attached, not %d", attached)
	}
}

func TestDrainedMapGivesItsTableBack(t *testing.T) {
	dir := t.TempDir()
	st := open(t, dir, nil)
	m, count, value := must(st.Map("m")), sized(150_000, 5_000_000), make([]byte, sized(0, 200))
	for i := range count {
		succeed(t, m.Put(fmt.Append(nil, i), value))
	}
	full := heapOf(st).Stats().Backed
	for i := range count {
		succeed(t, m.Delete(fmt.Append(nil, i)))
	}
	// The table alone took 8 MiB or more. An empty heap takes under 4, and 4 more of free chunks keep their blocks.
	eventually(t, "the heap is under 11 MiB", func() bool { return heapOf(st).Stats().Backed < 11*miB })
	succeed(t, st.Close())
	t.Logf("the heap had %d MiB, and the directory now takes %d MiB", full/miB, diskUsage(t, dir)/miB)
}

func TestOneOldValueUnderChurn(t *testing.T) {
	dir := t.TempDir()
	st := open(t, dir, nil)
	d := must(st.Deque("d"))
	succeed(t, d.PushFront([]byte("old")))
	const live = miB
	random, value := rand.New(rand.NewPCG(1, 2)), make([]byte, 512*kiB)
	// Each phase has one range of sizes, so memory must pass from class to class.
	churn := func(phases int) pmem.Size {
		for phase := range phases {
			least, count := 32<<(phase%14), 0
			for held := 0; held < live; count++ {
				size := least + random.IntN(least)
				succeed(t, d.PushBack(value[:size]))
				held += size + 64
			}
			for range count {
				must(d.Back().Pop(value[:0]))
			}
		}
		return heapOf(st).Stats().Backed
	}
	early, late := churn(28), churn(sized(140, 14_000))
	// The extent is a high-water mark. It steps up when a push passes over chunks that housekeeping,
	// or another pooled client, holds. A few free chunks then keep their blocks.
	extent := heapOf(st).Extent() - pmem.DataStart
	if t.Logf("%d KiB early, %d KiB late, extent %d KiB", early/kiB, late/kiB, extent/kiB); early > 7*miB || late > early+4*miB || extent > 12*miB {
		t.Error("the heap keeps growing")
	}
	if usage := diskUsage(t, dir); usage > 64*miB || string(must(d.PopFront())) != "old" {
		t.Errorf("the directory takes %d bytes", usage)
	}
}

func TestIdleStoreDoesNoIO(t *testing.T) {
	dir := t.TempDir()
	waiter := waiterRole.Start(t, dir)
	waiter.Hear()
	st := open(t, dir, nil)
	succeed(t, produce(st, must(st.Client("a")), 100, 100, func() {}))

	// Once a file is synced, even a store into its mapping changes its time.
	written := func() map[string]time.Time {
		times := map[string]time.Time{}
		for _, path := range append(must(filepath.Glob(dir+"/*")), must(filepath.Glob(dir+"/meta/*"))...) {
			if file, err := os.Open(path); err == nil {
				times[path] = must(file.Stat()).ModTime()
				succeed(t, errors.Join(file.Sync(), file.Close()))
			}
		}
		// Hazard pointers live here, and a waiter sets some twice a second. Nobody syncs the file.
		delete(times, filepath.Join(dir, "control"))
		return times
	}
	quiet := func(span time.Duration) bool {
		before, checkpoint := written(), heapOf(st).Stats().Checkpoint
		time.Sleep(span)
		after := written()
		return len(before) >= 3 && maps.Equal(before, after) && heapOf(st).Stats().Checkpoint == checkpoint
	}
	// The span has many checkpoint intervals, and rounds of housekeeping.
	eventually(t, "nothing is written", func() bool { return quiet(time.Duration(sized(1200, 15_000)) * time.Millisecond) })

	succeed(t, must(st.Deque("quiet")).PushBack([]byte("wake")))
	if got := waiter.Hear(); got != "wake" {
		t.Errorf("the waiter got %q", got)
	}
}

func TestLargestValue(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	st := open(t, dir, nil)
	value := numbered(make([]byte, nvstore.MaxValueSize), 'a', 7)
	succeed(t, must(st.Deque("d")).PushBack(value))
	succeed(t, nvstore.Move(must(st.Deque("d")).Front(), must(st.Map("m")).Key([]byte("key"))))
	if used := heapOf(st).Extent() - pmem.DataStart; used > nvstore.MaxValueSize+8*miB {
		t.Errorf("the move copied the value: the heap has %d bytes", used)
	}
	if *soak {
		succeed(t, st.Close())
		st = open(t, dir, &nvstore.Options{FromCheckpoint: true})
	}
	if !bytes.Equal(must(must(st.Map("m")).Key([]byte("key")).Pop(nil)), value) {
		t.Error("the value has changed")
	}
}
