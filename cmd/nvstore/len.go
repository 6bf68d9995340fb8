package main

import (
	"fmt"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
)

func init() { register(groupContainers, lenCommand) }

func lenCommand() *cobra.Command {
	command := &cobra.Command{
		Use:               "len STORE NAME",
		Short:             "Print the number of values in a container",
		Example:           `  nvstore len jobs.nv inbox`,
		Annotations:       onlyLooks,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(1),
	}
	hooks := addCountHooks(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		return withStore(command, args[0], func(st *nvstore.Store) error {
			entry, err := find(st, args[1])
			if err != nil {
				return err
			}
			if err := hooks.refuseOthers(entry.Kind); err != nil {
				return err
			}
			count, err := lengthOf(st, entry, hooks)
			if err == nil {
				_, err = fmt.Println(count)
			}
			return err
		})
	}
	return command
}

func addCountHooks(command *cobra.Command) kindHooks[countFunc] {
	return addKindHooks(command, func(c composite) func(*pflag.FlagSet) countFunc { return c.count })
}

func lengthOf(st *nvstore.Store, entry *catalog.Entry, hooks kindHooks[countFunc]) (count int, err error) {
	if counter, ok := hooks.byKind[entry.Kind]; ok {
		return counter(st, entry)
	}
	err = sessionOf(st).Run(nil, func(x *op.Client) (err error) {
		count, err = x.Len(&entry.Structures[0])
		return err
	})
	return count, err
}
