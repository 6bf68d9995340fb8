package queue

import (
	"context"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
)

func TestBorrowUsesNoAttempt(t *testing.T) {
	f := newFixture(t, &Options{MaxAttempts: 1, Lease: time.Second})
	f.put("a")
	for _, end := range []func(*Job){
		func(job *Job) { f.clock.pass(time.Minute); ok(job.Release()) }, // past the queue's Lease
		func(*Job) { f.clock.pass(2 * time.Hour) },
		func(*Job) { f.restart() },
	} {
		end(must(f.Borrow(t.Context(), 10, time.Hour))[0])
		if job := must(f.Peek()); job.Attempts != 0 {
			t.Fatalf("the job has used %d attempts", job.Attempts)
		}
	}
	reused := must(f.Borrow(t.Context(), 1, 0))[0]
	ok(reused.Release())
	if ok(f.ReceiveInto(t.Context(), reused)); reused.Attempts != 1 {
		t.Fatalf("a receive into a borrowed Job counted %d attempts", reused.Attempts)
	}
}

func TestABatchIsReceivedAndEndedInOneStep(t *testing.T) {
	t.Parallel()
	f := newFixture(t, nil)
	client := must(f.st.Client("worker"))
	q := f.As(client)
	var values [][]byte
	for i := range 100 {
		values = append(values, slices.Repeat([]byte{byte(i)}, i*i%3000))
	}
	ids := must(f.EnqueueAll(t.Context(), values, Header("h", "v")))
	reused := make([]*Job, 100)
	for _, end := range []func([]*Job) error{q.ReleaseAll, q.AckAll} {
		before := client.Last().Sequence
		batch := must(q.ReceiveBatchInto(t.Context(), reused))
		for i, job := range batch {
			if job.ID != ids[i] || !slices.Equal(job.Body, values[i]) || job.Attempts != 1 || job.Headers["h"] != "v" {
				t.Fatalf("job %d is %+v", i, job.Info)
			}
		}
		if steps := client.Last().Sequence - before; before == 0 && steps != 1 {
			t.Errorf("the receive took %d steps", steps)
		}
		f.counts(0, 0, 100, 0)
		slices.Reverse(batch)
		ok(end(batch))
		wantErr(t, end(batch), ErrLeaseLost)
		wantErr(t, batch[7].Ack(), ErrLeaseLost)
	}
	f.leavesOnly(0)
}

func TestAckAllIsAllOrNothing(t *testing.T) {
	t.Parallel()
	f := newFixture(t, nil)
	must(f.EnqueueAll(t.Context(), three))
	batch := must(f.ReceiveBatch(t.Context(), 3))
	wantErr(t, f.AckAll(append(batch, batch[0])), nvstore.ErrUnsupported)
	wantErr(t, f.open("other", nil).AckAll(batch), nvstore.ErrUnsupported)
	ok(batch[1].Extend(time.Second))
	f.clock.pass(time.Second)
	f.counts(1, 0, 2, 0)
	f.clock.pass(-time.Second) // so that only the store can tell
	wantErr(t, f.AckAll(batch), ErrLeaseLost)
	f.counts(1, 0, 2, 0)
	ok(f.AckAll([]*Job{batch[0], batch[2]}))
	f.drains("b")
	must(f.EnqueueAll(t.Context(), make([][]byte, 1001)))
	wantErr(t, f.AckAll(must(f.ReceiveBatch(t.Context(), 1001))), nvstore.ErrLimit)
}

func TestBatchesAmongOtherCalls(t *testing.T) {
	t.Parallel()
	const producers, each = 3, 6000
	f := shared(t, Options{})
	var ended sync.Map
	var count atomic.Int32
	end := func(id ID) {
		if _, twice := ended.LoadOrStore(id, true); twice {
			t.Errorf("job %v ended twice", id)
		}
		count.Add(1)
	}
	ctx, stop := context.WithCancel(t.Context())
	var making, taking sync.WaitGroup
	for range producers {
		making.Go(func() {
			for left := each; left > 0; {
				ids := must(f.EnqueueAll(ctx, make([][]byte, min(left, 1+rand.N(2)*rand.N(200)))))
				if id := ids[rand.N(len(ids))]; f.Cancel(ctx, id) == nil {
					end(id)
				}
				left -= len(ids)
			}
		})
		taking.Go(func() {
			for ctx.Err() == nil {
				batch, _ := f.ReceiveBatch(ctx, 1+rand.N(2)*rand.N(120))
				if rand.N(9) == 0 {
					ok(f.ReleaseAll(batch))
					continue
				}
				ok(f.AckAll(batch))
				for _, job := range batch {
					end(job.ID)
				}
			}
		})
	}
	taking.Go(func() {
		for ctx.Err() == nil {
			list(f.Queue, Ready) // which fails if it meets a node that has been freed
			runtime.Gosched()
		}
	})
	making.Wait()
	ok(f.WaitDrained(ctx))
	stop()
	if taking.Wait(); count.Load() != producers*each {
		t.Errorf("%d jobs ended, want %d", count.Load(), producers*each)
	}
	f.leavesOnly(0)
}

func TestAnAckCarriesWrites(t *testing.T) {
	t.Parallel()
	f := newFixture(t, nil)
	log, index := must(f.st.Deque("log")), must(f.st.Map("index"))
	key := index.Key([]byte("k"))
	for _, body := range []string{"a", strings.Repeat("b", 5000)} {
		ok(log.PushBack([]byte(body)))
		must(f.EnqueueFrom(t.Context(), log.Front(), Header("h", "v")))
		job := f.take(body)
		wantErr(t, job.Forward(t.Context(), Push(log.Back(), job.Body), Delete(index.Key([]byte("absent")))), ErrNotFound)
		wantErr(t, job.Forward(t.Context(), Put(log.Back(), nil)), nvstore.ErrUnsupported)
		wantErr(t, job.Forward(t.Context(), slices.Repeat([]Draft{Push(log.Back(), nil)}, 9)...), nvstore.ErrLimit)
		wantErr(t, errorOf(log.PopFront()), ErrEmpty)
		ok(job.Complete(t.Context(), []byte("result"), Push(log.Back(), job.Body), Put(key, job.Body), f.Draft([]byte("next"))))
		if string(must(index.Get([]byte("k")))) != body {
			t.Error("the key was not set")
		}
		must(f.EnqueueFrom(t.Context(), log.Front()))
		f.drains("next", body)
	}
	wantErr(t, errorOf(f.EnqueueFrom(t.Context(), log.Front())), ErrEmpty)
	f.put("first", Key("taken"))
	wantErr(t, errorOf(f.EnqueueFrom(t.Context(), key, Key("taken"))), ErrDuplicate)
	if ids := must(EnqueueAll(t.Context(), Delete(key), f.Draft([]byte("last")))); ids[0] != (ID{}) || must(index.Len()) != 0 {
		t.Errorf("the ids are %v", ids)
	}
	f.drains("first", "last")
}

// stallingClock lets an hour pass at one of its readings.
type stallingClock struct {
	*fakeClock
	readings *atomic.Int64
}

func (c stallingClock) Steady() time.Duration {
	if c.readings.Add(-1) == 0 {
		c.pass(time.Hour)
	}
	return c.fakeClock.Steady()
}

func TestABatchThatStallsHasEachJobOnce(t *testing.T) {
	t.Parallel()
	f, clock, renewed := newFixture(t, &Options{MaxAttempts: Unlimited}), stallingClock{newClock(), new(atomic.Int64)}, 0
	f.jobs.Clock = clock
	for _, body := range []string{"a", "b", "c"} {
		f.put(body, Priority(1))
	}
	for reading := range int64(20) {
		clock.readings.Store(reading)
		batch, seen := must(f.ReceiveBatch(t.Context(), 10)), map[ID]bool{}
		clock.readings.Store(0)
		for _, job := range batch {
			if seen[job.ID] {
				t.Fatalf("after a stall at reading %d, job %s came twice", reading, job.Body)
			}
			if seen[job.ID] = true; job.Release() == nil && job.Attempts > 1 {
				renewed++
			}
		}
		clock.pass(time.Hour)
	}
	if renewed == 0 {
		t.Error("no lease was lost")
	}
}

func TestTwoDeliveriesOfAJobAreALostLease(t *testing.T) {
	t.Parallel()
	f := newFixture(t, nil)
	f.put("a")
	first := must(f.TryReceive())
	f.clock.pass(time.Hour)
	second := must(f.TryReceive())
	wantErr(t, f.AckAll([]*Job{first, second}), ErrLeaseLost)
	wantErr(t, f.AckAll([]*Job{second, second}), nvstore.ErrUnsupported)
	ok(f.AckAll([]*Job{second}))
}
