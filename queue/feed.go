package queue

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/op"
)

// feed is one queue of a running pool. It has two goroutines: one tells idle workers of
// jobs, and one looks after the leases of those that are running.
type feed struct {
	member
	crew *crew
	// empty says that a worker found no job, and announce has seen none since. The worker
	// then sends on emptied, so that announce goes back to watching.
	empty   atomic.Bool
	emptied chan struct{}
	// aborts is the queue's count of aborted jobs, as supervise last saw it.
	aborts atomic.Uint64
}

func (f *feed) foundEmpty() {
	if !f.empty.Swap(true) {
		select {
		case f.emptied <- struct{}{}:
		default:
		}
	}
}

// announce waits for the queue to have a job, and then for a worker to be idle.
func (f *feed) announce() {
	// While every worker is busy, nobody else may be receiving to make schedules tick.
	const upkeepWhileBusy = 100 * time.Millisecond
	q, receiving := f.queue, f.crew.receiving
	probe := func() error { return q.store.Look(nil, q.jobs.Probe) }
	timer := time.NewTimer(upkeepWhileBusy)
	defer timer.Stop()
	for receiving.Err() == nil {
		if err := q.jobs.Await(receiving, q.store, probe); err != nil {
			f.survive(err)
			continue
		}
		f.empty.Store(false)
		timer.Reset(upkeepWhileBusy)
		select {
		case f.crew.arrivals <- struct{}{}:
		case <-f.emptied:
		case <-timer.C:
		case <-receiving.Done():
		}
	}
}

// survive stops the pool, unless an error leaves other jobs to be had.
func (f *feed) survive(err error) {
	_, oneJob := errors.AsType[*op.ItemDamage](err)
	switch c := f.crew; {
	case tookEffect(err) || c.receiving.Err() != nil:
	case oneJob || errors.Is(err, ErrFull):
		const pause = 50 * time.Millisecond // in case it is met again
		f.warn("receiving a job", err)
		time.Sleep(pause)
	default:
		failure := err
		c.failure.CompareAndSwap(nil, &failure)
		c.stop()
	}
}

// supervise extends the leases of the queue's running jobs, and passes on their aborts, until ctx ends.
func (f *feed) supervise(ctx context.Context) {
	const longestSleep = 5 * time.Second // a waker may have stalled
	q, heap := f.queue, f.queue.store.Heap()
	for lease := q.jobs.Settings().Lease; ; {
		ticket, aborts := heap.Watch(q.jobs.Orders()), f.aborts.Load()
		// A job that was received just before a change of settings has the old length of lease.
		previous := lease
		_ = q.store.Look(nil, func(x *op.Client) error { // a receive reports a queue that cannot be used
			count, err := q.jobs.Aborts(x)
			if err == nil {
				f.aborts.Store(count)
			}
			return err
		})
		lease = q.jobs.Settings().Lease
		for i := range f.crew.tasks {
			if t := f.crew.tasks[i].Load(); t != nil && t.feed == f {
				if f.extend(t, lease); f.aborts.Load() != aborts {
					f.checkAborted(t)
				}
			}
		}
		if heap.Wait(ctx, ticket, max(min(lease/4, previous/4, longestSleep), time.Millisecond)) != nil {
			return
		}
	}
}

// look runs a function on a task's lease, unless the handler has ended that. It is no
// named client, whose bookmark is for the handler's own next operation.
func (f *feed) look(t *task, doing string, use func(*op.Client) error) {
	t.job.mutex.Lock()
	defer t.job.mutex.Unlock()
	if t.job.ended {
		return
	}
	switch err := f.queue.store.Look(nil, use); {
	case errors.Is(err, ErrLeaseLost) || errors.Is(err, nvstore.ErrDropped):
		t.cancel(ErrLeaseLost)
	case err != nil:
		f.warn(doing, err, "job", t.job.ID)
	}
}

// extend leaves alone a lease that has most of its time left, so that being woken often costs nothing.
func (f *feed) extend(t *task, length time.Duration) {
	q, lease := f.queue.jobs, &t.job.lease
	f.look(t, "extending a lease", func(x *op.Client) error {
		if lease.Remaining(q.Clock) >= length-length/16 {
			return nil
		}
		return q.Extend(x, lease, length)
	})
}

func (f *feed) checkAborted(t *task) {
	f.look(t, "looking for an abort", func(x *op.Client) error {
		aborted, err := f.queue.jobs.Aborted(x, &t.job.lease)
		if aborted {
			t.cancel(ErrCancelled)
		}
		return err
	})
}

func (f *feed) warn(doing string, err error, attributes ...any) {
	f.queue.store.Config().Logger.Warn(doing, append([]any{"queue", f.queue.Name(), "error", fmt.Sprint(err)}, attributes...)...)
}
