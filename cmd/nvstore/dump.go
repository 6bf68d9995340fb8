package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/dump"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/progress"
	"github.com/nvstore/nvstore/internal/show"
	"github.com/nvstore/nvstore/pmem"
)

func init() { register(groupContainers, dumpCommand) }

// maxDamageLines keeps a terminal readable when a zeroed range has hit thousands of values.
const maxDamageLines = 20

// moreThanAPagerTakes is a number of values. Until then, progress could be drawn over a pager's screen.
const moreThanAPagerTakes = 100_000

func dumpCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "dump STORE [NAME...]",
		Short: "Print containers as JSON Lines",
		Long: `Prints one instant of the named containers, or of all, as JSON Lines that load
reads. It changes nothing, and other processes carry on meanwhile.

Damaged values are reported and left out, and the status is then 4.`,
		Example: `  nvstore dump jobs.nv > jobs.jsonl
  nvstore dump jobs.nv inbox | jq -r '.value // empty'
  nvstore dump old.nv | nvstore load new.nv`,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(64),
		RunE: func(command *cobra.Command, args []string) error {
			writer, reported := dump.Writer{Names: args[1:]}, 0
			if isPipe(os.Stdout) {
				writer.Meter = progress.StartFrom(moreThanAPagerTakes, "dumping", "values")
			} else if !progress.IsTerminal(os.Stdout) {
				writer.Meter = progress.Start("dumping", "values")
			}
			defer writer.Meter.Stop()
			writer.Damaged = func(err error) {
				if reported++; reported <= maxDamageLines {
					writer.Meter.Stop()
					notef("%v", err)
				}
			}
			return withPrivate(command, args[0], func(heap *pmem.Heap) error {
				totals, err := writer.Write(command.Context(), heap, outputOf(command))
				switch {
				case totals.Damaged > 0 && (err == nil || readerLeft(err) || errors.Is(err, nvstore.ErrNotFound)):
					err = fmt.Errorf("%w in %s, which the dump leaves out", nvstore.ErrCorrupt, show.Count(totals.Damaged, "place"))
					return advise(err, "`nvstore repair STORE DEST` may save more")
				case errors.Is(err, nvstore.ErrNotFound):
					return advise(err, "`nvstore ls STORE` lists the containers")
				}
				return err
			})
		},
	}
}
