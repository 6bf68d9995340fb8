package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/queue"
)

func init() { register(groupJobs, retryCommand) }

func retryCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "retry STORE QUEUE [ID...]",
		Short: "Make dead jobs ready again, or others ready now",
		Long: `Makes every dead job ready, with all its attempts, and prints how many there
were. With ids or --state it does so for those jobs, which may also be delayed or
blocked ones. A job that has finished cannot be retried, but can be pushed again.`,
		Example: `  nvstore retry jobs.nv email
  nvstore retry jobs.nv email 5f0c9a1e77d2b3c40000000000000011
  nvstore retry jobs.nv email --state delayed
  nvstore jobs jobs.nv email --state cancelled --json | nvstore push jobs.nv email --jsonl`,
	}
	states := addStateFlag(command, "retry", queue.Dead, queue.Delayed, queue.Blocked)
	return onJobs(command, func(ctx context.Context, st *nvstore.Store, q *queue.Queue, ids []queue.ID) error {
		if len(ids) > 0 && states.chosen != nil {
			return usagef("give either ids or --state")
		} else if len(ids) > 0 {
			return eachJob(ctx, "retrying", q, ids, q.Retry)
		}
		return adviseCapacity(q, eachState(ctx, "retrying", states.or(queue.Dead), func(ctx context.Context, state queue.State) (count int, err error) {
			err = withJobs(st, q.Name(), func(x *op.Client, inner *jobs.Queue) (err error) {
				if err = inner.Upkeep(x); err == nil {
					count, err = inner.RetryAll(ctx, x, jobs.State(state))
				}
				return err
			})
			return count, err
		}))
	})
}
