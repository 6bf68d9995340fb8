package nvdeque

import (
	"encoding/binary"

	"github.com/nvstore/nvstore/internal/multi"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// A handle outlives its node, and a hazard pointer that is published after a
// block was freed protects nothing. So one word must prove that a block is a live
// node of this list, whatever else is being written there: the node's status,
// which is then a seal.
//
//	bit 0 zero | 1 parity | 2 sealed | 3-62 the handle's tag, xor a mask
//
// The round that inserts a node writes its seal, and the one that removes it erases
// it, so no abandoned node has one and a rollback takes it back. The mask depends on
// the list's salt and the node's offset, and no handle shows it, so stored bytes
// pass for a seal only by a chance of 2^-60.
const (
	sealed   status = 4
	tagShift        = 3
	maxTag          = multi.MaxValue >> tagShift
)

// Handle names a node of a List. The zero value names none. It is plumbing for nvstore.List.
type Handle struct {
	node node
	tag  uint64
}

// HandleSize is the size of a handle as a key. It is plumbing for nvstore.List.
const HandleSize = 16

// HandleOf returns the handle in the numbers of an insertion's outcome. It is plumbing for nvstore.List.
func HandleOf(numbers [2]uint64) Handle { return Handle{node(numbers[0]), numbers[1]} }

// Key returns the handle as the key of an op.End.
func (h Handle) Key() []byte {
	key := binary.BigEndian.AppendUint64(make([]byte, 0, HandleSize), uint64(h.node))
	return binary.BigEndian.AppendUint64(key, h.tag)
}

// ParseHandle is the inverse of Key. It returns the zero handle and false for a key of another size.
// It is plumbing for nvstore.List.
func ParseHandle(key []byte) (Handle, bool) {
	if len(key) != HandleSize {
		return Handle{}, false
	}
	return Handle{node(binary.BigEndian.Uint64(key)), binary.BigEndian.Uint64(key[HandleSize/2:])}, true
}

// newHandle returns a handle that no other node has had. A slot's rounds never
// recur within an incarnation, and the nodes of one round differ in their offsets.
func newHandle(x *op.Planner, n node) Handle {
	origin := op.Mix(op.Mix(x.M.Heap().Incarnation()) + uint64(x.M.Slot()))
	return Handle{n, op.Mix(origin+uint64(x.Descriptor.Next())) & maxTag}
}

func mask(c *op.Container, n node) uint64 { return op.Mix(op.Mix(c.Salt())^uint64(n)) & maxTag }

func (h Handle) seal(c *op.Container) status {
	s := status(h.tag^mask(c, h.node))<<tagShift | sealed
	return s | s.oddness()*parityBit
}

func (l chromo) handle(c *op.Container, m *memento) Handle {
	l.expectParity(m.node, m.status())
	return Handle{m.node, uint64(m.status())>>tagShift ^ mask(c, m.node)}
}

// reach protects a handle's node, and reports whether it was then still in the
// list, or at least not yet let go by its remover. It helps nobody and writes nothing.
func (l chromo) reach(c *op.Container, h Handle, hazard pmem.Hazard) bool {
	at, heap := h.node.owner(), l.M.Heap()
	if h.tag > maxTag || l.isAnchor(h.node) || at < pmem.DataStart || at >= heap.Extent() || pmem.Size(at)%pmem.CellSize != 0 || !heap.Backed(at) {
		return false
	}
	allocated := l.Arena.SizeAt(at) != 0
	l.Protect(hazard, at)
	switch wrong := status(multi.Value(pmem.Cell{Value: l.M.Load(at)})) ^ h.seal(c); {
	case wrong&^parityBit == 0 && !allocated:
		pmem.Damaged(at, "a list's node is not allocated")
	case wrong&^parityBit == 0:
		return true
	case wrong&(wrong-1) == 0 && l.hasParity(): // any two seals differ in more bits than one
		pmem.Damaged(at, "a node's status fails its check")
	}
	return false
}
