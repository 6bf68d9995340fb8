package main

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/transfer"
	"github.com/nvstore/nvstore/internal/catalog"
	recovery "github.com/nvstore/nvstore/recover"
)

func init() { register(groupContainers, createCommand) }

func kindNames() []string {
	return append(transfer.KindNames(recovery.Kinds()), slices.Sorted(maps.Keys(composites))...)
}

func createCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "create STORE NAME --kind KIND",
		Short: "Make a container",
		Long: `Makes a container, and the store if that is absent. A flag that only queues have
makes a queue. With --max-disk or --max-size and no NAME, it only sets that cap.

Kinds: ` + strings.Join(kindNames(), " "),
		Example: `  nvstore create jobs.nv urgent --kind priority
  nvstore create jobs.nv recent --kind ring --capacity 1000
  nvstore create jobs.nv email --kind queue --max-attempts 5 --lease 1m
  nvstore create jobs.nv api-calls --rate 20/s --retention 1h --if-absent
  nvstore create jobs.nv --max-disk 10GiB`,
		Args: func(command *cobra.Command, args []string) error {
			if len(args) == 1 && onlySetsCap(command) {
				return nil
			}
			return argumentsAsInUse(command, args)
		},
		ValidArgsFunction: completeNames(0),
	}
	kind := addKindFlag(command, "the `KIND` of container")
	capacity := new(int)
	command.Flags().Var((*limit)(capacity), "capacity", "the values that a ring holds, the number of cells, or the most unfinished jobs in a queue")
	ifAbsent := command.Flags().Bool("if-absent", false, "if there is a container of this name and kind, only warn if its settings differ")
	options := creating(command)
	hooks := addKindHooks(command, createHook)
	command.RunE = func(command *cobra.Command, args []string) error {
		if len(args) == 1 {
			return withOptions(command, args[0], *options, func(*nvstore.Store) error { return nil })
		}
		spec, err := specOf(args[1], cmp.Or(*kind, hooks.implied()), given(command, "capacity", capacity), hooks)
		if err != nil {
			return err
		}
		return withOptions(command, args[0], *options, func(st *nvstore.Store) error {
			if *ifAbsent {
				entry, err := findOrCreate(st, spec)
				if err != nil {
					return err
				}
				if err := requireKind(entry, spec.Kind); err != nil {
					return err
				}
				return warnOfDifferences(st, args, entry, given(command, "capacity", capacity), hooks)
			}
			_, err := createContainer(st, spec)
			if errors.Is(err, nvstore.ErrExists) {
				return advise(err, "use another name, or --if-absent; configure changes a queue's settings")
			}
			return err
		})
	}
	return command
}

func warnOfDifferences(st *nvstore.Store, args []string, entry *catalog.Entry, capacity *int, hooks kindHooks[creator]) (err error) {
	if kind, ok := hooks.byKind[entry.Kind]; ok {
		err = kind.compare(st, entry.Name, capacity)
	} else if has := entry.Parts[0].Capacity; capacity != nil && *capacity != has {
		err = advise(fmt.Errorf("%w: its capacity is %d, not %d", nvstore.ErrSettings, has, *capacity), "only a new "+entry.Kind+" can have another")
	}
	if differs, ok := errors.AsType[advised](err); ok && errors.Is(err, nvstore.ErrSettings) {
		notef("warning: %q was left as it is: %v; %s", entry.Name, err, withArguments(differs.wayOut, args))
		return nil
	}
	return err
}

// onlySetsCap reports whether --max-size or --max-disk was given, and no flag that is about a container.
func onlySetsCap(command *cobra.Command) bool {
	only := command.Flags().Changed("max-size") || command.Flags().Changed("max-disk")
	command.Flags().Visit(func(flag *pflag.Flag) {
		only = only && slices.Contains([]string{"max-size", "max-disk", "mode", "timeout"}, flag.Name)
	})
	return only
}

// addKindFlag adds --kind.
func addKindFlag(command *cobra.Command, usage string) *string {
	kind := command.Flags().String("kind", "", usage)
	_ = command.RegisterFlagCompletionFunc("kind", cobra.FixedCompletions(kindNames(), cobra.ShellCompDirectiveNoFileComp)) // the flag exists
	return kind
}

// defaultSpec describes a container that is given no settings.
func defaultSpec(name, kind string) (catalog.Spec, error) {
	return specOf(name, kind, nil, addKindHooks(new(cobra.Command), createHook))
}

func createHook(c composite) func(*pflag.FlagSet) creator { return c.create }

func specOf(name, kind string, capacity *int, hooks kindHooks[creator]) (catalog.Spec, error) {
	if !slices.Contains(kindNames(), kind) {
		refusal := usagef("there is no kind %q", kind)
		if kind == "" {
			refusal = usagef("create needs --kind")
		}
		return catalog.Spec{}, advise(refusal, "the kinds are "+strings.Join(kindNames(), ", "))
	}
	if err := errors.Join(checkNames(name), hooks.refuseOthers(kind)); err != nil {
		return catalog.Spec{}, err
	}
	if c, ok := hooks.byKind[kind]; ok {
		return c.spec(name, capacity)
	}
	plain := recovery.Kinds().ByName(kind)
	if sized := plain != nil && transfer.Sized(plain); sized && (capacity == nil || *capacity < 1) {
		return catalog.Spec{}, usagef("a %s needs a --capacity of at least 1", kind)
	} else if sized {
		return catalog.Plain(name, plain, *capacity), nil
	} else if capacity != nil {
		return catalog.Spec{}, usagef("a %s has no --capacity", kind)
	}
	return catalog.Plain(name, plain, 0), nil
}
