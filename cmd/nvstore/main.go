// Nvstore works with crash-recoverable container stores from the shell.
//
// Each subcommand has a file here that holds its flags and its printing, and
// that calls register; pop.go is a short one to read first. The manual is docs/cli.md.
//
// They share open.go, which opens stores and creates containers; flags.go, the types of flag;
// exit.go, which turns an error into one line, advice and a status; and signals.go. The data
// commands work on any kind: composite.go is how they reach the job queue, in queue_kind.go.
// Work that is more than flags and printing is in the packages under internal.
package main

import (
	"context"
	"fmt"
	"os"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// group is a heading in the list of commands.
type group string

const (
	groupData       group = "Values:"
	groupContainers group = "Containers and copies:"
	groupJobs       group = "Jobs:"
	groupOperate    group = "Inspection and recovery:"
)

var commands = map[group][]func() *cobra.Command{}

// register adds a subcommand. Call it from an init function. The command's
// context ends at Ctrl-C, and the error from its RunE picks the exit status.
func register(g group, build func() *cobra.Command) { commands[g] = append(commands[g], build) }

func main() {
	ctx, end := untilSignal(context.Background())
	command, err := newRoot().ExecuteContextC(ctx)
	end(conclude(ctx, command, err))
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "nvstore COMMAND STORE ...",
		Short: "Queues and containers in a directory, shared by processes that may be killed",
		Long: `nvstore keeps queues and containers in a directory, with no server. Any number
of processes share it, and any of them can be killed at any moment.

Exit status: 0 done, 1 failed, 2 bad usage, 3 empty or key not found, 4 damage found.`,
		Example: `  nvstore push jobs.nv inbox first second
  nvstore pop jobs.nv inbox
  nvstore push jobs.nv inbox --client importer --from big.txt
  nvstore ls jobs.nv`,
		Version:                    version(),
		SilenceErrors:              true,
		SilenceUsage:               true,
		DisableFlagsInUseLine:      true,
		SuggestionsMinimumDistance: 2,
		Args:                       cobra.ArbitraryArgs,
		PersistentPreRun:           applyTimeout,
		RunE:                       unknownCommand,
	}
	root.SetVersionTemplate("nvstore {{.Version}}\n")
	root.PersistentFlags().Var(newDuration(&timeout), "timeout", "how long to wait for a process that has stalled while opening or syncing the store")
	for _, g := range []group{groupData, groupContainers, groupJobs, groupOperate} {
		if len(commands[g]) > 0 {
			root.AddGroup(&cobra.Group{ID: string(g), Title: string(g)})
		}
		for _, build := range commands[g] {
			command := build()
			command.GroupID = string(g)
			root.AddCommand(command)
		}
	}
	markRunErrors(root)
	return root
}

func unknownCommand(root *cobra.Command, args []string) error {
	if len(args) == 0 {
		root.SetOut(os.Stderr)
		_ = root.Help() // the status says enough if this fails
		return silently(statusUsage)
	}
	if near := root.SuggestionsFor(args[0]); len(near) > 0 {
		return advise(usagef("unknown command %q", args[0]), fmt.Sprintf("did you mean %q?", near[0]))
	}
	return usagef("unknown command %q", args[0])
}

// release is set by the linker, for builds that carry no module version.
var release string

func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && release == "" && info.Main.Version != "" {
		return info.Main.Version
	} else if release == "" {
		return "(devel)"
	}
	return release
}
