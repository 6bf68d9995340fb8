package crashtest

// This file is what the workloads of the job queue's features share.

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nvstore/nvstore/queue"
)

// openStage opens a queue whose jobs never die, and whose leases a stopped worker can outlast.
func openStage(w *worker, name string, options queue.Options) (stage, error) {
	options.MaxAttempts, options.Lease, options.Backoff, options.MaxBackoff = queue.Unlimited, 10*time.Millisecond, time.Millisecond, time.Millisecond
	q, err := queue.Open(w.store, name, &options)
	if err != nil {
		return stage{}, err
	}
	return stage{q.As(w.client), w.place(name).at(anywhere)}, nil
}

// enqueue adds a token's job, if there is room and its key is free. The id is zero if not.
func (s stage) enqueue(w *worker, i intent, options ...queue.Option) (id queue.ID, err error) {
	r, err := w.do(i, func() (_ []byte, err error) {
		id, err = s.Enqueue(context.Background(), w.value(i.gives), append(options, queue.NoWait())...)
		return nil, expect(expect(err, queue.ErrFull), queue.ErrDuplicate)
	})
	if r != changed {
		return queue.ID{}, err
	}
	return id, nil
}

// end ends a lease: mostly by an ack, which is the intent, and otherwise so that the job comes back.
func end(w *worker, job *queue.Job, i intent) error {
	way := job.Ack
	if n := w.IntN(16); n < 3 && w.index != auditor {
		i.from, i.took = spot{}, 0
		way = [...]func() error{job.Release, func() error { return job.Nack(errRefused) }, func() error { return job.Snooze(time.Millisecond) }}[n]
	}
	_, err := w.do(i, func() ([]byte, error) { return nil, expect(way(), queue.ErrLeaseLost) })
	return err
}

// anonymously logs calls that take no effect as the worker's client, and that the audit does not follow.
func (w *worker) anonymously(calls func() error) error {
	_, err := w.do(intent{}, func() ([]byte, error) {
		if err := calls(); err != nil {
			return nil, err
		}
		return nil, errRefused
	})
	return err
}

// drainStages has work finish jobs until there are none. Work reports whether it found one.
func drainStages(w *worker, work func(stage) (bool, error), stages ...stage) error {
	// The upkeep of one queue can make a job of another ready, so it takes a few passes to be sure.
	for idle := 0; ; {
		var left, timed int
		for _, s := range stages {
			err := s.verify(w)
			for found := true; found && err == nil; {
				if found, err = work(s); found {
					idle = 0
				}
			}
			stats, statsErr := s.Stats()
			if err := errors.Join(err, statsErr); err != nil {
				return err
			}
			left, timed = left+stats.Ready+stats.Blocked+stats.Dead, timed+stats.Delayed+stats.Running
		}
		if idle++; left+timed == 0 {
			return nil
		} else if timed > 0 {
			idle = 0
			time.Sleep(time.Millisecond)
		} else if idle > 3 {
			return fmt.Errorf("%w: lost: %q has %d jobs that are never delivered", ErrViolation, stages[0].Name(), left)
		}
	}
}

// eachEffect visits the events that took effect.
func eachEffect(logs [][]event, visit func(*event)) {
	for _, events := range logs {
		for i := range events {
			if events[i].result() == changed {
				visit(&events[i])
			}
		}
	}
}
