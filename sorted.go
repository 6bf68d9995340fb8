package nvstore

import (
	"bytes"
	"iter"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/nvlist"
)

// Sorted is a map in the byte order of its keys. An operation takes logarithmic time.
type Sorted struct{ dictionary }

var sortedKind = nvlist.NewSorted()

// Sorted opens the sorted map of a name, creating it if absent.
func (s *Store) Sorted(name string) (*Sorted, error) {
	c, err := s.open(name, op.SortedCode, 0)
	if err != nil {
		return nil, err
	}
	return &Sorted{dictionary{c, sortedKind.Keyed}}, nil
}

// As returns a handle whose operations run as a named client.
func (s *Sorted) As(client *Client) *Sorted { return &Sorted{dictionary{s.as(client), s.list}} }

// Front returns the end at the least key, as a source. For a target use Key or SameKey.
func (s *Sorted) Front() End { return s.end(op.Front) }

// Back returns the end at the greatest key, as a source.
func (s *Sorted) Back() End { return s.end(op.Back) }

// First returns the entry with the least key, or ErrEmpty.
func (s *Sorted) First() (Entry, error) { return asEntry(s.Front().peek(op.Pair{})) }

// Last returns the entry with the greatest key, or ErrEmpty.
func (s *Sorted) Last() (Entry, error) { return asEntry(s.Back().peek(op.Pair{})) }

// PopFront removes and returns the entry with the least key, or fails with ErrEmpty.
func (s *Sorted) PopFront() (Entry, error) { return asEntry(s.Front().popPair()) }

// PopBack removes and returns the entry with the greatest key, or fails with ErrEmpty.
func (s *Sorted) PopBack() (Entry, error) { return asEntry(s.Back().popPair()) }

func asEntry(pair op.Pair, err error) (Entry, error) { return Entry(pair), err }

// Range is All for the keys from one up to, and not including, another. A nil bound is no bound.
func (s *Sorted) Range(from, to []byte) iter.Seq2[Entry, error] {
	return s.entries(sortedKind.Range(bytes.Clone(from), bytes.Clone(to)))
}
