//go:build (linux || darwin) && (amd64 || arm64)

package pmem

import (
	"context"
	"errors"
	"runtime"
	"runtime/pprof"
	"sync"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"
)

const forever = time.Hour

func await(ctx context.Context, h *Heap, c Channel, ready func() bool) error {
	for {
		ticket := h.Watch(c)
		if ready() {
			return nil
		}
		if err := h.Wait(ctx, ticket, forever); err != nil {
			return err
		}
	}
}

func never() bool { return false }

// crowd has waiters take every thread that an attachment sleeps on, so that later ones rely on its bell.
func crowd(tb testing.TB, h *Heap) {
	ctx, stop := context.WithCancel(background)
	var group sync.WaitGroup
	for index := range 8 {
		group.Go(func() { _ = await(ctx, h, Channel(100+index), never) })
	}
	tb.Cleanup(func() { stop(); group.Wait() })
	time.Sleep(10 * time.Millisecond)
}

// aloneAndCrowded runs a test with attachments whose waiters sleep on their words, and then on a bell.
func aloneAndCrowded(t *testing.T, test func(t *testing.T, heaps [2]*Heap)) {
	for name, prepare := range map[string]func(testing.TB, *Heap){"alone": func(testing.TB, *Heap) {}, "crowded": crowd} {
		t.Run(name, func(t *testing.T) {
			dir := storePath(t)
			heaps := [...]*Heap{open(t, dir, Options{}), open(t, dir, Options{})}
			prepare(t, heaps[0])
			prepare(t, heaps[1])
			test(t, heaps)
		})
	}
}

func TestNoWakeIsLost(t *testing.T) { aloneAndCrowded(t, takeTurns) }

// takeTurns has each goroutine wait for its turn, so one lost wake-up hangs the test.
func takeTurns(t *testing.T, heaps [2]*Heap) {
	const players, turns = 24, 1200
	channelOf := func(turn uint64) Channel { return Channel(turn % players / 4) } // two of each attachment share one
	var group sync.WaitGroup
	for player := range uint64(players) {
		h := heaps[player%2]
		m := takeSlot(h)
		group.Go(func() {
			for turn := player; turn < turns; turn += players {
				get(0, await(background, h, channelOf(turn), func() bool { return h.Load(RootsStart) == turn }))
				m.Add(RootsStart, 1)
				h.Wake(channelOf(turn + 1))
			}
		})
	}
	group.Wait()
	wantEqual(t, "the turns", heaps[0].Load(RootsStart), turns)
}

func TestManyWaitersFewThreads(t *testing.T) {
	const waiters = 10_000
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(4)) // each processor takes a thread too
	h, threads := open(t, storePath(t), Options{}), pprof.Lookup("threadcreate").Count()
	var waiting, ended atomic.Int64
	var group sync.WaitGroup
	for index := range waiters {
		group.Go(func() {
			waiting.Add(1)
			if errors.Is(await(background, h, Channel(index), never), ErrClosed) {
				ended.Add(1)
			}
		})
	}
	for waiting.Load() < waiters {
		time.Sleep(time.Millisecond)
	}
	time.Sleep(20 * time.Millisecond)
	h.Interrupt()
	group.Wait()
	wantEqual(t, "the waits that ended with ErrClosed", ended.Load(), waiters)
	wantError(t, h.Wait(background, h.Watch(0), forever), ErrClosed)
	if added := pprof.Lookup("threadcreate").Count() - threads; added > 30 {
		t.Fatalf("waiting took %d threads", added)
	}
	must(t, h.Sync(background))
}

func TestWaitHonoursContextAndTimeout(t *testing.T) {
	aloneAndCrowded(t, func(t *testing.T, heaps [2]*Heap) {
		h := heaps[0]
		var group sync.WaitGroup
		for range 3 {
			group.Go(func() {
				if err := await(briefly(t), h, 1, never); !errors.Is(err, context.DeadlineExceeded) {
					t.Errorf("got %v", err)
				}
				get(0, h.Wait(background, h.Watch(1), time.Millisecond))
			})
		}
		group.Wait()
	})
}

func TestEndingOneWaitEndsNoOther(t *testing.T) {
	aloneAndCrowded(t, func(t *testing.T, heaps [2]*Heap) {
		first, stop := context.WithCancel(background)
		ended, ticket := make(chan error, 3), heaps[0].Watch(1)
		for i, ctx := range []context.Context{first, background, background} {
			go func() { ended <- heaps[i/2].Wait(ctx, ticket, forever) }()
			time.Sleep(5 * time.Millisecond)
		}
		stop()
		wantError(t, <-ended, context.Canceled)
		for range 200 { // some of these end just before the sleeper is in the kernel
			ctx, stop := context.WithCancel(background)
			go stop()
			wantError(t, heaps[0].Wait(ctx, heaps[0].Watch(2), forever), context.Canceled)
		}
		heaps[0].Interrupt()
		wantError(t, <-ended, ErrClosed)
		time.Sleep(5 * time.Millisecond)
		wantEqual(t, "the other waits that have ended", len(ended), 0)
		heaps[0].Wake(1)
		must(t, <-ended)
	})
}

func TestWakeAllMakesUpForAKilledWaker(t *testing.T) {
	aloneAndCrowded(t, func(t *testing.T, heaps [2]*Heap) {
		h := heaps[0]
		ticket, done := h.Watch(1), make(chan error)
		go func() { done <- h.Wait(background, ticket, forever) }()
		time.Sleep(5 * time.Millisecond)
		// The waker counts on, takes the listeners, and dies.
		word := (*[2]uint32)(unsafe.Pointer(&h.region.Control.Wakes.Words[Channel(1).index()]))
		atomic.AddUint32(&word[0], 1)
		atomic.StoreUint32(&word[1], 0)
		heaps[1].WakeAll()
		must(t, <-done)
	})
}

func TestCloseRacesEveryCall(t *testing.T) {
	dir := storePath(t)
	for range 20 {
		h := open(t, dir, Options{CheckpointInterval: time.Millisecond})
		var group sync.WaitGroup
		for _, call := range []func() error{
			func() error { return h.Wait(briefly(t), h.Watch(1), forever) },
			func() error { return h.Wait(background, h.Watch(1), forever) },
			func() error { return h.Sync(background) },
			func() error { return auditCopy(ledgerState{})(h.Cut(background)) },
			func() error {
				h.WakeAll()
				h.Describe(h.Process())
				h.Alive(h.Process() + 1)
				return h.Stats().LastError
			},
			func() error {
				unlock, err := h.Lock(background, MetaLock)
				if err == nil {
					unlock()
				}
				return err
			},
		} {
			group.Go(func() {
				for !errors.Is(call(), ErrClosed) {
					time.Sleep(10 * time.Microsecond)
				}
			})
		}
		time.Sleep(time.Millisecond)
		must(t, h.Close(background))
		group.Wait()
	}
}
