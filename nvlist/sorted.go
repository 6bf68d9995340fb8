package nvlist

import (
	"bytes"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// Sorted is a map in the byte order of its keys: a Harris list with towers. As a
// source it gives the element at a key, or with no key the first or the last. It is plumbing: programs use nvstore.Sorted.
type Sorted struct{ Keyed }

// NewSorted returns the kind. It is plumbing for package nvstore.
func NewSorted() Sorted { return Sorted{Keyed{towers{}}} }

// Code implements op.Kind.
func (Sorted) Code() op.KindCode { return op.SortedCode }

// Name implements op.Kind.
func (Sorted) Name() string { return "sorted" }

// Create implements op.Kind.
func (Sorted) Create(x *op.Client, _ int) (pmem.Offset, error) {
	root, err := x.NewZeroed(skipRootSize)
	if err == nil {
		initSkipList(x, root)
	}
	return root, err
}

// Walk implements op.Kind.
func (s Sorted) Walk(x *op.Client, c *op.Container, v op.Visitor) {
	v.Block(pmem.Span{Start: c.Root, Size: skipRootSize})
	s.on(x, c).walkTowers(v, func(node) {})
}

// Prepare implements op.Preparer: it strips the tower of a node that is being taken.
func (s Sorted) Prepare(x *op.Client, c *op.Container, victim uint64) {
	l := s.on(x, c)
	l.strip(node(victim), l.finger())
}

// Maintain implements op.Maintainer: it links the tower of a new node.
func (s Sorted) Maintain(x *op.Client, c *op.Container, subject uint64) {
	s.on(x, c).raise(node(subject))
}

// Range returns a Scan of the keys from one up to, and not including, another. A
// nil bound is no bound.
func (s Sorted) Range(from, to []byte) op.ScanFunc {
	return func(x *op.Client, c *op.Container, yield func(*op.Element) bool) {
		l := s.on(x, c)
		l.scan(l.place(l, from), func(e *op.Element) bool {
			return (to == nil || bytes.Compare(e.Key, to) < 0) && yield(e)
		})
	}
}
