package nvstore

import (
	"fmt"
	"iter"

	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
)

// ContainerInfo describes a container.
type ContainerInfo struct {
	Name string
	// Kind is a word such as "deque", "map" or "queue".
	Kind string
	// Capacity is a ring's capacity or the number of cells, and otherwise 0.
	Capacity int
}

// Containers lists the store's containers, by name.
func (s *Store) Containers() ([]ContainerInfo, error) {
	entries, err := s.session().List()
	infos := make([]ContainerInfo, len(entries))
	for i, e := range entries {
		infos[i] = ContainerInfo{Name: e.Name, Kind: e.Kind}
		if len(e.Parts) == 1 {
			infos[i].Capacity = e.Parts[0].Capacity
		}
	}
	return infos, err
}

// Drop removes a container and its contents. Its handles, in every process, then return ErrDropped.
func (s *Store) Drop(name string) error { return s.session().Drop(name) }

// container is what every handle has.
type container struct {
	store  *session.Store
	client *session.Client // nil for the pool
	entry  *catalog.Entry
	// An End points to one of these, and so costs no allocation.
	sides   [2]session.Base
	keeping session.Base
}

func (s *Store) open(name string, code op.KindCode, capacity int) (container, error) {
	entry, err := s.session().Open(catalog.Plain(name, s.session().Config().Kinds.ByCode(code), capacity))
	if err != nil {
		return container{}, err
	}
	c := container{store: s.session(), entry: entry}.withBases()
	if capacity != 0 && capacity != c.capacity() {
		return container{}, fmt.Errorf("container %q: %w: its capacity is %d, not %d", name, ErrSettings, c.capacity(), capacity)
	}
	return c, nil
}

// handle wraps an opened container in its typed handle.
func handle[H ~struct{ container }](c container, err error) (*H, error) {
	if err != nil {
		return nil, err
	}
	return &H{c}, nil
}

func (c container) as(client *Client) container {
	if client != nil && client.session().Store() != c.store {
		panic("nvstore: the client and the container belong to different openings of a store")
	}
	c.client = client.session()
	return c.withBases()
}

func (c container) withBases() container {
	c.sides[op.Front] = session.NewBase(c.store, c.client, op.End{Container: c.structure(), Side: op.Front})
	c.sides[op.Back] = session.NewBase(c.store, c.client, op.End{Container: c.structure(), Side: op.Back})
	c.keeping = session.NewBase(c.store, c.client, op.End{Container: c.structure(), KeepKey: true})
	return c
}

func (c *container) structure() *op.Container { return &c.entry.Structures[0] }

func (c *container) capacity() int { return c.entry.Parts[0].Capacity }

func (c *container) run(use func(*op.Client) error) error { return c.store.Run(c.client, use) }

func (c *container) sameKey() End { return End(c.keeping.End(nil)) }

func (c *container) end(side op.Side) End { return End(c.sides[side].End(nil)) }

func (c *container) keyed(key []byte) End {
	if key == nil {
		key = []byte{}
	}
	return End(c.sides[op.Front].End(key))
}

// Name returns the container's name.
func (c *container) Name() string { return c.entry.Name }

// Len returns the number of values. It takes constant time for a deque, fifo, stack,
// ring or cells. Other kinds are walked, so concurrent changes may or may not count.
func (c *container) Len() (count int, err error) {
	err = c.run(func(x *op.Client) (err error) {
		count, err = x.Len(c.structure())
		return err
	})
	return count, err
}

// Entry is a key and its value.
type Entry struct{ Key, Value []byte }

func (c *container) values() iter.Seq2[[]byte, error] {
	return session.Walk(c.store, c.structure(), c.structure().Kind.Scan, func(e *op.Element) ([]byte, error) {
		return e.AppendTo([]byte{})
	})
}

func (c *container) entries(scan op.ScanFunc) iter.Seq2[Entry, error] {
	return session.Walk(c.store, c.structure(), scan, func(e *op.Element) (Entry, error) {
		pair, err := e.AppendPair(op.Pair{Key: []byte{}, Value: []byte{}})
		return Entry(pair), err
	})
}
