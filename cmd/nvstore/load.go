package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/dump"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/progress"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/show"
)

func init() { register(groupContainers, loadCommand) }

func loadCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "load STORE [FILE]",
		Short: "Add the containers of a dump",
		Long: `Adds the containers of a dump, from FILE or standard input. They appear all at
once when the whole input has been read; if load fails or is killed, none does.
Their names must be free. It creates the store if that is absent.`,
		Example: `  nvstore load new.nv jobs.jsonl
  zcat jobs.jsonl.gz | nvstore load new.nv`,
		Args: argumentsAsInUse,
	}
	options := creating(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		in, err := openInput(command.Context(), append(args, "-")[1])
		if err != nil {
			return err
		}
		defer in.close()
		reader, err := dump.NewReader(in)
		if err != nil {
			return adviseLoad(err)
		}
		return withOptions(command, args[0], *options, func(st *nvstore.Store) error {
			loader := dump.Loader{Store: sessionOf(st)}
			loader.Meter = progress.Start("loading", "values")
			totals, err := loader.Load(command.Context(), reader)
			loader.Meter.Stop()
			if totals.Damaged > 0 {
				notef("the dump was made from a damaged store, and lacks what was in %s", show.Count(totals.Damaged, "place"))
			}
			return adviseLoad(err)
		})
	}
	return command
}

func adviseLoad(err error) error {
	if err == nil {
		return nil
	}
	err = fmt.Errorf("%w; nothing was loaded", err)
	switch {
	case errors.Is(err, nvstore.ErrExists):
		return advise(err, "drop that container first, or load into a new store")
	case errors.Is(err, catalog.ErrBusy):
		return advise(err, "wait for it, or raise --timeout")
	case errors.Is(err, dump.ErrTruncated):
		return advise(err, "dump it again or, to load just what is there, remove the lines that begin and end it")
	}
	return err
}
