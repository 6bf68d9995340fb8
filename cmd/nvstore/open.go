package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

const defaultTimeout = 30 * time.Second

// timeout is the --timeout flag, which every command has.
var timeout = defaultTimeout

// applyTimeout bounds each of a command's waits for a stalled process by --timeout.
func applyTimeout(command *cobra.Command, _ []string) {
	command.SetContext(pmem.WithPatience(command.Context(), cmp.Or(timeout, defaultTimeout)))
}

// creating adds --max-size, --max-disk and --mode to a command that adds data, and returns the options for its withOptions.
func creating(command *cobra.Command) *nvstore.Options {
	options := new(nvstore.Options)
	command.Flags().Var((*sizeCap)(&options.MaxSize), "max-size", "cap the store's data at this size, from now on and for every process; none removes the cap")
	command.Flags().Var((*sizeCap)(&options.MaxDisk), "max-disk", "cap the disk that the store's directory takes, from now on and for every process; none removes the cap")
	command.Flags().Var((*fileMode)(&options.Mode), "mode", "give a new store's files these permissions, such as 660 for a group (default 600)")
	return options
}

// withStore opens a store that must exist, uses it and closes it.
func withStore(command *cobra.Command, dir string, use func(*nvstore.Store) error) error {
	return withOptions(command, dir, nvstore.Options{MustExist: true}, use)
}

// withOptions is withStore that creates the store, unless the options forbid it.
func withOptions(command *cobra.Command, dir string, options nvstore.Options, use func(*nvstore.Store) error) error {
	if dir == "" {
		return usagef("STORE is empty")
	}
	options.Timeout = timeout
	st, err := openStore(command.Context(), dir, options)
	if err != nil {
		return err
	}
	err = use(st)
	if closing := closeStore(command, st); closing != nil {
		// The chosen status keeps a quiet ending, such as Ctrl-C, from hiding this.
		return withStatus(statusOf(ranError{closing}), errors.Join(err, fmt.Errorf("closing the store: %w", closing)))
	}
	return err
}

// openStore says so if it creates the store, which exposes a mistyped path.
func openStore(ctx context.Context, dir string, options nvstore.Options) (*nvstore.Store, error) {
	existing := options
	existing.MustExist = true
	st, err := nvstore.OpenContext(ctx, dir, &existing)
	if !options.MustExist && errors.Is(err, nvstore.ErrNoStore) {
		if st, err = nvstore.OpenContext(ctx, dir, &options); err == nil {
			notef("created store %s", dir)
		}
	}
	return st, err
}

const looksKey = "looks"

// onlyLooks is the annotation of a command that changes no data, and so need not wait for a checkpoint.
var onlyLooks = map[string]string{looksKey: "only"}

// closeStore lets a command that only looks leave a stalled process behind. It has nothing to lose.
func closeStore(command *cobra.Command, st *nvstore.Store) error {
	if command.Annotations[looksKey] == "" {
		return st.Close()
	}
	err := sessionOf(st).CloseWithin(context.Background(), min(time.Second, cmp.Or(timeout, defaultTimeout)))
	if errors.Is(err, context.DeadlineExceeded) {
		notef("nothing new may be durable: gave up %v", err)
		return nil
	}
	return err
}

// withPrivate uses a private copy of one instant of a store, which it leaves as it was.
// Dead clients, and those that were running, are not yet recovered in the copy.
func withPrivate(command *cobra.Command, dir string, use func(*pmem.Heap) error) error {
	if dir == "" {
		return usagef("STORE is empty")
	}
	heap, err := pmem.OpenPrivate(command.Context(), dir, pmem.SourceCurrent)
	if err != nil {
		return err
	}
	return errors.Join(use(heap), heap.Close(context.WithoutCancel(command.Context())))
}

// sessionOf reaches a store's internals.
func sessionOf(st *nvstore.Store) *session.Store { return (*session.Store)(st) }

// find returns a container that must exist.
func find(st *nvstore.Store, name string) (*catalog.Entry, error) {
	entry, err := sessionOf(st).Find(name)
	if errors.Is(err, nvstore.ErrNotFound) {
		err = advise(err, "`nvstore ls STORE` lists the containers")
	}
	return entry, err
}

// createContainer says so if it succeeds, which exposes a mistyped name. With nvstore.ErrExists it returns what is there.
func createContainer(st *nvstore.Store, spec catalog.Spec) (*catalog.Entry, error) {
	entry, err := sessionOf(st).Create(spec)
	if err == nil {
		notef("created container %q (%s)", spec.Name, spec.Kind)
	}
	return entry, err
}

// findOrCreate returns the container of a name, whatever its kind, or else makes one.
func findOrCreate(st *nvstore.Store, spec catalog.Spec) (*catalog.Entry, error) {
	entry, err := sessionOf(st).Find(spec.Name)
	if errors.Is(err, nvstore.ErrNotFound) {
		if entry, err = createContainer(st, spec); errors.Is(err, nvstore.ErrExists) {
			return entry, nil
		}
	}
	return entry, err
}

// plainSpec describes a container of a kind that has no capacity.
func plainSpec(name string, code op.KindCode) catalog.Spec {
	return catalog.Plain(name, recovery.Kinds().ByCode(code), 0)
}

// requireKind fails with nvstore.ErrKind unless a container is of a kind.
func requireKind(entry *catalog.Entry, kind string) error {
	if entry.Kind != kind {
		return fmt.Errorf("%w: %q is a %s, not a %s", nvstore.ErrKind, entry.Name, entry.Kind, kind)
	}
	return nil
}
