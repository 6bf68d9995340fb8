//go:build linux

package system

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sort"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

// fill grows a file until its filesystem, which the test has made, refuses one more byte.
func fill(volume string) {
	file := must(os.OpenFile(filepath.Join(volume, "filler"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600))
	defer file.Close()
	// Writing back frees the blocks that were set aside for doing so.
	for size := int64(-1); size != must(file.Stat()).Size(); check(unix.Syncfs(int(file.Fd()))) {
		size = must(file.Stat()).Size()
		for step := int64(64 * miB); step >= 4*kiB; step /= 4 {
			for unix.Fallocate(int(file.Fd()), 0, must(file.Stat()).Size(), step) == nil {
			}
		}
		for _, step := range []int{4 * kiB, 1} {
			var err error
			for err == nil {
				_, err = file.Write(make([]byte, step))
			}
			if !errors.Is(err, unix.ENOSPC) {
				panic(err)
			}
		}
	}
}

const fullKeys = 500

// record has pebble write now. Its first write sets up the reserve that later ones use.
func record(st *nvstore.Store) error { return (*session.Store)(st).Record(context.Background()) }

// rescuerRole empties a store, and takes away all the room that this makes, as it goes.
var rescuerRole = testbed.NewRole("rescuer", func(arguments []string) {
	volume := arguments[0]
	st := must(nvstore.Open(filepath.Join(volume, "store"), nil))
	if _, interrupted := must(st.Client("stalled")).Interrupted(); !interrupted {
		panic("there was no operation to recover")
	}
	if err := record(st); arguments[1] == "true" || !errors.Is(err, nvstore.ErrFull) {
		check(err)
	}
	c := must(st.Client("rescuer"))
	inbox, outbox, m := must(st.Deque("inbox")).As(c), must(st.Deque("outbox")).As(c), must(st.Map("m")).As(c)
	fill(volume)
	for range 100 {
		check(nvstore.Move(inbox.Front(), outbox.Back()))
	}
	for key := range fullKeys {
		check(m.Delete([]byte(strconv.Itoa(key))))
	}
	counts := tally{}
	check(counts.drain(outbox))
	check(st.Sync(context.Background()))
	fill(volume)
	check(counts.drain(inbox))
	check(counts.agree(st, "ab"))
	check(st.Close())
	fmt.Println(counts['a'])
})

func TestFullDisk(t *testing.T) {
	for _, test := range []struct {
		kind, ending string
		reserve      bool // pebble has one before the disk fills
	}{
		{"tmpfs", "kill", true}, {"ext4", "kill", true}, {"xfs", "kill", true}, {"ext4", "cut", true}, {"xfs", "cut", true},
		{"tmpfs", "kill", false}, {"ext4", "cut", false},
	} {
		t.Run(fmt.Sprintf("%s/%s/reserve=%v", test.kind, test.ending, test.reserve), func(t *testing.T) {
			var disk *testbed.Disk
			var volume string
			if test.ending == "cut" {
				disk = testbed.NewDisk(t, test.kind, testbed.SmallestDisk)
				volume = disk.Dir
			} else {
				volume = newFilesystem(t, test.kind)
			}
			dir := filepath.Join(volume, "store")
			pushed, victim := crowdOut(t, volume, dir, test.reserve)

			// These processes leave the store open and unsynced, with nobody attached and an operation unfinished.
			last := producer{dir: dir, name: 'b'}.start(t)
			last.Hear()
			last.Kill()
			victim.Kill()
			// The filler can take the reserve while an update has it freed, and a full XFS may refuse a new file even so.
			mustRecord := sizeOf(filepath.Join(dir, "meta", "reserve")) >= 128*kiB && test.kind != "xfs"
			t.Logf("pebble must be able to write: %v", mustRecord)
			if disk != nil {
				succeed(t, disk.Cut())
				disk.Remount()
			}
			fill(volume)
			rescuer := rescuerRole.Start(t, volume, strconv.FormatBool(mustRecord))
			if drained := number(rescuer.Hear()); drained != pushed {
				t.Errorf("drained %d of %d values", drained, pushed)
			}
			rescuer.Wait()
			if mustRecord && !recorded(dir, "stalled") {
				t.Error("the history lacks the recovery")
			}

			fill(volume)
			st := open(t, dir, nil)
			a := must(st.Client("a"))
			succeed(t, produce(st, a, pushed+100, 1000, func() {}))
			succeed(t, os.Remove(filepath.Join(volume, "filler")))
			// XFS frees a removed file's blocks in the background.
			eventually(t, "the room is free", func() bool {
				var stat unix.Statfs_t
				return unix.Statfs(volume, &stat) == nil && stat.Bavail > 0
			})
			succeed(t, produce(st, a, pushed+10_000, 1000, func() {}))
		})
	}
}

// crowdOut makes a store, fills its disk, and then fills the store. It returns how many values
// client a pushed, and a process that is stopped inside an operation.
func crowdOut(t *testing.T, volume, dir string, reserve bool) (pushed int, victim *testbed.Child) {
	t.Helper()
	st := open(t, dir, nil)
	a, m := must(st.Client("a")), must(st.Map("m"))
	must(st.Deque("outbox"))
	for key := range fullKeys {
		succeed(t, m.Put([]byte(strconv.Itoa(key)), make([]byte, 100)))
	}
	succeed(t, produce(st, a, 6000, 1000, func() {}))
	if reserve {
		succeed(t, record(st))
	}
	victim = shuttleRole.Start(t, dir, "deque")
	victim.Hear()
	stopInside(t, st, victim, "stalled", func(recovery.Verdict) bool { return heapOf(st).Stats().Checkpointer == 0 })

	fill(volume)
	refused(t, produce(st, a, 1<<30, 1000, func() {}), nvstore.ErrFull, "disk")
	fail(t, m.Put([]byte("large"), make([]byte, 20*miB)), nvstore.ErrFull)
	for i := range 20 {
		if _, err := st.Map("new " + strconv.Itoa(i)); !errors.Is(err, nvstore.ErrFull) {
			succeed(t, errors.Join(err, st.Drop("new "+strconv.Itoa(i))))
		}
	}
	_, err := nvstore.Open(filepath.Join(volume, "second"), nil)
	fail(t, err, nvstore.ErrFull)
	fail(t, st.Snapshot(t.Context(), filepath.Join(volume, "copy")), nvstore.ErrFull)
	pushed = produced(a)
	succeed(t, errors.Join(st.Sync(t.Context()), st.Check(t.Context()), st.Close()))
	return pushed, victim
}

func TestSizeCap(t *testing.T) {
	const limit = 8 * miB
	// fits fills a store twice, and returns how many values it holds.
	fits := func(limit int64) int {
		dir := t.TempDir()
		succeed(t, open(t, dir, &nvstore.Options{MaxSize: limit}).Close())
		st := open(t, dir, nil) // the cap is stored
		a, counts := must(st.Client("a")), tally{}
		var held [2]int
		for lap := range held {
			refused(t, produce(st, a, 1<<30, 1000, func() {}), nvstore.ErrFull, strconv.FormatInt(limit, 10))
			if used := int64(heapOf(st).Extent() - pmem.DataStart); used > limit || used <= limit-int64(pmem.ChunkSize) {
				t.Errorf("a full store takes %d bytes under a cap of %d", used, limit)
			}
			held[lap] = must(must(st.Deque("inbox")).Len())
			succeed(t, counts.drain(must(st.Deque("inbox"))))
		}
		// The client that drained keeps a few blocks until it is idle.
		if counts['a'] != produced(a) || held[1] < held[0]*95/100 {
			t.Errorf("the store held %v; %d of %d values came out", held, counts['a'], produced(a))
		}
		return held[0]
	}
	if under, at, over := fits(limit-1), fits(limit), fits(limit+1); under >= at || at != over {
		t.Errorf("caps around %d hold %d, %d and %d values", limit, under, at, over)
	}

	d := must(open(t, t.TempDir(), &nvstore.Options{MaxSize: limit}).Deque("d"))
	value := make([]byte, limit)
	tooLarge := func(size int) bool {
		err := d.PushBack(value[:size])
		if err != nil {
			fail(t, err, nvstore.ErrFull)
		} else if got := must(d.PopFront()); len(got) != size {
			t.Fatalf("%d bytes came back as %d", size, len(got))
		}
		return err != nil
	}
	largest := sort.Search(limit, tooLarge) - 1
	if largest < limit/2 || tooLarge(largest-1) || tooLarge(largest) || !tooLarge(largest+1) || must(d.Len()) != 0 {
		t.Errorf("values around the largest that fits, %d bytes, misbehave", largest)
	}
}
