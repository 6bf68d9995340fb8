package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/queue"
)

func init() {
	register(groupJobs, switchCommand("pause", "Stop a queue's deliveries; running jobs run on", (*queue.Queue).Pause))
	register(groupJobs, switchCommand("resume", "Start a paused queue's deliveries again", (*queue.Queue).Resume))
}

func switchCommand(verb, short string, flip func(*queue.Queue) error) func() *cobra.Command {
	return func() *cobra.Command {
		return onJobs(&cobra.Command{
			Use:     verb + " STORE QUEUE",
			Short:   short,
			Example: "  nvstore " + verb + " jobs.nv email",
		}, func(_ context.Context, _ *nvstore.Store, q *queue.Queue, _ []queue.ID) error { return flip(q) })
	}
}
