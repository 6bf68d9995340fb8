package main

import (
	"bufio"
	"cmp"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/lines"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/transfer"
	"github.com/nvstore/nvstore/internal/catalog"
)

func init() { register(groupData, peekCommand) }

func peekCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "peek STORE NAME",
		Short: "Print values without removing them",
		Long: `Prints what pop would, and removes nothing. Of a queue it prints the bodies of the
ready jobs, in the order of delivery. The status is 3 if there was none, except with --all.`,
		Example: `  nvstore peek jobs.nv inbox
  nvstore peek jobs.nv inbox -n 10 --back`,
		Annotations:       onlyLooks,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(1),
	}
	f := addDrainFlags(command, "print", "print the value at this key")
	command.Flags().Lookup("wait").Usage = "wait this long for a first value"
	format := formatFlags(command, "print one value as it is, with no newline")
	command.RunE = func(command *cobra.Command, args []string) error {
		if format() == lines.Raw && (f.all || f.count > 1) {
			return errRawMany
		}
		f.anyKind = true
		return f.with(command, args[0], args[1], func(st *nvstore.Store, source *catalog.Entry, drain *transfer.Drain) error {
			if err := refuseUnheeded(f.place(command), source); err != nil {
				return err
			}
			out := bufio.NewWriter(outputOf(command))
			emit := func(value []byte) error {
				_, _ = out.Write(value) // the next write repeats any error
				_, err := out.WriteString(format().Terminator())
				return err
			}
			kind, isComposite := composites[source.Kind]
			switch {
			case !isComposite:
				return cmp.Or(drain.Peek(command.Context(), emit), out.Flush())
			case f.back:
				return usagef("--back does not apply to a %s", source.Kind)
			}
			return cmp.Or(kind.peek(command.Context(), st, source, drain, emit), out.Flush())
		})
	}
	return command
}
