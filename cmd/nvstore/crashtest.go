package main

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore/cmd/nvstore/internal/crashtest"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/progress"
	"github.com/nvstore/nvstore/internal/show"
)

func init() { register(groupOperate, crashtestCommand) }

const defaultCrashtestDuration = 3 * time.Second

func crashtestCommand() *cobra.Command {
	var config crashtest.Config
	command := &cobra.Command{
		Use:   "crashtest",
		Short: "Kill real worker processes at random, and audit the store",
		Long: `Runs worker processes on a new store, and stops and kills them at random, also
while they open and recover it. Each keeps a record outside the store of what it
set out to do and what it saw. The audit holds the store against those records:
no value may be lost, repeated or reordered, and no block leaked. Jobs must keep
to their groups' order and limits, their schedules and their dependencies.

Ctrl-C ends the test early, with its audit. A store that fails is kept, and the
exit status is then 4.`,
		Example: `  nvstore crashtest
  nvstore crashtest --dir /mnt/disk/trial --duration 1m
  nvstore crashtest --kills 10000 --kind deque,moves --json`,
		Args:              argumentsAsInUse,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	flags := command.Flags()
	flags.StringVar(&config.Dir, "dir", "", "an absent or empty `directory` on the disk to test (default a temporary one)")
	flags.Var(newDuration(&config.Duration), "duration", "how long to run (default 3s, or until --kills)")
	flags.IntVar(&config.Kills, "kills", 0, "stop after `N` kills")
	flags.Uint64Var(&config.Seed, "seed", 0, "seed `N` of the operations and the pauses (default random)")
	flags.StringSliceVar(&config.Workloads, "kind", nil, "test only these `kinds`: "+strings.Join(crashtest.Workloads(), ", "))
	flags.BoolVar(&config.Keep, "keep", false, "keep the store even if it passes")
	asJSON := jsonFlag(command)
	command.RunE = func(command *cobra.Command, _ []string) error {
		crashtest.Serve()
		switch {
		case flags.Changed("kills") && config.Kills < 1, flags.Changed("duration") && config.Duration == 0:
			return usagef("--kills and --duration must be above 0")
		case config.Kills == 0 && config.Duration == 0:
			config.Duration = defaultCrashtestDuration
		}
		if !flags.Changed("seed") {
			config.Seed = uint64(rand.Uint32())
		}
		return runCrashtest(command, config, *asJSON)
	}
	return command
}

func runCrashtest(command *cobra.Command, config crashtest.Config, asJSON bool) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	meter := progress.Start("testing", "kills")
	config.Command = []string{self, command.Name()}
	config.Progress = func(kills int) { meter.Set(int64(kills), int64(config.Kills)) }
	report, err := crashtest.Run(command.Context(), config)
	meter.Stop()
	switch {
	case errors.Is(err, crashtest.ErrUsage):
		return withStatus(statusUsage, err)
	case report == nil:
		return err
	case err != nil && report.Store != "":
		err = advise(err, "the store has been kept in "+show.Text(report.Store))
	}
	if errors.Is(err, crashtest.ErrViolation) {
		err = withStatus(statusDamage, err)
	}
	if asJSON {
		return errors.Join(err, show.JSON(os.Stdout, report))
	}
	return errors.Join(err, printCrashtest(os.Stdout, report))
}

func printCrashtest(out io.Writer, report *crashtest.Report) error {
	number := func(n int) string { return humanize.Comma(int64(n)) }
	table := show.NewTable(out, "KIND", "OPERATIONS", "KILLED INSIDE", "TOOK EFFECT", "NO EFFECT")
	for _, w := range report.Workloads {
		table.Row(w.Name, number(w.Operations), number(w.Interrupted), number(w.TookEffect), number(w.NoEffect))
	}
	if err := table.Flush(); err != nil {
		return err
	}
	summary := "FAIL"
	if report.Passed {
		summary = fmt.Sprintf("PASS: %s of %s found nothing lost, repeated, reordered or leaked",
			show.Count(report.Audits, "audit"), show.Count(report.Operations, "operation"))
		if report.Store != "" {
			summary += "\nThe store is in " + show.Text(report.Store)
		}
	}
	_, err := fmt.Fprintf(out, "\n%s and %s in %.1f s, seed %d\n%s inside an operation (%s took effect, %s did not), %s during open or recovery\n%s\n",
		show.Count(report.Kills, "kill"), show.Count(report.Stops, "stop"), report.Seconds, report.Seed,
		show.Count(report.Interrupted, "kill"), number(report.TookEffect), number(report.NoEffect), number(report.KillsWhileOpening), summary)
	return err
}
