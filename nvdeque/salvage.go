package nvdeque

// This file tells a repair how each kind's nodes are linked. It reads words as
// they are, and helps no round.

import (
	"math"

	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// peek reads a link without helping, and without a pointer's check.
func peek(x *op.Reader, at pmem.Offset) uint64 { return x.M.Load(at) % (1 << pointerBits) }

// itemOf returns the item of the node that a link leads to, or 0.
func itemOf(link uint64, links pmem.Size) pmem.Offset {
	if target(link) == 0 {
		return 0
	}
	return target(link).owner().Plus(links)
}

func (l chromo) trace(item pmem.Offset, _ *op.Element) op.Trace {
	n := node(item - pmem.Offset(linksSize))
	left, right := peek(&l.Reader, n.left()), peek(&l.Reader, n.right())
	t := op.Trace{
		First: target(left) == l.anchor(op.Front), Last: target(right) == l.anchor(op.Back),
		Removed: status(peek(&l.Reader, n.owner()))&removed != 0,
	}
	if !t.First {
		t.Previous = itemOf(left, linksSize)
	}
	if !t.Last {
		t.Next = itemOf(right, linksSize)
	}
	return t
}

// Salvage implements op.Salvager.
func (d Deque) Salvage(x *op.Client, c *op.Container, _ int) op.Salvage {
	return op.Salvage{Trace: chromo{&x.Planner, c.Root}.trace, Length: func() int { return d.Len(x, c) }}
}

// Salvage implements op.Salvager.
func (List) Salvage(x *op.Client, c *op.Container, _ int) op.Salvage {
	return op.Salvage{Trace: chromo{&x.Planner, c.Root}.trace}
}

// Salvage implements op.Salvager.
func (p Priority) Salvage(x *op.Client, c *op.Container, _ int) op.Salvage {
	return op.Salvage{Trace: p.list(x, c.Root).trace}
}

// Salvage implements op.Salvager.
func (f FIFO) Salvage(x *op.Client, c *op.Container, _ int) op.Salvage {
	q := fifoAt(x, c.Root)
	nodeOf := func(item pmem.Offset) fifoNode { return fifoNode(item - pmem.Offset(fifoLinksSize)) }
	return op.Salvage{
		Unmarked: true,
		Length: func() int {
			if head, _ := q.protect(q.head, x.Hazard()); q.next(head) == 0 && !q.pointsTo(q.tail, head) {
				pmem.Damaged(head.next(), "a fifo's dummy has been wiped")
			}
			return f.Len(x, c)
		},
		Trace: func(item pmem.Offset, _ *op.Element) op.Trace {
			n := nodeOf(item)
			next := peek(&x.Reader, n.next())
			return op.Trace{Next: itemOf(next, fifoLinksSize), Last: next == 0 && peek(&x.Reader, q.tail) == uint64(n), Number: crc.Payload(q.M.Load(n.index()))}
		},
		Dummy: func(first pmem.Offset) bool { return q.isDummy(nodeOf(first)) },
	}
}

// isDummy judges the first node that has an item. It is not the dummy if the head
// names one before it, or one that has been wiped. Otherwise the head is right, or is the damage.
func (q fifo) isDummy(first fifoNode) bool {
	head, firstIndex := fifoNode(peek(&q.Reader, q.head)), crc.Payload(q.M.Load(first.index()))
	if head != first && head.next() >= pmem.DataStart && head.item() < q.M.Heap().Extent() && uint64(head)%16 == 0 {
		next, index := peek(&q.Reader, head.next()), crc.Payload(q.M.Load(head.index()))
		if next == uint64(first) || crc.Payload(index+1) == firstIndex || next == 0 && index == 0 && q.Arena.SizeAt(head.next()) != 0 {
			return false
		}
	}
	return head == first || firstIndex > 1
}

// Salvage implements op.Salvager.
func (kind Stack) Salvage(x *op.Client, c *op.Container, _ int) op.Salvage {
	s := stack{&x.Planner, c.Root}
	return op.Salvage{Length: func() int { return kind.Len(x, c) }, Trace: func(item pmem.Offset, _ *op.Element) op.Trace {
		n := stackNode(item - pmem.Offset(stackLinksSize))
		height := crc.Payload(x.M.Load(n.height()))
		return op.Trace{
			Next: itemOf(peek(&x.Reader, n.below()), stackLinksSize), First: peek(&x.Reader, s.top) == uint64(n), Last: height == 1,
			Number: math.MaxInt64 - height, Removed: s.popped(n),
		}
	}}
}

// Salvage implements op.Salvager. A node's neighbours are those of the cell that names it.
func (Ring) Salvage(x *op.Client, c *op.Container, capacity int) op.Salvage {
	size := capacity + spareCells
	cells := make([]uint64, size)
	for k := range cells {
		cells[k] = mendedCell(x, c.Root.Plus(ringArrayAt+pmem.Size(k)*pmem.CellSize))
	}
	cell := func(k int) uint64 { return cells[(k+size)%size] }
	null := func(k int) bool { return isNull(pmem.Cell{Value: cell(k)}) }
	places, afterNull := map[pmem.Offset]int{}, 0
	for k := range size {
		if !null(k) {
			places[pmem.Offset(cell(k))] = k
		} else if null(k - 1) {
			afterNull = k
		}
	}
	return op.Salvage{Unmarked: true, Length: func() int { return len(places) }, Trace: func(item pmem.Offset, _ *op.Element) op.Trace {
		k, named := places[item]
		if !named {
			return op.Trace{}
		}
		t := op.Trace{First: null(k - 1), Last: null(k + 1), Number: uint64((k-afterNull+size)%size) + 1}
		if !t.First {
			t.Previous = pmem.Offset(cell(k - 1))
		}
		if !t.Last {
			t.Next = pmem.Offset(cell(k + 1))
		}
		return t
	}}
}

// mendedCell is peek for a ring's cell, which is the only record of its node's place.
// A pointer's check is strong enough to tell which one bit of it has flipped.
func mendedCell(x *op.Client, at pmem.Offset) uint64 {
	sound := func(word uint64) bool {
		n := pmem.Offset(word % (1 << pointerBits))
		return isNull(pmem.Cell{Value: word}) || pointerTo(n) == word && x.Arena.SizeAt(n) != 0
	}
	// Zero is one bit from a null, but more likely a wiped pointer.
	if word := x.M.Load(at); word != 0 && !sound(word) {
		for bit := range 64 {
			if mended := word ^ 1<<bit; sound(mended) {
				return mended % (1 << pointerBits)
			}
		}
	}
	return peek(&x.Reader, at)
}
