package nvdeque

// This file lets the job queue work inside a deque, and not only at its ends: look
// for a node, remove it, insert beside it, and remove a long run from the front.
//
// Removing and inserting are DCAS-Chromo's. Removing a run departs from the paper, which owns
// every node that it removes. A round has no room for a hundred, so it owns only the
// first and the last, and their outer neighbours. That opens two races:
//
//  1. The remover passes a node. Another client removes it, or inserts beside it. The
//     remover commits, and frees a node twice or loses one.
//  2. A reader stands inside the run. The remover commits and frees the run. The reader's
//     node looks unchanged, so it follows a link to a block that has been used again.
//
// One more cell, the splice cell, closes both. Every removal of a run, and every change away from the
// ends, acquires it, which gives it a new stamp. A cursor notes the stamp when it opens.
// The removal demands that stamp, and a reader compares it after protecting each node.
//
// Pushes and pops need no such care: each owns an anchor, and a node next to it, which a
// removal that reaches them owns too. Deque.Scan does not look at the splice cell, so it
// must not run on a live deque that loses runs. After Remove it may yield an element again.

import (
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// Cursor is plumbing for the job queue: it stands on a node of a Deque, or on an
// anchor. After op.ErrRetry it must be opened again.
type Cursor struct {
	l      chromo
	salt   uint64
	splice pmem.Cell
	at     memento
	// The hazard pointers of the node, of the one before it, and of a large value.
	here, behind, value pmem.Hazard

	// The ends of the run that Gather has built, and the nodes between them.
	anchor, first, last memento
	run                 []node
}

// spliceAt is the rest of the front anchor's line. Its value is always 0.
func (l chromo) spliceAt() pmem.Offset { return l.root.Plus(linksSize) }

// Open puts the cursor on the anchor at a side.
func (c *Cursor) Open(x *op.Client, in *op.Container, side op.Side) error {
	if err := x.RoomForPart(); err != nil {
		return err
	}
	c.l, c.salt, c.run = chromo{&x.Planner, in.Root}, in.Salt(), c.run[:0]
	c.here, c.behind, c.value = x.Hazard(), x.Hazard(), x.Hazard()
	c.splice = x.Plan.ReadCell(c.l.spliceAt())
	c.l.clone(c.l.anchor(side), &c.at)
	c.anchor = c.at
	return nil
}

// Spliced reports whether a cursor may have changed the deque since Open.
func (c *Cursor) Spliced() bool {
	return c.l.M.Load(c.l.spliceAt().Plus(pmem.WordSize)) != c.splice.Stamp
}

// Node returns where the cursor's node is.
func (c *Cursor) Node() pmem.Offset { return c.at.node.owner() }

// Jump moves to a node and loads its element. Present must report whether the node is still in the deque.
func (c *Cursor) Jump(to pmem.Offset, present func() bool, e *op.Element) error {
	if c.l.Protect(c.here, to); !present() {
		return op.ErrRetry
	}
	if c.l.clone(node(to), &c.at); c.at.status()&removed != 0 {
		return op.ErrRetry
	}
	return c.load(e)
}

// Move goes to the next node towards a side and loads its element. At the anchor it returns op.ErrEmpty.
func (c *Cursor) Move(side op.Side, e *op.Element) error {
	const tries = 64 // a node is acquired, and stays, whenever its neighbour changes
	for range tries {
		var next memento
		if c.follow(&c.at, side, c.behind, &next) {
			if c.at, c.here, c.behind = next, c.behind, c.here; c.l.isAnchor(next.node) {
				return op.ErrEmpty
			}
			return c.load(e)
		}
		if c.l.clone(c.at.node, &c.at); !c.valid() || len(c.run) > 0 {
			break
		}
	}
	return op.ErrRetry
}

func (c *Cursor) valid() bool { return c.at.status()&removed == 0 && !c.Spliced() }

// follow is chromo's, with the look at the splice cell.
func (c *Cursor) follow(from *memento, side op.Side, h pmem.Hazard, next *memento) bool {
	l, n := c.l, from.neighbour(side)
	if l.Protect(h, n.owner()); !l.unchanged(from) || c.Spliced() || from.status()&removed != 0 {
		return false
	}
	if n != 0 {
		if l.clone(n, next); next.neighbour(opposite(side)) == from.node && next.status()&removed == 0 {
			return true
		}
	}
	if l.unchanged(from) && !c.Spliced() && l.Plan.Valid() && l.Plan.Err() == nil {
		pmem.Damaged(from.node.owner(), "a node's links disagree with its neighbour's")
	}
	return false
}

func (c *Cursor) load(e *op.Element) error {
	if c.l.LoadElement(c.at.node.item(), c.salt, e); c.l.Hold(c.value, e) {
		// The cursor keeps the links that it came by, so that InsertAfter fails if they have changed.
		if status(c.l.Plan.Read(c.at.node.owner()))&removed != 0 || c.Spliced() {
			return op.ErrRetry
		}
	}
	return nil
}

// holdSplice makes the plan fail if any cursor commits first, and every other cursor fail after it.
func (c *Cursor) holdSplice() { c.l.Plan.ClaimExact(c.l.spliceAt(), c.splice, c.splice.Value) }

// Keep makes the plan fail if the node is removed.
func (c *Cursor) Keep() error {
	if !c.valid() {
		return op.ErrRetry
	}
	c.holdSplice()
	c.l.acquire(&c.at, c.at.status())
	return nil
}

// Remove plans to remove the node.
func (c *Cursor) Remove() error {
	var set [3]memento
	c.l.clone(c.at.node, &set[1])
	if !c.follow(&set[1], op.Front, c.behind, &set[0]) || !c.follow(&set[1], op.Back, c.l.Hazard(), &set[2]) {
		return op.ErrRetry
	}
	c.holdSplice()
	// An anchor keeps the count, so one is acquired wherever the node is.
	return c.counting(&set[0], -1, func() error { return c.l.remove(set[:], op.Front, true) })
}

// InsertAfter plans to link a batch, which was built for the back, after the node.
func (c *Cursor) InsertAfter(b *Batch) error {
	var right memento
	if !c.follow(&c.at, op.Back, c.behind, &right) {
		return op.ErrRetry
	}
	if c.l.M.Flush(b.nodes.first.owner(), linksSize); right.node == c.l.anchor(op.Back) {
		c.l.insert(&c.at, &right, b.nodes, op.Back)
		return nil
	}
	c.holdSplice()
	return c.counting(&c.at, b.nodes.length, func() error { c.l.insert(&c.at, &right, b.nodes, op.Front); return nil })
}

// counting plans a change whose left node is given. Unless that is the front anchor, which
// the change then counts in by itself, it adds to that anchor's count.
func (c *Cursor) counting(left *memento, items int, change func() error) error {
	err := change()
	if front := c.l.anchor(op.Front); err == nil && left.node != front {
		var anchor memento
		c.l.clone(front, &anchor)
		c.l.acquire(&anchor, anchor.status().plus(items))
	}
	return err
}

// Gather adds the node to the run that RemoveRun is to remove. The cursor must have been
// opened at the front, and have gathered every node that it has passed.
func (c *Cursor) Gather() {
	if len(c.run) == 0 {
		c.first, c.here = c.at, c.l.Hazard()
		c.l.Protect(c.here, c.at.node.owner())
	}
	c.last, c.run = c.at, append(c.run, c.at.node)
}

// RemoveRun plans to remove the run. The cursor must have made one Move past it.
func (c *Cursor) RemoveRun() error {
	set := []memento{c.anchor, c.first, c.last, c.at}
	if c.anchor.neighbour(op.Back) != c.first.node {
		return op.ErrRetry
	}
	if len(c.run) == 1 {
		set = append(set[:2], c.at)
	} else {
		for _, inner := range c.run[1 : len(c.run)-1] {
			c.l.Removes(inner.owner())
		}
	}
	c.holdSplice()
	return c.l.unlink(set, len(c.run), op.Front, false)
}

// MarkRemoved marks the nodes of a run whose removal has committed, before they are freed. Only a
// repair that has lost the allocator's table needs that, so a crash may skip it.
func (c *Cursor) MarkRemoved() {
	for _, n := range c.run {
		c.l.M.CAS(n.owner(), 0, uint64(removed))
	}
}
