package nvdeque

// This file is the queue of Michael and Scott, "Simple, Fast, and Practical
// Non-Blocking and Blocking Concurrent Queue Algorithms", made move-ready as in
// Algorithm 5 of Cederman and Tsigas, whose line numbers it cites. A plain push or
// pop commits by one CAS, and only a move runs a round: see multi.Plan.ClaimSolo.
//
// Departures:
//
//   - Nodes are numbered, which gives the length, and lets a scan tell whether
//     the head has passed it.
//   - After the first part of a composed operation, a lagging tail is swung in the
//     plan, since the node after it may be one that is only planned.

import (
	"fmt"

	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// The root is two cells, a line each. Links are pointers as in pointer.go.
//
//	0   head   the dummy, whose item has been popped and is never read again
//	64  tail   the last node or the one before it; never behind the head
//
// A fifoNode is such a pointer, with its check. A node:
//
//	0   next   a cell: 0, then set once
//	16  index  one more than that of the node before, modulo 2^60, with parity
//	24  item   absent from the first dummy
type fifoNode uint64

const (
	fifoRootSize            = 2 * pmem.LineSize
	fifoLinksSize pmem.Size = 24
)

func (n fifoNode) next() pmem.Offset  { return pmem.Offset(n % (1 << pointerBits)) }
func (n fifoNode) index() pmem.Offset { return n.next().Plus(pmem.CellSize) }
func (n fifoNode) item() pmem.Offset  { return n.next().Plus(fifoLinksSize) }

// fifo is a client's view of one queue.
type fifo struct {
	*op.Planner
	head, tail pmem.Offset
}

func fifoAt(x *op.Client, root pmem.Offset) fifo {
	return fifo{&x.Planner, root, root.Plus(pmem.LineSize)}
}

func (q fifo) index(n fifoNode) uint64 { return q.LoadChecked(n.index(), "a node's index") }

// distance returns how many links lead from one node to another, or back, if it is negative.
func (q fifo) distance(from, to fifoNode) int64 { return int64((q.index(to)-q.index(from))<<4) >> 4 }

func (q fifo) next(n fifoNode) fifoNode { return fifoNode(verified(n.next(), q.Plan.Read(n.next()))) }

func (q fifo) pointsTo(end pmem.Offset, n fifoNode) bool { return q.Plan.Read(end) == uint64(n) }

// protect returns the node at the head or the tail, and that cell.
func (q fifo) protect(end pmem.Offset, h pmem.Hazard) (fifoNode, pmem.Cell) {
	_, cell := protectPointee(&q.Reader, end, h)
	if cell.Value == 0 {
		pmem.Damaged(end, "a fifo has lost an end")
	}
	return fifoNode(cell.Value), cell
}

// pair returns the node at the head or the tail and the one after it, or 0, both protected
// (Q6-Q10, Q23-Q28). Seen is the end's cell or, if there is no next node, the empty link.
func (q fifo) pair(end pmem.Offset) (n, next fifoNode, seen pmem.Cell) {
	for first, second := q.Hazard(), q.Hazard(); ; {
		n, seen = q.protect(end, first)
		link := q.Plan.ReadCell(n.next())
		if link.Value == 0 {
			return n, 0, link // an end cannot leave the last node
		}
		next = fifoNode(verified(n.next(), link.Value))
		if q.Protect(second, next.next()); q.pointsTo(end, n) {
			q.checkOrder(n, next)
			return n, next, seen
		}
	}
}

func (q fifo) checkOrder(n, next fifoNode) {
	if q.distance(n, next) != 1 {
		pmem.Damaged(n.next(), "a fifo's nodes are out of order")
	}
}

// swing moves the tail on from a protected node, unless somebody else has (Q12, Q19, Q31).
func (q fifo) swing(from, to fifoNode) {
	for q.pointsTo(q.tail, from) {
		if !q.Plan.Empty() {
			q.Plan.Claim(q.tail, uint64(from), uint64(to))
			return
		}
		if q.M.CAS(q.tail, uint64(from), uint64(to)) {
			return
		}
	}
}

// FIFO is a queue: values arrive at the back and leave at the front. It is plumbing: programs use nvstore.FIFO.
type FIFO struct{}

var errFIFOSide = fmt.Errorf("%w: a fifo is pushed at the back and popped at the front", op.ErrUnsupported)

// Code implements op.Kind.
func (FIFO) Code() op.KindCode { return op.FIFOCode }

// Name implements op.Kind.
func (FIFO) Name() string { return "fifo" }

// Create implements op.Kind.
func (f FIFO) Create(x *op.Client, capacity int) (pmem.Offset, error) {
	if err := op.NoCapacity(f, capacity); err != nil {
		return 0, err
	}
	dummy, err := x.NewZeroed(fifoLinksSize)
	if err != nil {
		return 0, err
	}
	x.M.Words(fifoNode(dummy).index(), 1)[0] = crc.WithParity(0)
	root, err := x.Arena.Allocate(fifoRootSize, x.Priority)
	if err != nil {
		return 0, err
	}
	copy(x.M.Words(root, int(fifoRootSize/pmem.WordSize)), []uint64{0: pointerTo(dummy), 8: pointerTo(dummy), 15: 0})
	x.M.Flush(root, fifoRootSize)
	return root, nil
}

// Give implements op.Target.
func (FIFO) Give(x *op.Client, to op.End, e *op.Element) error {
	if to.Side != op.Back {
		return errFIFOSide
	}
	q := fifoAt(x, to.Root)
	last, next, link := q.pair(q.tail)
	if next != 0 {
		if link = x.Plan.ReadCell(next.next()); link.Value != 0 {
			if q.pointsTo(q.tail, last) && x.Plan.Valid() {
				pmem.Damaged(q.tail, "a fifo's tail is far from its last node")
			}
			return op.ErrRetry
		}
		q.swing(last, next)
		last = next
	}
	index := crc.Payload(q.index(last) + 1)
	x.Arena.Stream()
	n, links, err := x.NewNode(to.Container, fifoLinksSize, e.Key, &e.Value)
	if err != nil {
		return err
	}
	links[0], links[1], links[2] = 0, 0, crc.WithParity(index)
	x.Plan.ClaimSolo(last.next(), link, pointerTo(n)) // Q14 commits. A crash after it leaves the tail lagging.
	x.AfterCommit(to.Container, uint64(last))
	return nil
}

// Maintain implements op.Maintainer. It is the cleanup-phase of Give, which still protects last.
func (FIFO) Maintain(x *op.Client, c *op.Container, last uint64) {
	q := fifoAt(x, c.Root)
	x.M.CAS(q.tail, last, uint64(q.next(fifoNode(last))))
}

// Take implements op.Source. The element's node stays, as the dummy; a large value leaves.
func (FIFO) Take(x *op.Client, from op.End, e *op.Element) error {
	if from.Side != op.Front {
		return errFIFOSide
	}
	q := fifoAt(x, from.Root)
	dummy, first, head := q.pair(q.head)
	if first == 0 {
		return op.ErrEmpty
	}
	if !x.Peeking {
		q.swing(dummy, first)
	}
	x.LoadElement(first.item(), from.Salt(), e)
	x.Plan.ClaimSolo(q.head, head, uint64(first)) // Q34 commits
	x.Removes(dummy.next())
	return nil
}

// Len implements op.Kind, in constant time.
func (FIFO) Len(x *op.Client, c *op.Container) int {
	q := fifoAt(x, c.Root)
	for mark := x.HazardMark(); ; x.ReuseHazards(mark) {
		dummy, _ := q.protect(q.head, x.Hazard())
		last, next, _ := q.pair(q.tail)
		if next != 0 {
			last = next
		}
		if !q.pointsTo(q.head, dummy) {
			continue
		}
		count := int(q.distance(dummy, last))
		if count < 0 {
			pmem.Damaged(q.tail, "a fifo's tail is behind its head")
		}
		x.ReuseHazards(mark)
		return count
	}
}

// Measured implements op.Measured.
func (FIFO) Measured() {}

// Walk implements op.Kind.
func (FIFO) Walk(x *op.Client, c *op.Container, v op.Visitor) {
	q := fifoAt(x, c.Root)
	v.Block(pmem.Span{Start: c.Root, Size: fifoRootSize})
	last, _ := q.protect(q.head, x.Hazard())
	v.Block(pmem.Span{Start: last.next(), Size: fifoLinksSize})
	previous := last
	for n := q.next(last); n != 0; n = q.next(n) {
		v.Block(pmem.Span{Start: n.next(), Size: fifoLinksSize})
		q.checkOrder(last, n)
		v.Item(n.item())
		previous, last = last, n
	}
	if !q.pointsTo(q.tail, last) && !q.pointsTo(q.tail, previous) {
		pmem.Damaged(q.tail, "a fifo's tail is far from its last node")
	}
}

// Scan implements op.Kind.
func (FIFO) Scan(x *op.Client, c *op.Container, yield func(*op.Element) bool) {
	var e op.Element
	q := fifoAt(x, c.Root)
	behind, ahead, front, value := x.Hazard(), x.Hazard(), x.Hazard(), x.Hazard()
	for at, _ := q.protect(q.head, behind); ; {
		next := q.next(at)
		if next == 0 {
			return
		}
		x.Protect(ahead, next.next())
		dummy, _ := q.protect(q.head, front)
		if q.distance(at, dummy) > 0 {
			at, behind, front = dummy, front, behind
			continue
		}
		q.checkOrder(at, next)
		if x.LoadElement(next.item(), c.Salt(), &e); x.Hold(value, &e) && !q.pointsTo(q.head, dummy) {
			continue
		}
		if !yield(&e) {
			return
		}
		at, behind, ahead = next, ahead, behind
	}
}
