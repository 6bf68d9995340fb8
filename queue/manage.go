package queue

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
)

// Stats are a queue's counts.
type Stats struct {
	// The jobs in each state.
	Ready, Delayed, Running, Dead int
	// Totals since the queue was created. Removed counts the jobs cancelled, purged, expired or dropped.
	Enqueued, Delivered, Acked, Removed uint64
	// Oldest is the time since the oldest ready job was enqueued, or 0 if there is none.
	Oldest time.Duration
	Paused bool

	// The jobs in the other states.
	Blocked, Completed, Cancelled int
	// Totals, which are part of Removed.
	Expired, Dropped uint64
	// Waiting is the longest that a job has been ready: since its enqueue, or since its
	// delay or backoff ended. It is the figure to alert on. A job that waits behind others
	// of its group counts from when its turn comes.
	Waiting time.Duration
}

// Stats returns the queue's counts. It does not walk the jobs.
func (q *Queue) Stats() (stats Stats, err error) {
	err = q.store.Run(nil, func(x *op.Client) error {
		if err := q.jobs.Upkeep(x); err != nil {
			return err
		}
		counts, err := q.jobs.Stats(x)
		stats = Stats(counts)
		return err
	})
	return stats, err
}

// Len returns the number of unfinished jobs: blocked, delayed, ready or running.
func (q *Queue) Len() (count int, err error) {
	err = q.store.Run(nil, func(x *op.Client) (err error) {
		count, err = q.jobs.Unfinished(x)
		return err
	})
	return count, err
}

// WaitDrained waits until no job is unfinished.
func (q *Queue) WaitDrained(ctx context.Context) (err error) {
	if waited := q.store.Await(ctx, q.jobs.Departures(), func() bool {
		var count int
		if err = q.store.Look(nil, func(x *op.Client) (err error) {
			if err = q.jobs.KeepUp(x); err == nil {
				count, err = q.jobs.Unfinished(x)
			}
			return err
		}); err == nil && count == 0 {
			count, err = q.Len() // which under AlwaysSync makes the answer durable
		}
		return count == 0 || err != nil
	}); waited != nil {
		return waited
	}
	return err
}

// Jobs walks the jobs in a state: ready ones in the order of delivery, but for those in groups;
// dead ones in that of enqueue; and kept ones in that of finishing. Each job that stays where it
// is throughout is yielded once. A damaged one comes with nvstore.ErrCorrupt and no body, and
// the walk goes on; any other error ends it.
func (q *Queue) Jobs(state State) iter.Seq2[Info, error] {
	return func(yield func(Info, error) bool) {
		stopped := false
		err := q.store.Visit(func(x *op.Client) error { return q.walk(x, state, &stopped, yield) })
		if err == nil && q.store.Closing().Err() != nil {
			err = nvstore.ErrClosed
		}
		if err != nil && !stopped {
			yield(Info{}, err)
		}
	}
}

func (q *Queue) walk(x *op.Client, state State, stopped *bool, yield func(Info, error) bool) error {
	if err := q.jobs.Upkeep(x); err != nil {
		return err
	}
	var unconfirmed error
	err := q.jobs.Scan(x, jobs.State(state), jobs.Position{}, func(seen *jobs.Seen) bool {
		info, damage := Info{}, seen.Damage
		if damage == nil {
			var value []byte
			value, damage = seen.Element.AppendTo(nil)
			damage = cmp.Or(damage, info.describe(seen.Record, seen.State, value))
			info.Due = seen.Due.Time()
		}
		if unconfirmed = q.store.Confirm(); unconfirmed != nil {
			return false
		}
		*stopped = !yield(info, damage)
		return !*stopped && q.store.Closing().Err() == nil
	})
	return errors.Join(err, unconfirmed)
}

// Peek returns the job that is next to be received, even while the queue is paused, or ErrEmpty.
func (q *Queue) Peek() (info Info, err error) {
	err = q.store.Run(nil, func(x *op.Client) error {
		if err := q.jobs.Upkeep(x); err != nil {
			return err
		}
		found, err := q.jobs.Peek(x)
		if err != nil {
			return err
		}
		return info.describeFound(found)
	})
	return info, err
}

// Pause stops deliveries, in every process and until Resume. Running jobs run on, and enqueues are accepted.
func (q *Queue) Pause() error {
	return q.run(func(x *op.Client) error { return q.jobs.SetPaused(x, true) })
}

// Resume undoes Pause.
func (q *Queue) Resume() error {
	return q.run(func(x *op.Client) error { return q.jobs.SetPaused(x, false) })
}

// Cancel finishes a job that is blocked, delayed, ready or dead, or fails with ErrRunning
// or ErrNotFound. A UniqueKey is then free, and a Key stays taken.
func (q *Queue) Cancel(ctx context.Context, id ID) error {
	return about(id, q.run(func(x *op.Client) error { return q.jobs.Cancel(ctx, x, id.unpack()) }))
}

// Abort is Cancel that takes a running job too. Its handler's context ends, in whichever
// process it is, with ErrCancelled as the cause. The job stays running until its lease ends,
// and is then cancelled, unless it was acked after all.
func (q *Queue) Abort(ctx context.Context, id ID) error {
	return about(id, q.run(func(x *op.Client) error { return q.jobs.Abort(ctx, x, id.unpack()) }))
}

// Retry makes a dead, delayed or blocked job ready now, or fails with ErrRunning or ErrNotFound.
// A dead one has all its attempts again, and gets ErrFull if the queue is at its capacity.
func (q *Queue) Retry(ctx context.Context, id ID) error {
	return about(id, q.run(func(x *op.Client) error { return q.jobs.Retry(ctx, x, id.unpack()) }))
}

// RetryDead retries the dead jobs one by one. It returns how many, even with an error.
func (q *Queue) RetryDead(ctx context.Context) (int, error) {
	return q.onState(ctx, Dead, q.jobs.RetryAll)
}

// PurgeDead is Purge of the dead jobs.
func (q *Queue) PurgeDead(ctx context.Context) (int, error) { return q.Purge(ctx, Dead) }

// Purge removes the jobs in a state one by one, and keeps none. It aborts running ones, and
// leaves those that are enqueued meanwhile. It returns how many, even with an error.
func (q *Queue) Purge(ctx context.Context, state State) (int, error) {
	return q.onState(ctx, state, q.jobs.Purge)
}

func (q *Queue) onState(ctx context.Context, state State, act func(context.Context, *op.Client, jobs.State) (int, error)) (count int, err error) {
	err = q.run(func(x *op.Client) (err error) {
		if err = q.jobs.Upkeep(x); err == nil {
			count, err = act(ctx, x, jobs.State(state))
		}
		return err
	})
	return count, err
}
