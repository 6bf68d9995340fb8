package queue

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/pmem"
)

// populate leaves two jobs in each state, and the key "k" taken.
func (f *fixture) populate() {
	for _, body := range []string{"dead 1", "dead 2"} {
		f.put(body)
		ok(f.take(body).DeadLetter(errors.New(body)))
	}
	for _, body := range []string{"running 1", "running 2"} {
		f.put(body)
		f.take(body)
	}
	f.put("ready 1", Key("k"))
	f.put("ready 2", Priority(-1))
	f.put("delayed 1", Delay(time.Hour))
	f.put("delayed 2", Delay(time.Hour))
	f.counts(2, 2, 2, 2)
}

func (f *fixture) everything() []any {
	return []any{must(f.Stats()), list(f.Queue, Ready), list(f.Queue, Delayed), list(f.Queue, Running), list(f.Queue, Dead)}
}

func TestRestartsChangeNothing(t *testing.T) {
	t.Parallel()
	f := newFixture(t, nil)
	f.populate()
	f.restart()
	f.counts(4, 2, 0, 2)
	want := f.everything()
	for range 25 {
		if f.restart(); !reflect.DeepEqual(f.everything(), want) {
			t.Fatalf("got %+v, want %+v", f.everything(), want)
		}
	}
	f.expect("running 1", "running 2", "ready 1", "ready 2")
}

func TestRetryingForEverTakesNoMoreSpace(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{MaxAttempts: 3})
	must(f.EnqueueAll(t.Context(), slices.Repeat([][]byte{make([]byte, 900), make([]byte, 5000)}, 50)))
	var settled pmem.Offset
	for round := range 300 {
		for _, job := range must(f.ReceiveBatch(t.Context(), 100)) {
			ok(job.Nack(errors.New("failed again")))
		}
		f.clock.pass(time.Hour)
		must(f.RetryDead(t.Context()))
		if round == 30 {
			settled = f.store.Heap().Extent()
		}
	}
	// A leak of the smallest block for each retry would be over three chunks. A rare tower can take one.
	if now := f.store.Heap().Extent(); now > settled.Plus(2*pmem.ChunkSize) || must(f.Stats()).Delivered != 30_000 {
		t.Errorf("the heap grew from %d to %d, with %+v", settled, now, must(f.Stats()))
	}
}

func TestFullStoreDrains(t *testing.T) {
	t.Parallel()
	for _, size := range []int{100, 1000, 5000} {
		f := &fixture{t: t, st: openStore(t, storeDir(t), &nvstore.Options{MaxSize: 4 << 20, SyncInterval: -1}), clock: newClock()}
		f.Queue = f.open("jobs", &Options{MaxAttempts: 3})
		body, count := make([]byte, size), 0
		for ; errorOf(f.Enqueue(t.Context(), body)) == nil; count++ {
		}
		wantErr(t, errorOf(f.Enqueue(t.Context(), body)), ErrFull)
		// Every job takes each way back, and then dies, with errors that outweigh the reserve.
		reason := errors.New(strings.Repeat("e", 1000))
		for i := 0; must(f.Len()) > 0; i++ {
			job, err := f.TryReceive()
			switch {
			case errors.Is(err, ErrEmpty):
				f.clock.pass(time.Hour)
			case must(job, err).Attempts == 2 && i%2 == 0:
				ok(job.Extend(0))
				ok(job.Release())
			case job.Attempts != 2:
				ok(job.Nack(reason))
			case i%64 == 1:
				f.clock.pass(time.Minute) // the leases expire
			}
		}
		if purged := must(f.PurgeDead(t.Context())); purged != count || count < 100 {
			t.Errorf("%d jobs of %d bytes went in, and %d died", count, size, purged)
		}
		f.put(string(body))
	}
}

func TestCopyIsAnotherWorld(t *testing.T) {
	t.Parallel()
	f := newFixture(t, nil)
	f.populate()
	copied := filepath.Join(t.TempDir(), "copy")
	ok(f.st.Snapshot(t.Context(), copied))
	lost := f.put("lost")

	// The holder lives on, and in the copy another process has its number.
	back := attach(t, copied, f.clock, nil)
	if id := back.put("new"); id == lost || id.unpack().Serial != lost.unpack().Serial {
		t.Errorf("the ids are %v and %v; want one serial and two origins", lost, id)
	}
	wantErr(t, back.Cancel(t.Context(), lost), ErrNotFound)
	back.expect("running 1", "running 2", "ready 1", "new", "ready 2")
	f.counts(3, 2, 2, 2)
	if id := must(f.open("other", nil).Enqueue(t.Context(), nil)); id.unpack().Origin == lost.unpack().Origin {
		t.Error("two queues have one origin")
	}
}

// rebuild copies a queue as load and repair do, with the elements that keep accepts.
func (f *fixture) rebuild(keep func(part int, e *op.Element) bool) *fixture {
	spec := f.jobs.Entry.Spec
	spec.Name = "copy"
	entry := must(f.store.Create(spec))
	for i := range entry.Structures {
		from := &f.jobs.Entry.Structures[i]
		ok(f.store.Visit(func(x *op.Client) error {
			return x.Do(func() error {
				from.Kind.Scan(x, from, func(e *op.Element) bool {
					pair := must(e.AppendPair(op.Pair{}))
					return !keep(i, e) || f.run(func(y *op.Client) error {
						return y.Do(func() error {
							y.BeginChore()
							given := op.Element{Key: pair.Key, Value: must(y.NewValue(pair.Value))}
							return y.Compose(func() error { return y.Give(op.End{Container: &entry.Structures[i], Side: op.Back}, &given) })
						})
					}) == nil
				})
				return nil
			})
		}))
	}
	rebuilt := *f
	rebuilt.Queue = f.open("copy", nil)
	return &rebuilt
}

func TestRebuiltFromElements(t *testing.T) {
	t.Parallel()
	f := newFixture(t, nil)
	f.populate()
	whole := f.rebuild(func(int, *op.Element) bool { return true })
	if got, want := must(whole.Stats()), (Stats{Ready: 4, Delayed: 2, Dead: 2, Enqueued: 8, Delivered: 4}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	wantErr(t, errorOf(whole.Enqueue(t.Context(), nil, Key("k"))), ErrDuplicate)
	whole.expect("running 1", "running 2", "ready 1", "ready 2")
	ok(f.st.Drop("copy"))

	// Here the counters, the index, the keys and a job of each state are lost.
	rest := f.rebuild(func(_ int, e *op.Element) bool { return bytes.HasSuffix(e.Value.Bytes, []byte(" 2")) })
	rest.counts(2, 1, 0, 1)
	ok(rest.Retry(t.Context(), list(rest.Queue, Delayed)[0].ID))
	rest.put("new")
	rest.expect("running 2", "delayed 2", "new", "ready 2")
	ok(rest.WaitDrained(t.Context()))
}

// flip changes a bit in the store's heap, at a distance from the last copy of some bytes.
func (f *fixture) flip(near string, distance int) {
	file := must(os.OpenFile(filepath.Join(f.dir, "heap"), os.O_RDWR, 0))
	defer file.Close()
	heap := make([]byte, f.store.Heap().Extent())
	must(file.ReadAt(heap, 0))
	at := bytes.LastIndex(heap, []byte(near)) + distance
	must(file.WriteAt([]byte{heap[at] ^ 4}, int64(at)))
}

func TestDamagedJobIsSetAside(t *testing.T) {
	t.Parallel()
	f := newFixture(t, nil)
	serial := 0
	for _, option := range []Option{{}, Priority(1), Delay(time.Second)} {
		for _, distance := range []int{2, -10, -41} { // the body, the attempts, the serial
			serial++
			victim := "victim " + strconv.Itoa(serial) + "."
			f.put("before", option)
			f.put(victim, option)
			f.put("after", option)
			f.flip(victim, distance)
			f.clock.pass(time.Second)
			var got []string
			for range 3 {
				if job, err := f.TryReceive(); err == nil {
					got = append(got, string(job.Body))
					ok(job.Ack())
				} else {
					wantErr(t, err, nvstore.ErrCorrupt)
				}
			}
			if !slices.Equal(got, []string{"before", "after"}) {
				t.Fatalf("around %s came %q", victim, got)
			}
			f.counts(0, 0, 0, 1)
			for info, err := range f.Jobs(Dead) {
				if errors.Is(err, nvstore.ErrCorrupt) != (distance > 0) || len(info.Body) != 0 || !strings.Contains(info.LastError, "checksum") {
					t.Errorf("the dead letter is %+v", info)
				}
			}
			must(f.PurgeDead(t.Context()))
		}
	}
}

func TestIdleWorkersWriteNothing(t *testing.T) {
	t.Parallel()
	f := shared(t, Options{Capacity: 2})
	f.put("held", Key("k"))
	f.take("held")
	f.put("later", Delay(time.Hour))
	rounds := func() (sum uint64) {
		for slot := range f.store.Heap().Slots() {
			sum += f.store.Heap().Load(slot.At(pmem.RecordFields)) + f.store.Heap().Load(slot.At(pmem.DescriptorFields))
		}
		return sum
	}
	before := rounds()
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	blocked := make(chan error)
	go func() { blocked <- errorOf(f.Receive(ctx)) }()
	go func() { blocked <- errorOf(f.Enqueue(ctx, nil)) }()
	go func() { blocked <- errorOf(f.Enqueue(ctx, nil, Key("free"))) }()
	go func() { blocked <- errorOf(f.EnqueueAll(ctx, make([][]byte, 2))) }()
	ok(f.Work(ctx, 4, nil))
	for range 4 {
		wantErr(t, <-blocked, context.DeadlineExceeded)
	}
	if rounds() != before {
		t.Error("a waiter began an operation")
	}
}

func TestCycleAllocatesNothing(t *testing.T) {
	f := shared(t, Options{})
	ctx, body, job := t.Context(), make([]byte, 128), new(Job)
	// The average is rounded down, which excuses upkeep. The race detector empties pools at random.
	if count := testing.AllocsPerRun(2000, func() {
		must(f.Enqueue(ctx, body, Priority(0)))
		ok(f.ReceiveInto(ctx, job))
		ok(job.Ack())
	}); count != 0 && !testbed.RaceDetector {
		t.Errorf("a cycle allocates %v times", count)
	}
}

// A batch's keys, and its other notes, are made after its commit.
func TestWhatAFullStoreAcceptedCanBeDrained(t *testing.T) {
	t.Parallel()
	for name, option := range map[string]func(string) Option{
		"keys": Key, "unique keys": UniqueKey, "groups": Group,
		"delays": func(string) Option { return Delay(time.Second) }, "expiries": func(string) Option { return ExpireAfter(time.Hour) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := &fixture{t: t, st: openStore(t, storeDir(t), &nvstore.Options{MaxSize: 7 << 20, SyncInterval: -1}), clock: newClock()}
			f.Queue = f.open("jobs", nil)
			other := f.sibling("other", nil)
			other.put("other")
			accepted := 0
			for size := 1 << 15; size > 0; size /= 2 {
				drafts := make([]Draft, size)
				for i := range drafts {
					drafts[i] = f.Draft(make([]byte, 16), option(fmt.Sprintf("%036d", accepted+i)))
				}
				if _, err := EnqueueAll(t.Context(), drafts...); err == nil {
					accepted += size
				} else {
					wantErr(t, err, ErrFull)
				}
			}
			other.drains("other")
			f.clock.pass(time.Second)
			if drained := len(f.drain()); drained != accepted || accepted < 4000 {
				t.Errorf("%d jobs were accepted, and %d came out", accepted, drained)
			}
		})
	}
}
