package nvlist

import (
	"encoding/binary"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// Set is the list as its paper has it: keys in byte order, after one head, which
// is the root. In a move, a member is both the key and the value of its element. It is plumbing: programs use nvstore.Set.
type Set struct{ Keyed }

// NewSet returns the kind. It is plumbing for package nvstore.
func NewSet() Set { return Set{Keyed{linear{}}} }

// Code implements op.Kind.
func (Set) Code() op.KindCode { return op.SetCode }

// Name implements op.Kind.
func (Set) Name() string { return "set" }

// Create implements op.Kind.
func (Set) Create(x *op.Client, _ int) (pmem.Offset, error) { return newHead(x, linksSize) }

// Walk implements op.Kind.
func (s Set) Walk(x *op.Client, c *op.Container, v op.Visitor) {
	v.Block(pmem.Span{Start: c.Root, Size: linksSize})
	s.on(x, c).walk(node(c.Root), v, func(node) {})
}

// Take implements op.Source.
func (s Set) Take(x *op.Client, from op.End, e *op.Element) error {
	err := s.Keyed.Take(x, from, e)
	if err == nil {
		e.Value = op.Small(e.Key)
	}
	return err
}

// Give implements op.Target. The member is the end's key, or else the element's value.
func (s Set) Give(x *op.Client, to op.End, e *op.Element) error {
	member, err := memberAt(x, to, e)
	if err != nil {
		return err
	}
	return s.on(x, to.Container).give(member, &op.Value{})
}

// memberAt returns the member that an element becomes at an end, and discards its value.
func memberAt(x *op.Client, to op.End, e *op.Element) ([]byte, error) {
	if x.Discard(e); to.Key != nil {
		return to.Key, nil
	}
	if len(e.Value.Bytes) == 0 {
		return e.Key, e.Verify() // as Scan yields it
	}
	return e.Value.Bytes, e.Verify()
}

// linear is no index at all.
type linear struct{}

// prefix is a key's first eight bytes, which order most pairs of keys.
func prefix(key []byte) uint64 {
	var first [8]byte
	copy(first[:], key)
	return binary.BigEndian.Uint64(first[:])
}

func (linear) place(_ list, key []byte) probe                 { return probe{order: prefix(key), key: key} }
func (linear) start(l list, _ probe, f finger) (node, finger) { return node(l.c.Root), f }
func (linear) newHeight(list, probe, bool) level              { return 0 }
func (linear) isHead(uint64) bool                             { return false }
func (linear) resized(list, probe, bool)                      {}
