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
	create func(*pflag.FlagSet) creator
	push   func(*pflag.FlagSet) pushFunc
	// move serves a move into the kind.
	move func(*pflag.FlagSet) moveFunc
	// count serves len, and ls with the flags at their defaults.
	count func(*pflag.FlagSet) countFunc
	// peek does what transfer.Drain.Peek does for a plain kind.
	peek func(ctx context.Context, st *nvstore.Store, entry *catalog.Entry, drain *transfer.Drain, emit func([]byte) error) error
	// wayOut is the advice for pop, a move out of it, put, get and del, which do not apply. The name is quoted for a shell.
	wayOut func(name string) string
}

// creator is what create's flags ask for.
type creator interface {
	// spec describes a new container. It runs before the store is opened.
	spec(name string, capacity *int) (catalog.Spec, error)
	// compare fails with nvstore.ErrSettings if a container that exists differs.
	compare(st *nvstore.Store, name string, capacity *int) error
}

type (
	// pushFunc checks the flags, and adapts the push to them, before anything is created. The place holds --key and --priority.
	pushFunc func(ctx context.Context, place transfer.Place, push *transfer.Push) (sinkFunc, error)
	// sinkFunc returns a sink that runs as a client, which may be nil.
	sinkFunc func(st *nvstore.Store, client *nvstore.Client, entry *catalog.Entry, wait time.Duration) (transfer.Sink, error)
	// moveFunc checks the flags likewise, and receiveFunc runs the drain into a container.
	moveFunc    func(ctx context.Context, place transfer.Place) (receiveFunc, error)
	receiveFunc func(st *nvstore.Store, entry *catalog.Entry, drain *transfer.Drain) error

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
