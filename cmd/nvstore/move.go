package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/progress"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/transfer"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
)

func init() { register(groupData, moveCommand) }

func moveCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "move STORE SRC DST...",
		Short: "Move values between containers, each in one atomic step",
		Long: `Takes a value from SRC and gives it to each DST, so that at no instant, and after
no crash, is it in both places or in neither. If a DST refuses, nothing changes.
A DST that is absent is created as a deque.

A value keeps its key, or its priority, where both containers have such a thing.`,
		Example: `  nvstore move jobs.nv inbox working
  nvstore move jobs.nv inbox archive audit --all
  nvstore move jobs.nv inbox by-id --key order-17
  nvstore move jobs.nv by-id by-id --key order-17 --to-key order-18
  nvstore move jobs.nv inbox urgent --priority 1`,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(64),
	}
	f := addDrainFlags(command, "take", "the key in each container that has keys")
	f.client = addClientFlag(command, "run as the client of this `ID`")
	front := command.Flags().Bool("front", false, "give to the front")
	toKey := command.Flags().String("to-key", "", "the key in each DST, if it differs from --key")
	priority := command.Flags().Int64("priority", 0, "the priority in each DST that has priorities")
	command.RunE = func(command *cobra.Command, args []string) error {
		return f.with(command, args[0], args[1], func(st *nvstore.Store, source *catalog.Entry, drain *transfer.Drain) error {
			place := transfer.Place{Side: sideIf(!*front), Key: given(command, "to-key", toKey), Priority: given(command, "priority", priority)}
			targets, err := findTargets(st, source, args[2:], f.place(command), place)
			if err != nil {
				return err
			}
			if place.Key == nil {
				place.Key = f.place(command).Key
			}
			ends := make([]op.End, len(targets))
			for i, target := range targets {
				if f.all && target.ID() == source.ID() {
					return usagef("--all would never end, since %q is both SRC and DST", source.Name)
				}
				if ends[i], err = moveTarget(command, source, target, place); err != nil {
					return err
				}
			}
			drain.Meter = progress.Start("moving", "values")
			if err = drain.Move(command.Context(), ends); errors.Is(err, nvstore.ErrExists) {
				return advise(fmt.Errorf("a DST refused the value, whose key %w", err), "`nvstore del` that key, or name another with --to-key")
			}
			if errors.Is(err, nvstore.ErrFull) && slices.ContainsFunc(targets, func(e *catalog.Entry) bool { return e.Parts[0].Capacity > 0 }) {
				return advise(err, "take values out of that DST")
			}
			return err
		})
	}
	return command
}

// findTargets creates the absent ones only once the flags are known to make sense.
func findTargets(st *nvstore.Store, source *catalog.Entry, names []string, from, to transfer.Place) ([]*catalog.Entry, error) {
	targets := make([]*catalog.Entry, len(names))
	for i, name := range names {
		var err error
		if targets[i], err = sessionOf(st).Find(name); errors.Is(err, nvstore.ErrNotFound) {
			targets[i] = &catalog.Entry{Spec: plainSpec(name, op.DequeCode)}
		} else if err != nil {
			return nil, err
		}
	}
	if err := refuseUnheeded(to, targets...); err != nil {
		return nil, err
	}
	if err := refuseUnheeded(from, append([]*catalog.Entry{source}, targets...)...); err != nil {
		return nil, err
	}
	for i, target := range targets {
		if target.Structures == nil {
			var err error
			if targets[i], err = findOrCreate(st, target.Spec); err != nil {
				return nil, err
			}
		}
	}
	return targets, nil
}

func moveTarget(command *cobra.Command, source, target *catalog.Entry, place transfer.Place) (op.End, error) {
	from, to := transfer.FormOf(source), transfer.FormOf(target)
	if to.Members() {
		place.Key = nil // it would become the member, and the value would be lost
	}
	end, err := endAt(command, target, place)
	end.KeepKey = end.Key == nil && (to == transfer.PriorityKey && from == to || needsKey(target) && from.Addressed())
	if needsKey(target) && end.Key == nil && !end.KeepKey {
		return end, usagef("%q is a %s, so a value needs --key", target.Name, target.Kind)
	}
	return end, err
}
