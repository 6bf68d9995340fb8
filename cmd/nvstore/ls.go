package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/progress"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/transfer"
	"github.com/nvstore/nvstore/internal/show"
)

func init() { register(groupContainers, lsCommand) }

type listedContainer struct {
	Name userName `json:"name"`
	Kind string   `json:"kind"`
	// Length is nil if damage hides it.
	Length   *int `json:"length"`
	Capacity int  `json:"capacity,omitempty"`
}

func lsCommand() *cobra.Command {
	command := &cobra.Command{
		Use:               "ls STORE",
		Short:             "List the containers",
		Example:           "  nvstore ls jobs.nv\n  nvstore ls jobs.nv --json",
		Annotations:       onlyLooks,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(0),
	}
	asJSON := jsonFlag(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		return withStore(command, args[0], func(st *nvstore.Store) error {
			listed, err := listContainers(command, st)
			switch {
			case err != nil && !errors.Is(err, nvstore.ErrCorrupt):
				return err
			case *asJSON:
				return cmp.Or(err, show.JSON(outputOf(command), listed))
			default:
				return cmp.Or(err, printContainers(outputOf(command), listed))
			}
		})
	}
	return command
}

// listContainers returns what it can, and the first error.
func listContainers(command *cobra.Command, st *nvstore.Store) ([]listedContainer, error) {
	defer progress.Start("counting", "").Stop()
	entries, first := sessionOf(st).List()
	listed, hooks := []listedContainer{}, addCountHooks(new(cobra.Command))
	for _, entry := range entries {
		if err := command.Context().Err(); err != nil {
			return nil, err
		}
		row := listedContainer{Name: userName(entry.Name), Kind: entry.Kind}
		if transfer.Plain(entry) {
			row.Capacity = entry.Parts[0].Capacity
		}
		switch count, err := lengthOf(st, entry, hooks); {
		case err == nil:
			row.Length = &count
		case errors.Is(err, nvstore.ErrDropped), errors.Is(err, nvstore.ErrNotFound):
			continue
		case first == nil:
			first = fmt.Errorf("container %q: %w", entry.Name, err)
		}
		listed = append(listed, row)
	}
	return listed, first
}

func printContainers(out io.Writer, listed []listedContainer) error {
	table := show.NewTable(out, "NAME", "KIND", "LENGTH")
	for _, row := range listed {
		length := "?"
		if row.Length != nil {
			length = strconv.Itoa(*row.Length)
		}
		if row.Capacity > 0 {
			length += fmt.Sprintf(" of %d", row.Capacity)
		}
		table.Row(row.Name.String(), show.Text(row.Kind), length)
	}
	return table.Flush()
}
