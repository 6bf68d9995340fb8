package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/lines"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/transfer"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/show"
)

func init() {
	register(groupData, putCommand)
	register(groupData, getCommand)
	register(groupData, delCommand)
}

func putCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "put STORE NAME KEY [VALUE]",
		Short: "Set a key's value",
		Long: `Sets a key's value, to VALUE or else to the exact bytes of --from FILE or of
standard input. It creates the store, and a map, if they are absent.

In a set it adds KEY as a member, and takes no value. In a multiset, VALUE is the
member's count. In cells, KEY is an index and VALUE a number.`,
		Example: `  nvstore put jobs.nv settings colour blue
  nvstore put jobs.nv photos cat --from cat.jpg
  nvstore put jobs.nv leaders eu host-3 --if-absent`,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(1),
	}
	from := command.Flags().String("from", "-", "read the value from this `FILE`; - is standard input")
	ifAbsent := command.Flags().Bool("if-absent", false, "fail if the key is present")
	options := creating(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		if err := errors.Join(checkNames(args[1]), op.CheckKey([]byte(args[2]))); err != nil {
			return err
		}
		values, fromGiven := transfer.Arguments(args[3:]), command.Flags().Changed("from")
		if fromGiven && len(values) > 0 {
			return usagef("give either VALUE or --from")
		}
		valueGiven, source := fromGiven || len(values) > 0, transfer.Values(&values)
		if len(values) == 0 {
			in, err := openInput(command.Context(), *from)
			if err != nil {
				return err
			}
			defer in.close()
			source = lines.NewReader(in, lines.Raw, nvstore.MaxValueSize)
		}
		return withOptions(command, args[0], *options, func(st *nvstore.Store) error {
			entry, err := findOrCreate(st, plainSpec(args[1], op.MapCode))
			if err != nil {
				return err
			}
			var value []byte
			if transfer.FormOf(entry) == transfer.MemberKey {
				if valueGiven {
					return usagef("%q is a %s, whose members have no values", entry.Name, entry.Kind)
				}
			} else if hasKeys(entry) {
				if value, err = source.Next(); err != nil {
					return err
				}
			}
			return atKey(command, st, entry, args[2], func(k transfer.Key) error {
				if *ifAbsent {
					return k.Insert(value)
				}
				return k.Put(value)
			})
		})
	}
	return command
}

func getCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "get STORE NAME KEY",
		Short: "Print a key's value",
		Long: `Prints a key's value: of a set, the member itself, and of a multiset, how many
times it is there. The status is 3 if the key is absent.`,
		Example:           "  nvstore get jobs.nv settings colour\n  nvstore get jobs.nv photos cat --raw > cat.jpg",
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(1),
	}
	format := formatFlags(command, "print the value as it is, with no newline")
	command.RunE = func(command *cobra.Command, args []string) error {
		return withKey(command, args, func(k transfer.Key) error {
			value, err := k.Get()
			if err == nil {
				_, err = outputOf(command).Write(append(value, format().Terminator()...))
			}
			return err
		})
	}
	return command
}

func delCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "del STORE NAME KEY",
		Short:             "Remove a key",
		Long:              "Removes a key, or sets a cell to 0. The status is 3 if the key is absent.",
		Example:           "  nvstore del jobs.nv settings colour",
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(1),
		RunE: func(command *cobra.Command, args []string) error {
			return withKey(command, args, transfer.Key.Delete)
		},
	}
}

// withKey uses the key that the arguments STORE NAME KEY name.
func withKey(command *cobra.Command, args []string, use func(transfer.Key) error) error {
	return withStore(command, args[0], func(st *nvstore.Store) error {
		entry, err := find(st, args[1])
		if err != nil {
			return err
		}
		return atKey(command, st, entry, args[2], use)
	})
}

func atKey(command *cobra.Command, st *nvstore.Store, entry *catalog.Entry, key string, use func(transfer.Key) error) error {
	if !hasKeys(entry) {
		return unsupported(command, entry, "use push and pop")
	}
	err := use(transfer.Key{Store: sessionOf(st), At: transfer.Place{Key: &key}.End(entry)})
	switch {
	case errors.Is(err, nvstore.ErrNotFound):
		return keyNotFound(entry, key)
	case errors.Is(err, nvstore.ErrExists):
		return fmt.Errorf("%q already has the key %s", entry.Name, briefKey(key))
	case errors.Is(err, nvstore.ErrUnsupported):
		return usagef("a %s has no --if-absent", entry.Kind)
	}
	return err
}

func briefKey(key string) string { return show.Brief(key, 80) }

func keyNotFound(entry *catalog.Entry, key string) error {
	return withStatus(statusAbsent, fmt.Errorf("%q has no key %s", entry.Name, briefKey(key)))
}
