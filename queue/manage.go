package queue

import (
	"context"
	"fmt"
	"iter"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
)

// State is where a job is.
type State uint8

// The states.
const (
	Ready   = State(jobs.Ready)   // waiting for a worker
	Delayed = State(jobs.Delayed) // waiting for its time, or for its backoff to pass
	Running = State(jobs.Running) // leased to a worker
	Dead    = State(jobs.Dead)    // out of attempts, until it is retried or purged
)

// String returns "ready", "delayed", "running" or "dead".
func (s State) String() string {
	if s > Dead {
		return "unknown"
	}
	return [...]string{Ready: "ready", Delayed: "delayed", Running: "running", Dead: "dead"}[s]
}

// Stats are a queue's counts.
type Stats struct {
	// The jobs in each state.
	Ready, Delayed, Running, Dead int
	// Totals since the queue was created. Removed counts the jobs cancelled or purged.
	Enqueued, Delivered, Acked, Removed uint64
	// Oldest is the time since the oldest ready job was enqueued, or 0 if there is none.
	Oldest time.Duration
	Paused bool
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

// Len returns the number of unfinished jobs: ready, delayed or running.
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
		if err = q.store.Run(nil, q.jobs.KeepUp); err == nil {
			count, err = q.Len()
		}
		return count == 0 || err != nil
	}); waited != nil {
		return waited
	}
	return err
}

// Jobs walks the jobs in a state: ready ones in the order of delivery, dead ones in that
// of enqueue. Each job that stays where it is throughout is yielded once. A damaged
// one comes with nvstore.ErrCorrupt and no body, and the walk goes on; any other error ends it.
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
	if state > Dead {
		return fmt.Errorf("%w: there is no state %d", nvstore.ErrUnsupported, state)
	}
	if err := q.jobs.Upkeep(x); err != nil {
		return err
	}
	return q.jobs.Scan(x, jobs.State(state), func(r *jobs.Record, e *op.Element, damage error) bool {
		var info Info
		if damage == nil {
			var body []byte
			body, damage = e.AppendTo(nil)
			info.describe(r, body)
			info.Due = r.Due.Time()
		}
		if err := q.store.Confirm(); err != nil {
			yield(Info{}, err)
			*stopped = true
			return false
		}
		*stopped = !yield(info, damage)
		return !*stopped && q.store.Closing().Err() == nil
	})
}

// Peek returns the job that is next to be received, even while the queue is paused, or ErrEmpty.
func (q *Queue) Peek() (Info, error) {
	for info, err := range q.Jobs(Ready) {
		return info, err
	}
	return Info{}, ErrEmpty
}

// Pause stops deliveries, in every process and until Resume. Running jobs run on, and enqueues are accepted.
func (q *Queue) Pause() error {
	return q.run(func(x *op.Client) error { return q.jobs.SetPaused(x, true) })
}

// Resume undoes Pause.
func (q *Queue) Resume() error {
	return q.run(func(x *op.Client) error { return q.jobs.SetPaused(x, false) })
}

// Cancel removes a job that is ready, delayed or dead, or fails with ErrRunning or
// ErrNotFound. The job's Key stays taken. The first Cancel deep inside a long backlog
// of ready jobs takes time in proportion to the distance from its nearer end.
func (q *Queue) Cancel(ctx context.Context, id ID) error {
	return about(id, q.run(func(x *op.Client) error { return q.jobs.Cancel(ctx, x, id.unpack()) }))
}

// Retry makes a dead or delayed job ready now, or fails with ErrRunning or ErrNotFound.
// A dead one has all its attempts again, and gets ErrFull if the queue is at its capacity.
func (q *Queue) Retry(ctx context.Context, id ID) error {
	return about(id, q.run(func(x *op.Client) error { return q.jobs.Retry(ctx, x, id.unpack()) }))
}

func about(id ID, err error) error {
	if err != nil {
		return fmt.Errorf("job %v: %w", id, err)
	}
	return nil
}

// RetryDead retries the dead jobs one by one. It returns how many, even with an error.
func (q *Queue) RetryDead(ctx context.Context) (int, error) { return q.onDead(ctx, q.jobs.RetryDead) }

// PurgeDead removes the dead jobs one by one. It returns how many, even with an error.
func (q *Queue) PurgeDead(ctx context.Context) (int, error) { return q.onDead(ctx, q.jobs.Purge) }

func (q *Queue) onDead(ctx context.Context, act func(context.Context, *op.Client) (int, error)) (count int, err error) {
	err = q.run(func(x *op.Client) (err error) {
		if err = q.jobs.Upkeep(x); err == nil {
			count, err = act(ctx, x)
		}
		return err
	})
	return count, err
}
