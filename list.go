package nvstore

import (
	"iter"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/nvdeque"
)

// List is a doubly-linked list. An operation takes constant time anywhere in it,
// and those that are a few nodes apart do not slow each other. Given a Node that
// is not in the list, a method fails with ErrNotFound.
type List struct{ container }

// ListEntry is a node and its value.
type ListEntry struct {
	Node  Node
	Value []byte
}

// List opens the list of a name, creating it if absent.
func (s *Store) List(name string) (*List, error) { return handle[List](s.open(name, op.ListCode, 0)) }

// As returns a handle whose operations run as a named client.
func (l *List) As(client *Client) *List { return &List{l.as(client)} }

// Front returns the end before the first node.
func (l *List) Front() End { return l.end(op.Front) }

// Back returns the end after the last node.
func (l *List) Back() End { return l.end(op.Back) }

// At returns a node as a move's source. The value gets a new node wherever it goes.
func (l *List) At(n Node) End { return l.beside(n, op.Front) }

// Before returns the target just before a node.
func (l *List) Before(n Node) End { return l.beside(n, op.Front) }

// After returns the target just after a node.
func (l *List) After(n Node) End { return l.beside(n, op.Back) }

func (l *List) beside(n Node, side op.Side) End {
	return End(l.sides[side].End(n.handle.Key()))
}

// PushFront adds a value at the front, and returns its node.
func (l *List) PushFront(value []byte) (Node, error) { return l.insert(l.Front(), value) }

// PushBack adds a value at the back, and returns its node.
func (l *List) PushBack(value []byte) (Node, error) { return l.insert(l.Back(), value) }

// InsertBefore adds a value just before a node, and returns the new node.
func (l *List) InsertBefore(n Node, value []byte) (Node, error) { return l.insert(l.Before(n), value) }

// InsertAfter adds a value just after a node, and returns the new node.
func (l *List) InsertAfter(n Node, value []byte) (Node, error) { return l.insert(l.After(n), value) }

func (l *List) insert(to End, value []byte) (n Node, err error) {
	err = l.run(func(x *op.Client) (err error) {
		n.handle, err = nvdeque.List{}.Insert(x, to.at(), value)
		return err
	})
	return n, err
}

// PopFront removes and returns the front value, or fails with ErrEmpty.
func (l *List) PopFront() ([]byte, error) { return l.Front().Pop(nil) }

// PopBack removes and returns the back value, or fails with ErrEmpty.
func (l *List) PopBack() ([]byte, error) { return l.Back().Pop(nil) }

// Remove removes a node, and returns its value.
func (l *List) Remove(n Node) ([]byte, error) { return l.At(n).Pop(nil) }

// Get returns a node's value.
func (l *List) Get(n Node) ([]byte, error) { return l.At(n).Peek(nil) }

// First returns the front node, or ErrEmpty.
func (l *List) First() (ListEntry, error) { return l.neighbour(l.Front()) }

// Last returns the back node, or ErrEmpty.
func (l *List) Last() (ListEntry, error) { return l.neighbour(l.Back()) }

// Next returns the node after another, or ErrEmpty if that is the last.
func (l *List) Next(n Node) (ListEntry, error) { return l.neighbour(l.After(n)) }

// Previous returns the node before another, or ErrEmpty if that is the first.
func (l *List) Previous(n Node) (ListEntry, error) { return l.neighbour(l.Before(n)) }

func (l *List) neighbour(of End) (entry ListEntry, err error) {
	err = l.run(func(x *op.Client) error {
		h, pair, err := nvdeque.List{}.Neighbour(x, of.at(), op.Pair{})
		entry = ListEntry{Node{h}, pair.Value}
		return err
	})
	return entry, err
}

// All walks the nodes from front to back. Each node that is present throughout is
// yielded once, whichever others are removed, and to that end the walk keeps 16
// bytes for each node that it has passed. An error ends the walk.
func (l *List) All() iter.Seq2[ListEntry, error] { return l.walk(op.Front) }

// Backward is All from back to front.
func (l *List) Backward() iter.Seq2[ListEntry, error] { return l.walk(op.Back) }

func (l *List) walk(from op.Side) iter.Seq2[ListEntry, error] {
	return func(yield func(ListEntry, error) bool) {
		var current Node
		scan := func(x *op.Client, c *op.Container, visit func(*op.Element) bool) {
			nvdeque.List{}.Traverse(x, c, from, func(h nvdeque.Handle, e *op.Element) bool {
				current.handle = h
				return visit(e)
			})
		}
		session.Walk(l.store, l.structure(), scan, func(e *op.Element) (ListEntry, error) {
			value, err := e.AppendTo([]byte{})
			return ListEntry{current, value}, err
		})(yield)
	}
}
