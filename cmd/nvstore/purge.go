package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/queue"
)

func init() { register(groupJobs, purgeCommand) }

func purgeCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "purge STORE QUEUE",
		Short: "Remove the dead jobs, or those in other states",
		Long: `Removes the dead jobs, or those in the states given, and prints how many there
were. Running ones are stopped. Jobs that are pushed meanwhile stay.`,
		Example: `  nvstore purge jobs.nv email
  nvstore purge jobs.nv email --state ready,delayed
  nvstore purge jobs.nv email --state all`,
	}
	// Blocked comes first: a job that it waits for, if purged, would make it a dead letter.
	states := addStateFlag(command, "remove", queue.Blocked, queue.Delayed, queue.Ready, queue.Running, queue.Dead, queue.Completed, queue.Cancelled)
	return onJobs(command, func(ctx context.Context, _ *nvstore.Store, q *queue.Queue, _ []queue.ID) error {
		return eachState(ctx, "purging", states.or(queue.Dead), q.Purge)
	})
}
