package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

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
A DST that is absent is created as a deque, or the --kind given.

A value keeps its key, or its priority, where both containers have such a thing.

A queue can be the only DST. Each value becomes a job, with just the key and the
priority that --to-key and --priority give. A flag that only jobs have implies --kind queue.`,
		Example: `  nvstore move jobs.nv inbox working
  nvstore move jobs.nv inbox archive audit --all
  nvstore move jobs.nv inbox by-id --key order-17
  nvstore move jobs.nv by-id by-id --key order-17 --to-key order-18
  nvstore move jobs.nv inbox urgent --priority 1
  nvstore move jobs.nv inbox email --all --kind queue`,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(64),
	}
	f := addDrainFlags(command, "take", "the key in each container that has keys")
	f.client = addClientFlag(command, "run as the client of this `ID`")
	front := command.Flags().Bool("front", false, "give to the front")
	toKey := command.Flags().String("to-key", "", "the key in each DST, if it differs from --key")
	priority := command.Flags().Int64("priority", 0, "the priority in each DST that has priorities")
	kind := addKindFlag(command, "the `KIND` to create, or that each DST must be (default deque)")
	hooks := addKindHooks(command, func(c composite) func(*pflag.FlagSet) moveFunc { return c.move })
	command.RunE = func(command *cobra.Command, args []string) error {
		return f.with(command, args[0], args[1], func(st *nvstore.Store, source *catalog.Entry, drain *transfer.Drain) error {
			place := transfer.Place{Side: sideIf(!*front), Key: given(command, "to-key", toKey), Priority: given(command, "priority", priority)}
			targets, err := findTargets(st, args[2:], *kind, hooks)
			if err != nil {
				return err
			}
			if at := slices.IndexFunc(targets, func(e *catalog.Entry) bool { return hooks.byKind[e.Kind] != nil }); at >= 0 {
				if len(targets) > 1 || *front {
					return usagef("%q is a %s, so it must be the only DST, and has no --front", targets[at].Name, targets[at].Kind)
				}
				if err := refuseUnheeded(f.place(command), source); err != nil {
					return err
				}
				return moveInto(command, st, targets, hooks.byKind[targets[at].Kind], place, drain)
			}
			if err := cmp.Or(refuseUnheeded(place, targets...), refuseUnheeded(f.place(command), append([]*catalog.Entry{source}, targets...)...)); err != nil {
				return err
			}
			if err := createAbsent(st, targets); err != nil {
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

// findTargets only describes those that are absent, since the flags may yet make no sense. The kind may be "".
func findTargets(st *nvstore.Store, names []string, kind string, hooks kindHooks[moveFunc]) ([]*catalog.Entry, error) {
	targets := make([]*catalog.Entry, len(names))
	for i, name := range names {
		target, err := sessionOf(st).Find(name)
		if errors.Is(err, nvstore.ErrNotFound) {
			target = new(catalog.Entry)
			if target.Spec, err = defaultSpec(name, cmp.Or(kind, hooks.implied(), "deque")); err != nil && slices.Contains(kindNames(), kind) {
				err = advise(err, "`nvstore create` makes it")
			}
		}
		if err == nil {
			err = cmp.Or(requireKind(target, cmp.Or(kind, target.Kind)), hooks.refuseOthers(target.Kind))
		}
		if targets[i] = target; err != nil {
			return nil, err
		}
	}
	return targets, nil
}

func createAbsent(st *nvstore.Store, targets []*catalog.Entry) (err error) {
	for i := 0; i < len(targets) && err == nil; i++ {
		if targets[i].Structures == nil {
			targets[i], err = findOrCreate(st, targets[i].Spec)
		}
	}
	return err
}

// moveInto is a move whose one target is a composite.
func moveInto(command *cobra.Command, st *nvstore.Store, target []*catalog.Entry, prepare moveFunc, place transfer.Place, drain *transfer.Drain) error {
	receive, err := prepare(command.Context(), place)
	if err != nil {
		return err
	}
	if err := createAbsent(st, target); err != nil {
		return err
	}
	drain.Meter = progress.Start("moving", "values")
	return receive(st, target[0], drain)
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
