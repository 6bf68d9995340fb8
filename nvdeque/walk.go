package nvdeque

import (
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// walk verifies the links and the colouring, reports the nodes, and counts them.
// The caller reports the root.
func (l chromo) walk(v op.Visitor) int {
	var previous, current memento
	if l.clone(l.anchor(op.Front), &previous); previous.status()&removed != 0 {
		pmem.Damaged(previous.node.owner(), "an anchor is marked as removed")
	}
	for count := 0; ; count++ {
		n := previous.neighbour(op.Back)
		if n != l.anchor(op.Back) {
			v.Block(pmem.Span{Start: n.owner(), Size: linksSize})
		}
		l.clone(n, &current)
		switch {
		case current.neighbour(op.Front) != previous.node:
			pmem.Damaged(n.left(), "a node's links disagree with its neighbour's")
		case current.colour() == previous.colour() || min(current.colour(), previous.colour()) == temporary:
			pmem.Damaged(n.left(), "the colouring is not legal")
		case current.status()&removed != 0:
			pmem.Damaged(n.owner(), "a removed node is still linked")
		case n == l.anchor(op.Back):
			return count
		}
		v.Item(n.item())
		previous = current
	}
}

// scan yields a live list's elements from the front. If the node that it stands on
// is removed, resume says where to go on from: a node that it protects, or 0 to stop.
func (l chromo) scan(c *op.Container, resume func(gone *memento) node, yield func(*op.Element) bool) {
	l.traverse(c, l.anchor(op.Front), op.Back, resume, func(_ *memento, e *op.Element) bool { return yield(e) })
}

// traverse is scan from beyond a protected node towards a side.
func (l chromo) traverse(c *op.Container, from node, side op.Side, resume func(gone *memento) node, visit func(*memento, *op.Element) bool) {
	var at, next memento
	var e op.Element
	behind, ahead, value := l.Hazard(), l.Hazard(), l.Hazard()
	for n, retries := from, (op.Retries{}); n != 0; retries.Count(l.M, c.Root) {
		if l.clone(n, &at); at.status()&removed != 0 {
			if l.isAnchor(n) {
				pmem.Damaged(n.owner(), "an anchor is marked as removed")
			}
			n = resume(&at)
			continue
		}
		if !l.follow(&at, side, ahead, &next) {
			continue
		}
		if l.isAnchor(next.node) {
			return
		}
		if l.LoadElement(next.node.item(), c.Salt(), &e); l.Hold(value, &e) && !l.unchanged(&next) {
			continue
		}
		if !visit(&next, &e) {
			return
		}
		n, behind, ahead, retries = next.node, ahead, behind, op.Retries{}
	}
}

// count is Len for a list whose anchors do not see every change.
func count(x *op.Client, c *op.Container) (items int) {
	c.Kind.Scan(x, c, func(*op.Element) bool { items++; return true })
	return items
}

// resumeAtEnds is scan's resume for a list that loses nodes only at its ends:
// everything on one side of the removed node has gone too.
func (l chromo) resumeAtEnds(gone *memento) node {
	if gone.status()&removedAtBack != 0 {
		return 0
	}
	return l.anchor(op.Front)
}
