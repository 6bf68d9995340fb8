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

// wayToAQueue is the advice for a container that was taken for a queue.
func wayToAQueue(entry *catalog.Entry) string {
	if !transfer.Plain(entry) || needsKey(entry) {
		return "use another name; push with --kind queue makes a queue"
	}
	return fmt.Sprintf("push makes a queue only with --kind queue, and `nvstore peek STORE %s --all -0 | nvstore push STORE %s --kind queue -0` copies these values to one",
		shell.Quote(entry.Name), shell.Quote(entry.Name+"-jobs"))
}

// onJobs completes a command of the form STORE QUEUE [ID...].
func onJobs(command *cobra.Command, act func(context.Context, *queue.Queue, []queue.ID) error) *cobra.Command {
	command.Args, command.ValidArgsFunction = argumentsAsInUse, completeNames(1)
	command.RunE = func(command *cobra.Command, args []string) error {
		ids := make([]queue.ID, len(args[2:]))
		for i, text := range args[2:] {
			var err error
			if ids[i], err = queue.ParseID(text); err != nil {
				return advise(withStatus(statusUsage, err), "`nvstore jobs STORE QUEUE` lists the ids")
			}
		}
		return withQueue(command, args, func(_ *nvstore.Store, q *queue.Queue) error { return act(command.Context(), q, ids) })
	}
	return command
}

// eachJob acts on every job that it can, and returns what went wrong with the others.
func eachJob(ctx context.Context, doing string, ids []queue.ID, act func(context.Context, queue.ID) error) (all error) {
	defer progress.Start(doing, "").Stop()
	for _, id := range ids {
		all = errors.Join(all, act(ctx, id))
	}
	switch {
	case errors.Is(all, nvstore.ErrCorrupt):
	case errors.Is(all, queue.ErrRunning):
		return advise(all, "wait for its worker, or stop it")
	case errors.Is(all, queue.ErrNotFound):
		return withStatus(statusAbsent, advise(all, "`nvstore jobs STORE QUEUE` lists the ids"))
	}
	return adviseRetry(all)
}

// allDead acts on the dead jobs, and prints how many it dealt with, even if it then failed.
func allDead(ctx context.Context, doing string, act func(context.Context) (int, error)) error {
	meter := progress.Start(doing, "")
	count, err := act(ctx)
	meter.Stop()
	_, printing := fmt.Println(count)
	return errors.Join(adviseRetry(err), printing)
}

func adviseRetry(err error) error {
	if _, full := errors.AsType[jobs.AtCapacity](err); full {
		return advise(err, "let workers finish some, and run this again")
	}
	return err
}
