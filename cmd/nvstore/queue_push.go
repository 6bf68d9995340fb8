package main

// This file is the job queue's part in push and move.

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/pflag"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/shell"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/transfer"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/queue"
)

func queuePush(flags *pflag.FlagSet) pushFunc {
	f := addJobFlags(flags).addOneOffFlags()
	ids := flags.Bool("ids", false, "print each job's id on a line, in order")
	jsonl := flags.Bool("jsonl", false, `each line describes a job, such as {"body":"text","group":"g","delay":"5m"}`)
	return func(ctx context.Context, place transfer.Place, push *transfer.Push) (sinkFunc, error) {
		options, err := f.options(ctx, place)
		switch {
		case err != nil:
			return nil, err
		case *jsonl && options.key != "":
			return nil, usagef(`with --jsonl, each line has its own "key" or "uniqueKey"`)
		case *jsonl:
			push.From = &jobLines{from: push.From}
		case options.replace && options.key == "":
			return nil, usagef("--replace needs --key or --unique-key")
		}
		push.Whole = options.key != ""
		return func(st *nvstore.Store, client *nvstore.Client, entry *catalog.Entry, wait time.Duration) (transfer.Sink, error) {
			q, err := queue.Open(st, entry.Name, nil)
			if err != nil {
				return nil, err
			}
			return &jobSink{store: st, queue: q.As(client), options: options, wait: wait, printsIDs: *ids, jsonl: *jsonl}, nil
		}, nil
	}
}

// jobSink is the transfer.Sink of a queue.
type jobSink struct {
	store            *nvstore.Store
	queue            *queue.Queue
	options          jobOptions
	wait             time.Duration
	printsIDs, jsonl bool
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
	if s.options.replace && !s.jsonl && len(values) > 1 {
		return advise(usagef("--replace is for one job, and there is more than one value"), "push them as one with --raw, or give each its key with --jsonl")
	}
	ids, err := s.enqueue(ctx, values, queue.NoWait())
	if _, full := errors.AsType[jobs.AtCapacity](err); full {
		refusal := advise(err, "let workers finish some, use --wait, or "+raiseCapacity(s.queue))
		waiting, cancel := context.WithTimeout(ctx, s.wait)
		defer cancel()
		if ids, err = s.enqueue(waiting, values); errors.Is(err, context.DeadlineExceeded) {
			return refusal
		}
	}
	if errors.Is(err, queue.ErrDuplicate) {
		notef("nothing added: job %v has this key", ids[0])
		err = nil
	}
	if err == nil {
		s.print(ctx, ids...)
	}
	return err
}

func raiseCapacity(q *queue.Queue) string {
	return fmt.Sprintf("raise it with `nvstore configure STORE %s --capacity N`", shell.Quote(q.Name()))
}

// enqueue adds all or none. With queue.ErrDuplicate it returns the ids of the earlier jobs.
func (s *jobSink) enqueue(ctx context.Context, values [][]byte, extra ...queue.Option) ([]queue.ID, error) {
	common := slices.Concat(s.options.list, extra)
	if !s.jsonl && len(values) > 1 {
		return s.enqueueAlike(ctx, values, common)
	}
	drafts := make([]queue.Draft, len(values))
	for i, value := range values {
		job := lineJob{body: value}
		if s.jsonl {
			var err error
			if job, err = parseJobLine(value); err != nil {
				return nil, err
			}
		}
		options := slices.Concat(common, job.options)
		if len(values) == 1 {
			id, err := s.queue.Enqueue(ctx, job.body, options...)
			return []queue.ID{id}, err
		}
		drafts[i] = s.queue.Draft(job.body, options...)
	}
	return queue.EnqueueAll(ctx, drafts...)
}

// enqueueAlike looks for the key's owner first, since EnqueueAll does not say that a batch was a duplicate.
func (s *jobSink) enqueueAlike(ctx context.Context, bodies [][]byte, options []queue.Option) ([]queue.ID, error) {
	var owner jobs.ID
	if s.options.key != "" {
		if err := withJobs(s.store, s.queue.Name(), func(x *op.Client, q *jobs.Queue) (err error) {
			owner, err = q.Owner(x, s.options.key)
			return err
		}); errors.Is(err, queue.ErrNotFound) {
			owner = jobs.ID{}
		} else if err != nil {
			return nil, err
		}
	}
	ids, err := s.queue.EnqueueAll(ctx, bodies, options...)
	if err == nil && ids[0] == owner.Pack() {
		err = queue.ErrDuplicate
	}
	return ids, err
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

func queueMove(flags *pflag.FlagSet) moveFunc {
	f := addJobFlags(flags).addOneOffFlags()
	return func(ctx context.Context, place transfer.Place) (receiveFunc, error) {
		options, err := f.options(ctx, place)
		if err != nil {
			return nil, err
		} else if options.replace && options.key == "" {
			return nil, usagef("--replace needs --to-key or --unique-key")
		}
		return func(st *nvstore.Store, entry *catalog.Entry, drain *transfer.Drain) error {
			q, err := queue.Open(st, entry.Name, nil)
			if err != nil {
				return err
			}
			from, all := nvstore.End(session.NewEnd(drain.Store, drain.Client, drain.From)), append(options.list, queue.NoWait())
			var id queue.ID
			err = drain.Hand(ctx, func() (err error) {
				id, err = q.EnqueueFrom(ctx, from, all...)
				return err
			})
			if errors.Is(err, queue.ErrDuplicate) {
				return advise(fmt.Errorf("job %v: %w", id, err), "the value is still in SRC; move it with another key, or none")
			}
			return adviseCapacity(q, err)
		}, nil
	}
}
