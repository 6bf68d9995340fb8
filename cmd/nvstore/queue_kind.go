package main

// This file is the job queue's part in create, push, peek, len and ls.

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
	"github.com/nvstore/nvstore/queue"
)

func init() {
	composites[jobs.Kind] = composite{
		create: queueSpec, push: queueSink, count: queueCount, peek: peekJobs,
		wayOut: func(name string) string {
			return fmt.Sprintf("`nvstore work STORE %s --line --drain -- cat` prints and finishes its jobs, and `nvstore jobs STORE %[1]s` lists them", name)
		},
	}
}

func queueSpec(flags *pflag.FlagSet) specFunc {
	var s jobs.Settings
	flags.IntVar(&s.MaxAttempts, "max-attempts", 0, "a queue's deliveries of a job before it is dead, or -1 for no limit (default 10)")
	flags.Var(newDuration(&s.Lease), "lease", "how long a queue's worker can stall and keep its job (default 30s)")
	flags.Var(newDuration(&s.Backoff), "backoff", "a queue's wait after a job's first failure; it doubles with each (default 1s)")
	flags.Var(newDuration(&s.MaxBackoff), "max-backoff", "the most that the backoff grows to (default 1h)")
	flags.Var(newDuration(&s.KeyWindow), "key-window", "how long a queue refuses a second job with the same key (default 1h)")
	return func(name string, capacity *int) (spec catalog.Spec, err error) {
		flags.VisitAll(func(flag *pflag.Flag) {
			if flag.Changed && flag.Value.String() == "0" {
				err = usagef("--%s cannot be 0", flag.Name)
			}
		})
		if capacity != nil {
			if s.Capacity = *capacity; s.Capacity < 1 {
				err = usagef("a queue's --capacity is at least 1")
			}
		}
		if err != nil {
			return spec, err
		}
		if s, err = s.Complete(); err != nil {
			return spec, withStatus(statusUsage, err)
		}
		return jobs.Spec(name, s), nil
	}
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
		return stats.Ready + stats.Delayed + stats.Running, err
	}
}

func queueSink(flags *pflag.FlagSet) sinkFunc {
	var delay time.Duration
	flags.Var(newDuration(&delay), "delay", "make a queue's jobs ready only after this long")
	var at moment
	flags.Var(&at, "at", "make a queue's jobs ready at this `TIME`, such as 03:00, 2031-01-31 or '2031-01-31 09:00 +0100'")
	ids := flags.Bool("ids", false, "print each job's id on a line, in order")
	return func(st *nvstore.Store, client *nvstore.Client, entry *catalog.Entry, place transfer.Place, wait time.Duration) (transfer.Sink, error) {
		q, err := queue.Open(st, entry.Name, nil)
		if err != nil {
			return nil, err
		}
		sink := &jobSink{queue: q.As(client), wait: wait, printsIDs: *ids, options: []queue.Option{queue.Delay(delay)}}
		if flags.Changed("at") {
			sink.options = append(sink.options, queue.At(at.Time))
		}
		if place.Priority != nil {
			sink.options = append(sink.options, queue.Priority(int(*place.Priority)))
		}
		if sink.keyed = place.Key != nil; sink.keyed {
			if *place.Key == "" {
				return nil, usagef("a job's --key cannot be empty")
			}
			sink.options = append(sink.options, queue.Key(*place.Key))
		}
		return sink, nil
	}
}

// jobSink is the transfer.Sink of a queue.
type jobSink struct {
	queue   *queue.Queue
	options []queue.Option
	wait    time.Duration
	// keyed says that there is a key, and spent that a value has used it.
	keyed, spent bool
	printsIDs    bool
	// printing is why no more ids are printed.
	printing error
}

// Batch is 1 where there is a capacity, so that each job goes in as soon as it has room.
func (s *jobSink) Batch() int {
	if s.queue.Options().Capacity != queue.Unlimited {
		return 1
	}
	return 512
}

func (s *jobSink) Add(ctx context.Context, values [][]byte) error {
	if s.keyed && (s.spent || len(values) > 1) {
		return advise(usagef("--key names one job, and there is more than one value"), "push them one by one, or as one with --raw")
	}
	s.spent = true
	if len(values) > 1 {
		ids, err := s.queue.EnqueueAll(ctx, values, s.options...)
		if err == nil {
			s.print(ctx, ids...)
		}
		return err
	}
	id, err := s.queue.Enqueue(ctx, values[0], append(s.options, queue.NoWait())...)
	if _, full := errors.AsType[jobs.AtCapacity](err); full {
		refusal := advise(err, "let workers finish some, or use --wait")
		waiting, cancel := context.WithTimeout(ctx, s.wait)
		defer cancel()
		if id, err = s.queue.Enqueue(waiting, values[0], s.options...); errors.Is(err, context.DeadlineExceeded) {
			return refusal
		}
	}
	if errors.Is(err, queue.ErrDuplicate) {
		notef("nothing added: job %v has this key", id)
		err = nil
	}
	if err == nil {
		s.print(ctx, id)
	}
	return err
}

// print does not stop the push if it fails: a reader that has left, as head does, must cost no jobs.
func (s *jobSink) print(ctx context.Context, ids ...queue.ID) {
	if !s.printsIDs || s.printing != nil {
		return
	}
	var text []byte
	for _, id := range ids {
		text = fmt.Appendln(text, id)
	}
	_, s.printing = output{ctx}.Write(text)
}

func (s *jobSink) outputError() error {
	if s.printing != nil {
		return fmt.Errorf("every job went in, but not every id was printed: %w", s.printing)
	}
	return nil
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
