package crashtest

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/nvstore/nvstore/queue"
)

// The removals workload has jobs go with no call to say which: they expire, or are dropped, replaced,
// aborted or purged, while the settings change. The audit cannot follow them. It requires
// sound bodies, counters and notes that fit the jobs, and a queue that can be drained.
func init() {
	workloads["removals"] = func(w *worker) (workload, error) {
		s, err := openStage(w, "removals", queue.Options{Capacity: 30, WhenFull: queue.DropOldest, KeyWindow: 5 * time.Millisecond})
		if err != nil {
			return nil, err
		}
		return &removals{stage: stage{Queue: s.As(nil)}}, nil
	}
}

type removals struct {
	stage
	recent [4]queue.ID
}

func (r *removals) operate(w *worker) error {
	return w.anonymously(func() (err error) {
		ctx, id := context.Background(), pick(w, r.recent[:])
		switch n := w.IntN(100); {
		case n < 50:
			*id, err = r.Enqueue(ctx, w.value(w.fresh()), r.options(w)...)
			return ignore(ignore(err, queue.ErrDuplicate), queue.ErrFull)
		case n < 90:
			_, err = r.work(w)
		case n < 95:
			err = r.Abort(ctx, *id)
		case n < 97:
			err = ignore(ignore(r.Retry(ctx, *id), queue.ErrRunning), queue.ErrFull)
		case n < 98:
			_, err = r.Purge(ctx, queue.State(w.IntN(int(queue.Cancelled)+1)))
		default:
			rate := queue.Rate{Count: *pick(w, []int{queue.Unlimited, 10}), Per: time.Millisecond}
			err = r.Configure(queue.Options{GroupLimit: 1 + w.IntN(2), Retention: *pick(w, []time.Duration{queue.None, time.Millisecond}), Rate: rate, GroupRate: rate})
		}
		return err
	})
}

func (r *removals) options(w *worker) []queue.Option {
	name := strconv.Itoa(w.IntN(3))
	all := [][]queue.Option{
		{queue.ExpireAfter(time.Millisecond)}, {queue.Delay(time.Millisecond)}, {queue.Group(name)}, {queue.Priority(100)},
		{queue.Key(name), queue.Replace()}, {queue.UniqueKey(name), queue.Replace()},
	}
	if id := *pick(w, r.recent[:]); id != (queue.ID{}) {
		all = append(all, []queue.Option{queue.After(id)})
	}
	options := []queue.Option{queue.NoWait()}
	for _, some := range all {
		if w.IntN(4) == 0 {
			options = append(options, some...)
		}
	}
	return options
}

func (r *removals) work(w *worker) (found bool, err error) {
	job, err := r.TryReceive()
	if err != nil {
		return false, ignore(err, queue.ErrEmpty)
	}
	way := job.Ack
	if w.IntN(4) == 0 {
		way = job.Release
	}
	_, err = tokenOf(job.Body)
	return true, errors.Join(err, ignore(way(), queue.ErrLeaseLost))
}

func (r *removals) drain(w *worker) error {
	if err := r.Configure(queue.Options{Rate: queue.Rate{Count: queue.Unlimited}}); err != nil {
		return err
	}
	return drainStages(w, func(stage) (bool, error) {
		purged, err := r.PurgeDead(context.Background()) // those that waited for a job which was cancelled
		found, workErr := r.work(w)
		return found || purged > 0, errors.Join(err, workErr)
	}, r.stage)
}
