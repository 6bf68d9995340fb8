package session

import "github.com/nvstore/nvstore/internal/op"

// End is a place in a container, and the client that it is used as. Its fields are
// unexported so that nvstore.End, which has the same underlying type, exports none.
type End struct {
	store  *Store
	client *Client // nil for the pool
	at     op.End
}

// NewEnd returns an end.
func NewEnd(store *Store, client *Client, at op.End) End { return End{store, client, at} }

// Store returns the end's store.
func (e *End) Store() *Store { return e.store }

// Client returns the end's named client, or nil.
func (e *End) Client() *Client { return e.client }

// At returns the place.
func (e *End) At() *op.End { return &e.at }

// Run is Store.Run as the end's client.
func (e *End) Run(use func(*op.Client) error) error { return e.store.Run(e.client, use) }
