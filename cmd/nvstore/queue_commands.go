package main

// This file is what the commands on a queue's jobs share.

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/progress"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/shell"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/transfer"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/queue"
)

// withQueue is withStore for a command whose first two arguments are a store and a queue in it.
func withQueue(command *cobra.Command, args []string, use func(*nvstore.Store, *queue.Queue) error) error {
	return withStore(command, args[0], onQueue(args[1], use))
}

// onQueue turns the use of a queue that must exist into the use of its store.
func onQueue(name string, use func(*nvstore.Store, *queue.Queue) error) func(*nvstore.Store) error {
	return func(st *nvstore.Store) error {
		if _, err := sessionOf(st).Find(name); errors.Is(err, nvstore.ErrNotFound) {
			return advise(err, fmt.Sprintf("`nvstore ls STORE` lists the containers, and `nvstore create STORE %s --kind queue` makes this one", shell.Quote(name)))
		}
		q, err := openQueue(st, name)
		if err != nil {
			return err
		}
		return use(st, q)
	}
}

// openQueue creates the queue if it is absent.
func openQueue(st *nvstore.Store, name string) (*queue.Queue, error) {
	spec, err := defaultSpec(name, jobs.Kind)
	if err != nil {
		return nil, err
	}
	entry, err := findOrCreate(st, spec)
	if err != nil {
		return nil, err
	}
	if err := requireKind(entry, jobs.Kind); err != nil {
		return nil, advise(err, wayToAQueue(entry))
	}
	return queue.Open(st, name, nil)
}

// withJobs runs what package queue does not export.
func withJobs(st *nvstore.Store, name string, use func(*op.Client, *jobs.Queue) error) error {
	entry, err := find(st, name)
	if err != nil {
		return err
	}
	return sessionOf(st).Run(nil, func(x *op.Client) error {
		q, err := jobs.Open(x, entry, jobs.System{})
		if err != nil {
			return err
		}
		return use(x, q)
	})
}

// wayToAQueue is the advice for a container that was taken for a queue.
func wayToAQueue(entry *catalog.Entry) string {
	if _, takes := entry.Parts[0].Kind.(op.Source); !takes || !transfer.Plain(entry) || needsKey(entry) {
		return "use another name; push with --kind queue makes a queue"
	}
	return fmt.Sprintf("push makes a queue only with --kind queue, and `nvstore move STORE %s %s --all --kind queue` carries these values into one",
		shell.Quote(entry.Name), shell.Quote(entry.Name+"-jobs"))
}

const wayToIDs = "`nvstore jobs STORE QUEUE` lists the ids"

func parseID(text string) (queue.ID, error) {
	id, err := queue.ParseID(text)
	if err != nil {
		return id, advise(withStatus(statusUsage, err), wayToIDs)
	}
	return id, nil
}

// unknownJob gives a queue.ErrNotFound its status and its advice.
func unknownJob(q *queue.Queue, err error) error {
	wayOut := wayToIDs
	if q.Options().Retention == 0 {
		wayOut += ", and `nvstore configure STORE QUEUE --retention 1h` keeps jobs that finish from now on"
	}
	return withStatus(statusAbsent, advise(err, wayOut))
}

// onJobs completes a command of the form STORE QUEUE [ID...].
func onJobs(command *cobra.Command, act func(context.Context, *nvstore.Store, *queue.Queue, []queue.ID) error) *cobra.Command {
	command.Args, command.ValidArgsFunction = argumentsAsInUse, completeNames(1)
	command.RunE = func(command *cobra.Command, args []string) (err error) {
		ids := make([]queue.ID, len(args[2:]))
		for i, text := range args[2:] {
			if ids[i], err = parseID(text); err != nil {
				return err
			}
		}
		return withQueue(command, args, func(st *nvstore.Store, q *queue.Queue) error { return act(command.Context(), st, q, ids) })
	}
	return command
}

// eachJob acts on every job that it can, and returns what went wrong with the others.
func eachJob(ctx context.Context, doing string, q *queue.Queue, ids []queue.ID, act func(context.Context, queue.ID) error) (all error) {
	defer progress.Start(doing, "").Stop()
	for _, id := range ids {
		err := act(ctx, id)
		if errors.Is(err, queue.ErrNotFound) {
			if kept, unknown := q.Get(id); unknown == nil {
				err = withStatus(statusAbsent, fmt.Errorf("job %v is already %v", id, kept.State))
			}
		}
		all = errors.Join(all, err)
	}
	switch {
	case errors.Is(all, nvstore.ErrCorrupt):
	case errors.Is(all, queue.ErrRunning):
		return withStatus(statusFailed, advise(all, "wait for its worker"))
	case errors.Is(all, queue.ErrNotFound):
		return withStatus(statusAbsent, advise(all, wayToIDs))
	}
	return adviseCapacity(q, all)
}

// eachState acts on the jobs in some states, and prints how many it dealt with, even if it then failed.
func eachState(ctx context.Context, doing string, states []queue.State, act func(context.Context, queue.State) (int, error)) (err error) {
	meter, total := progress.Start(doing, ""), 0
	for i := 0; i < len(states) && err == nil; i++ {
		var count int
		count, err = act(ctx, states[i])
		total += count
	}
	meter.Stop()
	_, printing := fmt.Println(total)
	return errors.Join(err, printing)
}

func adviseCapacity(q *queue.Queue, err error) error {
	if _, full := errors.AsType[jobs.AtCapacity](err); full {
		return advise(err, "let workers finish some and run this again, or "+raiseCapacity(q))
	}
	return err
}
