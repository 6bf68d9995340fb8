package main

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/transfer"
	"github.com/nvstore/nvstore/internal/catalog"
)

// composite tells the data commands about a kind that is built from several
// structures, such as the job queue. Each field adds the kind's own flags to a
// command, and returns what that command calls once they are parsed.
type composite struct {
	create func(*pflag.FlagSet) specFunc
	push   func(*pflag.FlagSet) sinkFunc
	// count serves len, and ls with the flags at their defaults.
	count func(*pflag.FlagSet) countFunc
	// peek does what transfer.Drain.Peek does for a plain kind.
	peek func(ctx context.Context, st *nvstore.Store, entry *catalog.Entry, drain *transfer.Drain, emit func([]byte) error) error
	// wayOut is the advice for pop, move, put, get and del, which do not apply. The name is quoted for a shell.
	wayOut func(name string) string
}

type (
	// specFunc describes a new container. It runs before the store is opened.
	specFunc func(name string, capacity *int) (catalog.Spec, error)
	// sinkFunc returns a sink that runs as a client, which may be nil. The place holds --key and --priority.
	sinkFunc  func(st *nvstore.Store, client *nvstore.Client, entry *catalog.Entry, place transfer.Place, wait time.Duration) (transfer.Sink, error)
	countFunc func(st *nvstore.Store, entry *catalog.Entry) (int, error)
)

// composites is keyed by kind. A kind's file adds to it from an init function.
var composites = map[string]composite{}

// kindHooks holds each composite kind's part in one command.
type kindHooks[F any] struct {
	byKind map[string]F
	flags  map[string]*pflag.FlagSet
}

func addKindHooks[F any](command *cobra.Command, pick func(composite) func(*pflag.FlagSet) F) kindHooks[F] {
	hooks := kindHooks[F]{map[string]F{}, map[string]*pflag.FlagSet{}}
	for kind, c := range composites {
		hooks.flags[kind] = pflag.NewFlagSet(kind, pflag.ContinueOnError)
		hooks.byKind[kind] = pick(c)(hooks.flags[kind])
		command.Flags().AddFlagSet(hooks.flags[kind])
	}
	return hooks
}

// implied returns the kind that has a flag which was given, or "".
func (h kindHooks[F]) implied() (kind string) {
	for _, other := range slices.Sorted(maps.Keys(h.flags)) {
		h.flags[other].VisitAll(func(flag *pflag.Flag) {
			if flag.Changed {
				kind = other
			}
		})
	}
	return kind
}

// refuseOthers fails if a flag was given that belongs to another kind.
func (h kindHooks[F]) refuseOthers(kind string) (err error) {
	for _, other := range slices.Sorted(maps.Keys(h.flags)) {
		h.flags[other].VisitAll(func(flag *pflag.Flag) {
			if flag.Changed && other != kind && err == nil {
				err = usagef("--%s is for a %s, not a %s", flag.Name, other, kind)
			}
		})
	}
	return err
}
