package session

import "github.com/nvstore/nvstore/internal/op"

// End is a place in a container, and the client that it is used as. Its fields are
// unexported so that nvstore.End, which has the same underlying type, exports none.
// It has four words, the most that the compiler keeps in registers.
type End struct {
	base *Base
	key  []byte
}

// Base is all of an End but its key. It never changes once an End has been made from it.
type Base struct {
	store     *Store
	client    *Client // nil for the pool
	container *op.Container
	side      op.Side
	keepKey   bool
}

// NewBase returns the base of a place, whose key it ignores.
func NewBase(store *Store, client *Client, at op.End) Base {
	return Base{store, client, at.Container, at.Side, at.KeepKey}
}

// End returns the end at a key, or with nil at the base's side.
func (b *Base) End(key []byte) End { return End{b, key} }

// NewEnd returns an end.
func NewEnd(store *Store, client *Client, at op.End) End {
	return new(NewBase(store, client, at)).End(at.Key)
}

// Store returns the end's store.
func (e End) Store() *Store { return e.base.store }

// Client returns the end's named client, or nil.
func (e End) Client() *Client { return e.base.client }

// At returns the place.
func (e End) At() op.End {
	return op.End{Container: e.base.container, Side: e.base.side, Key: e.key, KeepKey: e.base.keepKey}
}

// Run is Store.Run as the end's client.
func (e End) Run(use func(*op.Client) error) error { return e.base.store.Run(e.base.client, use) }

// Push adds a value.
func (e End) Push(value []byte) error {
	at := &op.End{Container: e.base.container, Side: e.base.side, Key: e.key} // At's would be copied, which stalls
	return e.Run(func(x *op.Client) error { return x.PushAt(at, value) })
}

// Pop removes a value and appends it to a buffer, and its key to another if there is one.
// It sets a damaged value aside.
func (e End) Pop(key *[]byte, buffer []byte) ([]byte, error) {
	at := &op.End{Container: e.base.container, Side: e.base.side, Key: e.key}
	err := e.Run(func(x *op.Client) (err error) {
		buffer, err = x.PopAt(at, key, buffer)
		return err
	})
	if err != nil {
		err = e.Store().SetAside(*at, err)
	}
	return buffer, err
}
