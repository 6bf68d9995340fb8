package nvstore

import (
	"iter"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/nvdeque"
)

// Priority is a priority queue with two ends. Values stand in the order of their
// priorities, the least at the front, and in the order of arrival within one. An
// operation takes time logarithmic in the number of distinct priorities.
type Priority struct{ container }

// PriorityEntry is a value and its priority.
type PriorityEntry struct {
	Priority int64
	Value    []byte
}

// Priority opens the priority queue of a name, creating it if absent.
func (s *Store) Priority(name string) (*Priority, error) {
	return handle[Priority](s.open(name, op.PriorityCode, 0))
}

// As returns a handle whose operations run as a named client.
func (p *Priority) As(client *Client) *Priority { return &Priority{p.as(client)} }

// Front returns the source of the oldest value of the least priority.
func (p *Priority) Front() End { return p.end(op.Front) }

// Back returns the source of the newest value of the greatest priority.
func (p *Priority) Back() End { return p.end(op.Back) }

// At returns the target behind the values of a priority.
func (p *Priority) At(priority int64) End { return p.keyed(nvdeque.PriorityKey(priority)) }

// SamePriority returns a move's target at the priority that the value had in its
// source, or at 0 if it had none.
func (p *Priority) SamePriority() End {
	return p.sameKey()
}

// Push adds a value behind the others of its priority.
func (p *Priority) Push(priority int64, value []byte) error { return p.At(priority).Push(value) }

// PopFront removes and returns the front value, or fails with ErrEmpty.
func (p *Priority) PopFront() (PriorityEntry, error) {
	return asPriorityEntry(p.Front().popPair())
}

// PopBack removes and returns the back value, or fails with ErrEmpty.
func (p *Priority) PopBack() (PriorityEntry, error) { return asPriorityEntry(p.Back().popPair()) }

// First returns the front value, or ErrEmpty.
func (p *Priority) First() (PriorityEntry, error) { return asPriorityEntry(p.Front().peek(op.Pair{})) }

// Last returns the back value, or ErrEmpty.
func (p *Priority) Last() (PriorityEntry, error) { return asPriorityEntry(p.Back().peek(op.Pair{})) }

// All walks the values from front to back. Each value that is present throughout
// is yielded once. An error ends the walk.
func (p *Priority) All() iter.Seq2[PriorityEntry, error] {
	return session.Walk(p.store, p.structure(), nvdeque.Priority{}.Scan, func(e *op.Element) (PriorityEntry, error) {
		return asPriorityEntry(e.AppendPair(op.Pair{Value: []byte{}}))
	})
}

func asPriorityEntry(pair op.Pair, err error) (PriorityEntry, error) {
	priority, _ := nvdeque.PriorityOf(pair.Key)
	return PriorityEntry{priority, pair.Value}, err
}

// Priority returns the priority of the value that a pop or move took from a priority queue.
func (o Outcome) Priority() int64 {
	priority, _ := nvdeque.PriorityOf(o.Key)
	return priority
}
