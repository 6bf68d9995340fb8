package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/shell"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/transfer"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
)

// drainFlags are those of the commands that take values from an end.
type drainFlags struct {
	count     int64
	all, back bool
	key       string
	wait      time.Duration
	client    *clientFlag // nil for a command that has none
	// anyKind lets a composite through, with no end to take from.
	anyKind bool
}

func addDrainFlags(command *cobra.Command, verb, keyUsage string) *drainFlags {
	f, flags := new(drainFlags), command.Flags()
	flags.Int64VarP(&f.count, "count", "n", 1, verb+" up to `N` values")
	flags.BoolVar(&f.all, "all", false, verb+" values until there are none")
	flags.BoolVar(&f.back, "back", false, verb+" from the back")
	flags.StringVar(&f.key, "key", "", keyUsage)
	flags.Var(newDuration(&f.wait), "wait", "wait this long for a value whenever there is none")
	command.MarkFlagsMutuallyExclusive("count", "all")
	return f
}

func (f *drainFlags) place(command *cobra.Command) transfer.Place {
	return transfer.Place{Side: sideIf(f.back), Key: given(command, "key", &f.key)}
}

// with runs a drain from a container, and gives its result an exit status.
func (f *drainFlags) with(command *cobra.Command, dir, name string, run func(*nvstore.Store, *catalog.Entry, *transfer.Drain) error) error {
	if f.count < 1 {
		return usagef("-n must be at least 1")
	}
	if err := f.client.check(); err != nil {
		return err
	}
	return withStore(command, dir, func(st *nvstore.Store) error {
		source, err := find(st, name)
		if err != nil {
			return err
		}
		var from op.End
		if _, isComposite := composites[source.Kind]; !isComposite || !f.anyKind {
			if from, err = endAt(command, source, f.place(command)); err != nil {
				return err
			}
		}
		client, err := f.client.open(st)
		if err != nil {
			return err
		}
		damaged := false
		drain := &transfer.Drain{Store: sessionOf(st), Client: clientOf(client), From: from, Limit: f.count, Wait: f.wait}
		drain.Damaged = func(err error) {
			drain.Meter.Stop()
			notef("%v", err)
			damaged = true
		}
		if f.all {
			drain.Limit = transfer.All
		}
		err = run(st, source, drain)
		drain.Meter.Stop()
		switch {
		case damaged && (err == nil || readerLeft(err)):
			return silently(statusDamage)
		case errors.Is(err, nvstore.ErrUnsupported):
			return adviseEnds(err, source, from.Key == nil)
		case err != nil || drain.Taken > 0 || f.all:
			return err
		case from.Key != nil:
			return keyNotFound(source, f.key)
		default:
			return fmt.Errorf("%q: %w", name, nvstore.ErrEmpty)
		}
	})
}

func adviseEnds(err error, source *catalog.Entry, keyless bool) error {
	if _, takes := source.Parts[0].Kind.(op.Source); !takes {
		return advise(fmt.Errorf("%q is a %s: %w", source.Name, source.Kind, err), fmt.Sprintf("use `nvstore get STORE %s KEY`", shell.Quote(source.Name)))
	}
	if keyless && needsKey(source) {
		return advise(fmt.Errorf("%q is a %s: %w", source.Name, source.Kind, err), "name a value with --key")
	}
	return advise(err, "not every kind has both ends, so try without --front and --back")
}
