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

// Each goroutine waits for its turn, so one lost wake-up hangs the test.
func TestNoWakeIsLost(t *testing.T) {
	const players, turns = 6, 1200
	dir := storePath(t)
	heaps := []*Heap{open(t, dir, Options{}), open(t, dir, Options{})}
	var group sync.WaitGroup
	for player := range uint64(players) {
		h := heaps[player%2]
		m := takeSlot(h)
		group.Go(func() {
			for turn := player; turn < turns; turn += players {
				get(0, await(background, h, 1, func() bool { return h.Load(RootsStart) == turn }))
				m.Add(RootsStart, 1)
				h.Wake(1)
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
			if errors.Is(await(background, h, Channel(index%4), never), ErrClosed) {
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
	if added := pprof.Lookup("threadcreate").Count() - threads; added > 50 {
		t.Fatalf("waiting took %d threads", added)
	}
	must(t, h.Sync(background))
}

func TestWaitHonoursContextAndTimeout(t *testing.T) {
	h := open(t, storePath(t), Options{})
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
}

func TestWakeAllMakesUpForAKilledWaker(t *testing.T) {
	h := open(t, storePath(t), Options{})
	ticket, done := h.Watch(1), make(chan error)
	go func() { done <- h.Wait(background, ticket, forever) }()
	time.Sleep(5 * time.Millisecond)
	atomic.AddUint32((*uint32)(unsafe.Pointer(&h.region.Control.Wake[Channel(1).index()])), 1)
	h.WakeAll()
	must(t, <-done)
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
