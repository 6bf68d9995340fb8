package main

import (
	"context"
	"errors"
	"time"

	"github.com/nvstore/nvstore/cmd/nvstore/internal/shell"
	"github.com/nvstore/nvstore/internal/show"
	"github.com/nvstore/nvstore/queue"
)

// awaitDrained waits until no queue has an unfinished job. A job may enqueue another in a
// queue that has already been seen empty, so a pass counts only if none was enqueued during it.
func (w *worker) awaitDrained(ctx context.Context) error {
	for before, passed := uint64(0), false; ; passed = true {
		var enqueued uint64
		for _, q := range w.queues {
			stats, err := q.Stats()
			if enqueued += stats.Enqueued; err != nil {
				return err
			}
		}
		if passed && (enqueued == before || len(w.queues) == 1) {
			return nil
		}
		before = enqueued
		for _, q := range w.queues {
			if err := w.awaitQueue(ctx, q); err != nil {
				return err
			}
		}
	}
}

// awaitQueue says so if only blocked jobs are left, since those may wait for ever on a dead one.
func (w *worker) awaitQueue(ctx context.Context, q *queue.Queue) error {
	const patience = 2 * time.Second
	for {
		brief, cancel := context.WithTimeout(ctx, patience)
		err := q.WaitDrained(brief)
		if cancel(); !errors.Is(err, context.DeadlineExceeded) {
			return err
		}
		if stats, err := q.Stats(); err == nil && stats.Blocked > 0 && stats.Ready+stats.Delayed+stats.Running == 0 {
			notef("%q has only %s left, waiting for others that may be dead; `nvstore jobs %s %s --state blocked --json` names them",
				q.Name(), show.Count(stats.Blocked, "blocked job"), shell.Quote(w.dir), shell.Quote(q.Name()))
			return q.WaitDrained(ctx)
		}
	}
}

func (w *worker) reportDead() error {
	for _, q := range w.queues {
		stats, err := q.Stats()
		if err != nil {
			return err
		}
		if stats.Dead > 0 {
			notef("%q has %s; `nvstore jobs %s %s --state dead` lists them", q.Name(), show.Count(stats.Dead, "dead job"), shell.Quote(w.dir), shell.Quote(q.Name()))
		}
	}
	return nil
}
