package main

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/shell"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/transfer"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
)

// given returns a flag's variable if the flag was given, and otherwise nil.
func given[T any](command *cobra.Command, flag string, value *T) *T {
	if command.Flags().Changed(flag) {
		return value
	}
	return nil
}

func sideIf(back bool) op.Side {
	if back {
		return op.Back
	}
	return op.Front
}

// checkNames refuses names before a store is created for them.
func checkNames(names ...string) error {
	for _, name := range names {
		if err := backup.CheckName(name); err != nil {
			return err
		}
	}
	return nil
}

// unsupported is the error of a command that does not apply to a container.
func unsupported(command *cobra.Command, entry *catalog.Entry, wayOut string) error {
	if c, ok := composites[entry.Kind]; ok {
		wayOut = c.wayOut(shell.Quote(entry.Name))
	}
	return advise(fmt.Errorf("%s does not apply to %q, which is a %s", command.Name(), entry.Name, entry.Kind), wayOut)
}

// endAt returns a place in a container, if the container has ends.
func endAt(command *cobra.Command, entry *catalog.Entry, place transfer.Place) (op.End, error) {
	if !transfer.Plain(entry) {
		return op.End{}, unsupported(command, entry, "see `nvstore --help`")
	}
	return place.End(entry), nil
}

func hasKeys(entry *catalog.Entry) bool { return transfer.FormOf(entry).Addressed() }

func hasPriorities(entry *catalog.Entry) bool { return transfer.FormOf(entry) == transfer.PriorityKey }

// needsKey reports whether a value cannot go into a container without a key.
func needsKey(entry *catalog.Entry) bool { return transfer.FormOf(entry) == transfer.ValueKey }

// refuseUnheeded fails if a place has a key or a priority that none of some containers would heed.
func refuseUnheeded(place transfer.Place, entries ...*catalog.Entry) error {
	last := entries[len(entries)-1]
	if place.Key != nil && !slices.ContainsFunc(entries, hasKeys) {
		return usagef("%q is a %s, which has no keys", last.Name, last.Kind)
	}
	if place.Priority != nil && !slices.ContainsFunc(entries, hasPriorities) {
		return usagef("%q is a %s, which has no priorities", last.Name, last.Kind)
	}
	return nil
}
