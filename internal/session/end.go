package session

import "github.com/nvstore/nvstore/internal/op"

// End is a place in a container, and the client that it is used as. Its fields are
// unexported so that nvstore.End, which has the same underlying type, exports none.
// It has four words, the most that the compiler keeps in registers.
type End struct {
	base *base
	key  []byte
}

// base is all of an End but its key. It never changes.
type base struct {
	store  *Store
	client *Client // nil for the pool
	at     op.End
}

// NewEnd returns an end.
func NewEnd(store *Store, client *Client, at op.End) End {
	return End{&base{store, client, op.End{Container: at.Container, Side: at.Side, KeepKey: at.KeepKey}}, at.Key}
}

// WithKey returns the end at a key of the same container.
func (e End) WithKey(key []byte) End { return End{e.base, key} }

// Store returns the end's store.
func (e End) Store() *Store { return e.base.store }

// Client returns the end's named client, or nil.
func (e End) Client() *Client { return e.base.client }

// At returns the place.
func (e End) At() op.End {
	at := e.base.at
	at.Key = e.key
	return at
}

// Run is Store.Run as the end's client.
func (e End) Run(use func(*op.Client) error) error { return e.base.store.Run(e.base.client, use) }

// Push adds a value.
func (e End) Push(value []byte) error {
	at := &e.base.at
	if e.key != nil {
		at = new(e.At())
	}
	return e.Run(func(x *op.Client) error { return x.PushAt(at, value) })
}

// Pop removes a value and appends it to a buffer, and its key to another if there is one.
// It sets a damaged value aside.
func (e End) Pop(key *[]byte, buffer []byte) ([]byte, error) {
	at := &e.base.at
	if e.key != nil {
		at = new(e.At())
	}
	err := e.Run(func(x *op.Client) (err error) {
		buffer, err = x.PopAt(at, key, buffer)
		return err
	})
	if err != nil {
		err = e.Store().SetAside(*at, err)
	}
	return buffer, err
}
