package nvdeque

import (
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// A node of a fifo, stack or ring has no link back to vouch for it, and a damaged
// pointer must not get a stranger's block freed. So a pointer has a check:
//
//	bits 0-47 the node's offset | 48-62 a hash of it
//
// The nil pointer is 0.
const pointerBits = 48

func pointerTo[Node ~uint64](n Node) uint64 {
	return uint64(n) | op.Mix(uint64(n))>>(pointerBits+1)<<pointerBits
}

// pointee returns the node, or 0, of a pointer that was read at some place.
func pointee(at pmem.Offset, pointer uint64) pmem.Offset {
	return pmem.Offset(verified(at, pointer) % (1 << pointerBits))
}

// verified returns a pointer that was read at some place, if it passes its check.
func verified(at pmem.Offset, pointer uint64) uint64 {
	if pointerTo(pointer%(1<<pointerBits)) != pointer {
		pmem.Damaged(at, "a link fails its check")
	}
	return pointer
}

// protectPointee reads a root's cell through the plan, and protects the node that it points to.
func protectPointee(x *op.Reader, at pmem.Offset, h pmem.Hazard) (pmem.Offset, pmem.Cell) {
	for {
		cell := x.Plan.ReadCell(at)
		n := pointee(at, cell.Value)
		if x.Protect(h, n); x.Plan.Read(at) == cell.Value {
			return n, cell
		}
	}
}
