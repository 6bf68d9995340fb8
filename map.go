package nvstore

import (
	"iter"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/nvlist"
)

// Map is a hash map, which grows without blocking anybody.
type Map struct{ dictionary }

// Map opens the map of a name, creating it if absent.
func (s *Store) Map(name string) (*Map, error) {
	c, err := s.open(name, op.MapCode, 0)
	if err != nil {
		return nil, err
	}
	return &Map{dictionary{c, nvlist.NewMap().Keyed}}, nil
}

// As returns a handle whose operations run as a named client.
func (m *Map) As(client *Client) *Map { return &Map{dictionary{m.as(client), m.list}} }

// dictionary is what the containers of keys and values share.
type dictionary struct {
	container
	list nvlist.Keyed
}

// Key returns the end at a key, for a move. As a target it refuses if the key is present.
func (d *dictionary) Key(key []byte) End { return d.keyed(key) }

// SameKey returns a move's target at the key that the value had in its source.
func (d *dictionary) SameKey() End {
	return d.sameKey()
}

// Get returns a key's value, or ErrNotFound.
func (d *dictionary) Get(key []byte) ([]byte, error) { return d.AppendGet(nil, key) }

// AppendGet is Get that appends the value to a buffer.
func (d *dictionary) AppendGet(buffer, key []byte) ([]byte, error) {
	err := d.run(func(x *op.Client) (err error) {
		buffer, err = d.list.Get(x, d.structure(), key, buffer)
		return err
	})
	return buffer, err
}

// Put sets a key's value.
func (d *dictionary) Put(key, value []byte) error {
	return d.run(func(x *op.Client) error { return d.list.Put(x, d.structure(), key, value) })
}

// PutIfAbsent adds a key, or fails with ErrExists.
func (d *dictionary) PutIfAbsent(key, value []byte) error {
	return d.run(func(x *op.Client) error { return d.list.Insert(x, d.structure(), key, value) })
}

// CompareAndSwap sets a key's value if it equals old, or fails with ErrChanged or ErrNotFound.
func (d *dictionary) CompareAndSwap(key, old, value []byte) error {
	return d.run(func(x *op.Client) error { return d.list.CompareAndSwap(x, d.structure(), key, old, value) })
}

// Delete removes a key, or fails with ErrNotFound.
func (d *dictionary) Delete(key []byte) error {
	return d.run(func(x *op.Client) error { return d.list.Delete(x, d.structure(), key) })
}

// All walks the entries: in key order if the container is sorted, and otherwise in
// none. Each key that is present throughout is yielded once. An error ends the walk.
func (d *dictionary) All() iter.Seq2[Entry, error] { return d.entries(d.structure().Kind.Scan) }
