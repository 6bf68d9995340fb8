package dump

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nvstore/nvstore/cmd/nvstore/internal/progress"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/transfer"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
)

// composites has the kinds of several parts, each with a test of a container that has been filled.
var composites = map[string]func(*op.Client, *catalog.Entry) error{
	jobs.Kind: func(x *op.Client, entry *catalog.Entry) error {
		_, err := jobs.Open(x, entry, jobs.System{})
		return err
	},
}

// Loader adds a dump's containers to a store, all or none.
type Loader struct {
	Store *session.Store
	Meter *progress.Meter

	from  *Reader
	names map[string]bool
}

// Load builds the containers hidden, so that nobody can find them, and publishes them in one step.
func (l *Loader) Load(ctx context.Context, from *Reader) (Totals, error) {
	l.from, l.names = from, map[string]bool{}
	if err := l.start(ctx); err != nil {
		return Totals{}, err
	}
	err := l.containers(ctx)
	if err == nil {
		err = l.run(catalog.PublishLoad) // commits
	}
	if err != nil {
		return Totals{}, errors.Join(err, l.run(catalog.AbandonLoad), l.run(catalog.Reap))
	}
	l.Store.CatalogChanged()
	return from.totals, nil
}

func (l *Loader) run(use func(*op.Client) error) error { return l.Store.Run(nil, use) }

// start waits for its turn, then frees what a killed load has left.
func (l *Loader) start(ctx context.Context) error {
	const pause = 20 * time.Millisecond
	for deadline := time.Now().Add(l.Store.Config().Timeout); ctx.Err() == nil; time.Sleep(pause) {
		err := l.run(catalog.StartLoad)
		if err == nil {
			_ = l.run(catalog.Reap) // damage in a dropped container is no reason not to load
		}
		if !errors.Is(err, catalog.ErrBusy) || time.Now().After(deadline) {
			return err
		}
	}
	return ctx.Err()
}

func (l *Loader) containers(ctx context.Context) error {
	for {
		r, err := l.from.take(containerLine)
		if r == nil {
			return err
		}
		line := l.from.lines.Line()
		entry, err := l.create(r)
		if err != nil {
			return l.from.at(err)
		}
		if err := l.parts(ctx, entry); err != nil {
			return err
		}
		if transfer.Plain(entry) {
			continue
		}
		if err := l.run(func(x *op.Client) error { return composites[entry.Kind](x, entry) }); err != nil {
			// Not wrapped: whatever it says, the fault is the input's and not the store's.
			return fmt.Errorf("line %d: this is no sound %s: %s", line, entry.Kind, err.Error())
		}
	}
}

func (l *Loader) create(r *record) (entry *catalog.Entry, err error) {
	spec, err := r.spec()
	if err != nil {
		return nil, err
	}
	if composites[spec.Kind] == nil && !slices.Contains(transfer.KindNames(l.Store.Config().Kinds), spec.Kind) {
		return nil, fmt.Errorf("there is no kind %.40q", spec.Kind)
	}
	for _, p := range spec.Parts {
		if p.Capacity != 0 && !transfer.Sized(p.Kind) {
			return nil, fmt.Errorf("a %s has no capacity", p.Kind.Name())
		}
	}
	if l.names[spec.Name] {
		return nil, fmt.Errorf("container %q comes twice", spec.Name)
	}
	l.names[spec.Name] = true
	return l.createHidden(spec)
}

func (l *Loader) createHidden(spec catalog.Spec) (entry *catalog.Entry, err error) {
	if err = l.run(func(x *op.Client) (err error) {
		entry, err = catalog.CreateHidden(x, spec)
		return err
	}); err != nil {
		return nil, fmt.Errorf("container %q: %w", spec.Name, err)
	}
	return entry, nil
}

func (l *Loader) parts(ctx context.Context, entry *catalog.Entry) error {
	for index, previous := 0, -1; ; previous = index {
		if err := l.structure(ctx, &entry.Structures[index]); err != nil {
			return err
		}
		r, err := l.from.take(partLine)
		if r == nil {
			return err
		}
		if last := len(entry.Parts) - 1; *r.Part < max(index, previous+1) || *r.Part > last {
			return l.from.at(fmt.Errorf("the parts of %q go from 0 to %d, in order", entry.Name, last))
		}
		index = *r.Part
	}
}

// structure loads the elements up to the next line of another type.
func (l *Loader) structure(ctx context.Context, c *op.Container) error {
	if _, reversed := c.Kind.(op.Reversed); reversed {
		return l.reversed(ctx, c)
	}
	for {
		r, err := l.from.take(elementLine)
		if r == nil {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := l.element(c, r); err != nil {
			return l.from.at(err)
		}
		l.Meter.Add(1)
	}
}

func (l *Loader) element(c *op.Container, r *record) error {
	pair, err := r.pair()
	if err != nil {
		return err
	}
	if r.Priority != nil && transfer.FormOfKind(c.Kind) != transfer.PriorityKey {
		return errors.New("this container has no priorities")
	}
	if _, keyed := c.Kind.(op.Table); !keyed {
		return l.run(func(x *op.Client) error { return x.Rebuild(c, pair.Key, pair.Value) })
	}
	if pair.Key == nil {
		return fmt.Errorf("an element of a %s needs a key", c.Kind.Name())
	}
	key := transfer.Key{Store: l.Store, At: op.End{Container: c, Key: pair.Key}}
	if err = key.Insert(pair.Value); errors.Is(err, op.ErrUnsupported) {
		return key.Put(pair.Value)
	} else if errors.Is(err, op.ErrExists) {
		return errors.New("this key comes twice")
	}
	return err
}

// reversed passes the elements through a deque, so that memory stays flat.
func (l *Loader) reversed(ctx context.Context, c *op.Container) error {
	spare, err := l.createHidden(catalog.Plain("nvstore.load", l.Store.Config().Kinds.ByCode(op.DequeCode), 0))
	if err != nil {
		return err
	}
	if err := l.structure(ctx, &spare.Structures[0]); err != nil {
		return err
	}
	drain := transfer.Drain{Store: l.Store, From: op.End{Container: &spare.Structures[0], Side: op.Back}, Limit: transfer.All}
	var damage error
	drain.Damaged = func(err error) { damage = err }
	if err := errors.Join(drain.Move(ctx, []op.End{{Container: c, Side: op.Back, KeepKey: true}}), damage); err != nil {
		return err
	}
	return l.run(func(x *op.Client) error {
		if err := catalog.Drop(x, spare); err != nil {
			return err
		}
		_ = catalog.Reap(x) // as in start
		return nil
	})
}
