package main

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/show"
	"github.com/nvstore/nvstore/internal/when"
	"github.com/nvstore/nvstore/queue"
)

func init() { register(groupJobs, configureCommand) }

func configureCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "configure STORE QUEUE",
		Short: "Print or change a queue's settings",
		Long: `Changes the settings that are given, and keeps the rest. Running workers obey at
once. With none, it prints them all. The defaults below are those of a new queue.`,
		Example: `  nvstore configure jobs.nv email
  nvstore configure jobs.nv email --retention 1h --rate 20/s --group-limit 3
  nvstore configure jobs.nv email --rate none
  nvstore configure jobs.nv readings --capacity 100000 --when-full drop-oldest`,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(1),
	}
	flags, capacity := pflag.NewFlagSet("settings", pflag.ContinueOnError), new(int)
	settings := addSettingsFlags(flags)
	command.Flags().AddFlagSet(flags)
	command.Flags().Var((*limit)(capacity), "capacity", "the most unfinished jobs (default none)")
	asJSON := jsonFlag(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		var now, change jobs.Settings
		err := withQueue(command, args, func(st *nvstore.Store, q *queue.Queue) error {
			return withJobs(st, q.Name(), func(x *op.Client, inner *jobs.Queue) (err error) {
				if change, err = settings.change(*inner.Settings(), given(command, "capacity", capacity)); err == nil && change != (jobs.Settings{}) {
					err = cmp.Or(inner.Configure(x, change), inner.Refresh(x))
				}
				now = *inner.Settings()
				return err
			})
		})
		if err != nil {
			return err
		}
		if change.WhenFull == jobs.DropOldest && now.Capacity == jobs.Unlimited {
			notef("--when-full has no effect until there is a --capacity")
		}
		if change == (jobs.Settings{}) || *asJSON {
			return printReport(command, *asJSON, reportSettings(now))
		}
		return nil
	}
	return command
}

// settingsReport has each setting as its flag takes it, and nil for none.
type settingsReport struct {
	Capacity    *int    `json:"capacity"`
	WhenFull    string  `json:"whenFull"`
	MaxAttempts *int    `json:"maxAttempts"`
	Lease       *string `json:"lease"`
	Backoff     *string `json:"backoff"`
	MaxBackoff  *string `json:"maxBackoff"`
	KeyWindow   *string `json:"keyWindow"`
	MaxAge      *string `json:"maxAge"`
	Retention   *string `json:"retention"`
	MaxRetained *int    `json:"maxRetained"`
	GroupLimit  *int    `json:"groupLimit"`
	Rate        *string `json:"rate"`
	Burst       *int    `json:"burst"`
	GroupRate   *string `json:"groupRate"`
	GroupBurst  *int    `json:"groupBurst"`
}

func ifSet[T any](set bool, value T) *T {
	if set {
		return &value
	}
	return nil
}

func reportSettings(s jobs.Settings) *settingsReport {
	number := func(n int) *int { return ifSet(n > 0, n) }
	length := func(d time.Duration) *string { return ifSet(d > 0, when.Length(d)) }
	pace := func(r jobs.Rate) *string { return ifSet(r.Count > 0, (*rate)(&r).String()) }
	return &settingsReport{
		Capacity: number(s.Capacity), WhenFull: s.WhenFull.String(), MaxAttempts: number(s.MaxAttempts),
		Lease: length(s.Lease), Backoff: length(s.Backoff), MaxBackoff: length(s.MaxBackoff), KeyWindow: length(s.KeyWindow),
		MaxAge: length(s.MaxAge), Retention: length(s.Retention), MaxRetained: number(s.MaxRetained), GroupLimit: number(cmp.Or(s.GroupLimit, 1)),
		Rate: pace(s.Rate), Burst: number(s.Rate.Burst), GroupRate: pace(s.GroupRate), GroupBurst: number(s.GroupRate.Burst),
	}
}

func orNone[T any](value *T) string {
	if value == nil {
		return none
	}
	return fmt.Sprint(*value)
}

func (r *settingsReport) print(out *strings.Builder) {
	table := show.NewTable(out, "SETTING", "VALUE")
	table.Row("capacity", orNone(r.Capacity))
	table.Row("when-full", r.WhenFull)
	table.Row("max-attempts", orNone(r.MaxAttempts))
	table.Row("lease", orNone(r.Lease))
	table.Row("backoff", orNone(r.Backoff))
	table.Row("max-backoff", orNone(r.MaxBackoff))
	table.Row("key-window", orNone(r.KeyWindow))
	table.Row("max-age", orNone(r.MaxAge))
	table.Row("retention", orNone(r.Retention))
	table.Row("max-retained", orNone(r.MaxRetained))
	table.Row("group-limit", orNone(r.GroupLimit))
	if table.Row("rate", orNone(r.Rate)); r.Burst != nil {
		table.Row("burst", orNone(r.Burst))
	}
	if table.Row("group-rate", orNone(r.GroupRate)); r.GroupBurst != nil {
		table.Row("group-burst", orNone(r.GroupBurst))
	}
	_ = table.Flush() // into memory
}
