package main

// This file is the job queue's part in create, peek, len and ls.

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/pflag"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/transfer"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/queue"
)

func init() {
	composites[jobs.Kind] = composite{
		create: queueCreate, push: queuePush, move: queueMove, count: queueCount, peek: peekJobs,
		wayOut: func(name string) string {
			return fmt.Sprintf("`nvstore work STORE %s --line --drain -- cat` prints and finishes its jobs, and `nvstore jobs STORE %[1]s` lists them", name)
		},
	}
}

type queueCreator struct{ *settingsFlags }

func queueCreate(flags *pflag.FlagSet) creator { return queueCreator{addSettingsFlags(flags)} }

// wanted returns the settings of a new queue, and those among them that the flags gave.
func (c queueCreator) wanted(capacity *int) (all, given jobs.Settings, err error) {
	defaults, _ := jobs.Settings{}.Complete() // they are valid
	if given, err = c.change(defaults, capacity); err == nil {
		all, err = given.Complete()
	}
	return all, given, err
}

func (c queueCreator) spec(name string, capacity *int) (catalog.Spec, error) {
	settings, _, err := c.wanted(capacity)
	return jobs.Spec(name, settings), err
}

func (c queueCreator) compare(st *nvstore.Store, name string, capacity *int) error {
	_, given, err := c.wanted(capacity)
	if err != nil {
		return err
	}
	return withJobs(st, name, func(_ *op.Client, q *jobs.Queue) error {
		return advise(q.Settings().Accept(given), "`nvstore configure STORE QUEUE` with the same flags changes them")
	})
}

func queueCount(flags *pflag.FlagSet) countFunc {
	dead := flags.Bool("dead", false, "count a queue's dead jobs instead of its unfinished ones")
	return func(st *nvstore.Store, entry *catalog.Entry) (int, error) {
		q, err := queue.Open(st, entry.Name, nil)
		if err != nil {
			return 0, err
		}
		stats, err := q.Stats()
		if *dead {
			return stats.Dead, err
		}
		return stats.Blocked + stats.Ready + stats.Delayed + stats.Running, err
	}
}

func peekJobs(ctx context.Context, st *nvstore.Store, entry *catalog.Entry, drain *transfer.Drain, emit func([]byte) error) error {
	const pollInterval = 20 * time.Millisecond // a queue wakes only those who receive
	q, err := queue.Open(st, entry.Name, nil)
	if err != nil {
		return err
	}
	for began := time.Now(); ctx.Err() == nil; time.Sleep(pollInterval) {
		for job, err := range q.Jobs(queue.Ready) {
			if errors.Is(err, nvstore.ErrCorrupt) {
				drain.Damaged(err)
				continue
			} else if err == nil {
				err = cmp.Or(ctx.Err(), emit(job.Body))
			}
			if drain.Taken++; err != nil || drain.Taken == drain.Limit {
				return err
			}
		}
		if drain.Taken > 0 || time.Since(began) >= drain.Wait {
			return nil
		}
	}
	return ctx.Err()
}
