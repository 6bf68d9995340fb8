package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/queue"
)

func init() { register(groupJobs, cancelCommand) }

func cancelCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "cancel STORE QUEUE ID...",
		Short: "Cancel jobs",
		Long: `Cancels jobs that are blocked, delayed, ready or dead. With --running it also
has a running job stopped, in whichever process that is. Such a job is cancelled once
it has stopped, unless it completes first; job --wait waits for that.`,
		Example: `  nvstore cancel jobs.nv email 5f0c9a1e77d2b3c40000000000000011
  nvstore cancel jobs.nv email --running 5f0c9a1e77d2b3c40000000000000012`,
	}
	running := command.Flags().Bool("running", false, "stop the jobs that are running, too")
	return onJobs(command, func(ctx context.Context, _ *nvstore.Store, q *queue.Queue, ids []queue.ID) error {
		if *running {
			return eachJob(ctx, "cancelling", q, ids, q.Abort)
		}
		var refused string
		err := eachJob(ctx, "cancelling", q, ids, func(ctx context.Context, id queue.ID) error {
			err := q.Cancel(ctx, id)
			if errors.Is(err, queue.ErrRunning) {
				refused += " " + id.String()
			}
			return err
		})
		if refused != "" && !errors.Is(err, nvstore.ErrCorrupt) {
			return advise(err, fmt.Sprintf("`nvstore cancel STORE QUEUE --running%s` stops it", refused))
		}
		return err
	})
}
