package main

import (
	"errors"
	"os"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/lines"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/progress"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/transfer"
	"github.com/nvstore/nvstore/internal/catalog"
)

func init() { register(groupData, popCommand) }

var errRawMany = usagef("--raw would run the values together, so it is for one; use -0 for more")

func popCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "pop STORE NAME",
		Short: "Print and remove values",
		Long: `Prints and removes one value, or more with -n or --all. The status is 3 if there
was none, except with --all.

With --client and --to it appends to a file instead. Run the same command again
after a kill or a power cut, and each value reaches the file exactly once.`,
		Example: `  nvstore pop jobs.nv inbox
  nvstore pop jobs.nv inbox -n 10 --wait 5s
  nvstore pop jobs.nv inbox --all --client exporter --to out.txt
  nvstore pop jobs.nv photos --raw > cat.jpg`,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(1),
	}
	f := addDrainFlags(command, "take", "take the value at this key")
	f.client = addClientFlag(command, "run as the client of this `ID`")
	format := formatFlags(command, "print one value as it is, with no newline")
	to := command.Flags().String("to", "", "append to this `FILE`, exactly once; needs --client")
	command.RunE = func(command *cobra.Command, args []string) error {
		toFile := command.Flags().Changed("to")
		if toFile && (!f.client.given() || *to == "") {
			return usagef("--to needs a file and --client, the name to resume under after a crash")
		}
		if format() == lines.Raw && (f.all || f.count > 1) {
			return errRawMany
		}
		return f.with(command, args[0], args[1], func(_ *nvstore.Store, source *catalog.Entry, drain *transfer.Drain) error {
			if err := refuseUnheeded(f.place(command), source); err != nil {
				return err
			}
			if toFile || !progress.IsTerminal(os.Stdout) && !isPipe(os.Stdout) {
				drain.Meter = progress.Start("popping", "values")
			}
			if toFile {
				return adviseAppend(drain.Append(command.Context(), *to, format()))
			}
			return drain.Print(command.Context(), os.Stdout, format())
		})
	}
	return command
}

// isPipe reports whether output goes to another program, which may be writing to the terminal.
func isPipe(f *os.File) bool {
	info, err := f.Stat()
	return err == nil && info.Mode()&os.ModeNamedPipe != 0
}

func adviseAppend(err error) error {
	if _, staged := errors.AsType[*transfer.StageError](err); !staged {
		return err
	}
	if errors.Is(err, transfer.ErrOtherFile) || errors.Is(err, nvstore.ErrCorrupt) {
		return advise(err, "put the file back as it was, or pop that container to see what the file may lack")
	}
	return advise(err, "mend the cause and run the same command again")
}
