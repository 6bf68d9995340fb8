package session

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
)

// ErrKind is returned when a name belongs to a container of another kind.
var ErrKind = errors.New("container is of another kind")

// Find returns the container of a name, or op.ErrNotFound.
func (s *Store) Find(name string) (e *catalog.Entry, err error) {
	if err = backup.CheckName(name); err != nil {
		return nil, err
	}
	err = s.Run(nil, func(x *op.Client) (err error) {
		e, err = catalog.Find(x, name)
		return err
	})
	if errors.Is(err, op.ErrNotFound) {
		err = fmt.Errorf("container %q: %w", name, err)
	}
	return e, err
}

// List returns the containers, by name.
func (s *Store) List() (entries []*catalog.Entry, err error) {
	err = s.Run(nil, func(x *op.Client) (err error) {
		entries, err = catalog.List(x)
		return err
	})
	slices.SortFunc(entries, func(a, b *catalog.Entry) int { return strings.Compare(a.Name, b.Name) })
	return entries, err
}

// Create makes a container. If the name is taken, it returns that container and op.ErrExists.
func (s *Store) Create(spec catalog.Spec) (e *catalog.Entry, err error) {
	err = s.Run(nil, func(x *op.Client) (err error) {
		if e, err = catalog.Create(x, spec); err == nil {
			s.CatalogChanged()
		}
		return err
	})
	if err != nil {
		err = fmt.Errorf("container %q: %w", spec.Name, err)
	}
	return e, err
}

// Open returns the container that has a spec's name and kind, creating it if
// absent. An existing one keeps its own capacities and settings.
func (s *Store) Open(spec catalog.Spec) (*catalog.Entry, error) {
	e, err := s.Find(spec.Name)
	if errors.Is(err, op.ErrNotFound) {
		if e, err = s.Create(spec); errors.Is(err, op.ErrExists) {
			err = nil
		}
	}
	if err != nil {
		return nil, err
	}
	if e.Kind != spec.Kind {
		return nil, fmt.Errorf("%w: %q is a %s, not a %s", ErrKind, e.Name, e.Kind, spec.Kind)
	}
	return e, nil
}

// Drop removes a container. Its blocks are freed now or, if operations are inside it, soon after them.
func (s *Store) Drop(name string) error {
	e, err := s.Find(name)
	if err != nil {
		return err
	}
	return s.Run(nil, func(x *op.Client) error {
		if err := catalog.Drop(x, e); err != nil {
			return fmt.Errorf("container %q: %w", name, err)
		}
		s.report("freeing a dropped container", catalog.ReapCell(x, e.Structures[0].Cell))
		s.CatalogChanged()
		return nil
	})
}

// DamagedName is the deque that damaged values are moved to.
const DamagedName = "nvstore.damaged"

// SetAside answers the error of a removal from an end. If that met a damaged
// element, it moves the element out of the way of those behind it.
func (s *Store) SetAside(from op.End, err error) error {
	if _, damaged := errors.AsType[*op.ItemDamage](err); !damaged {
		return err
	}
	spec := catalog.Plain(DamagedName, s.config.Kinds.ByCode(op.DequeCode), 0)
	failure := s.Run(nil, func(x *op.Client) error {
		aside, err := catalog.CreateDraining(x, spec)
		switch {
		case err == nil:
			s.CatalogChanged()
		case !errors.Is(err, op.ErrExists) || aside.Kind != spec.Kind || aside.ID() == from.ID:
			return err
		}
		return x.SetAside(from, &aside.Structures[0])
	})
	if failure != nil {
		return err
	}
	return fmt.Errorf("%w; %w", err, ErrSetAside)
}

// ErrSetAside is part of the error of a SetAside that has moved the value.
var ErrSetAside = fmt.Errorf("it has been set aside in %q", DamagedName)
