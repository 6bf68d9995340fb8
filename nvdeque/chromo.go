package nvdeque

// This file is the doubly-linked list of Attiya and Hillel, "Built-in Coloring for
// Highly-Concurrent Doubly-Linked Lists". An operation clones its data set into
// mementos, then plans to acquire the nodes in the order of their colours and to
// apply its changes. Package multi runs the phases, and helps.
//
// Departures:
//
//   - The decision is taken once all nodes are held, and readers help, so the
//     linearization point is the step to APPLY.
//   - A removal recolours its right node only if the left one has the same colour.
//   - A colour shares its node's left link and ABA counter. That mends line 115,
//     which expects a colour that line 121 has replaced.
//   - A removed node is marked invalid in its owner word, and keeps its links.
//   - Finding the list empty is a read, and acquires nothing.

import (
	"math/bits"

	"github.com/nvstore/nvstore/internal/multi"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// A node is three cells and an item. The root is the two anchors, a line each.
//
//	0   owner   value: a status; stamp: the round that holds the node, or last did
//	16  left    value: node and colour; stamp: ABA counter
//	32  right   value: node; stamp: ABA counter
//	48  item
type node pmem.Offset

const (
	linksSize  = 3 * pmem.CellSize
	anchorSize = pmem.LineSize
)

func (n node) owner() pmem.Offset { return pmem.Offset(n) }
func (n node) left() pmem.Offset  { return pmem.Offset(n).Plus(pmem.CellSize) }
func (n node) right() pmem.Offset { return pmem.Offset(n).Plus(2 * pmem.CellSize) }
func (n node) item() pmem.Offset  { return pmem.Offset(n).Plus(linksSize) }

// link is left or right: the one towards a side.
func (n node) link(side op.Side) pmem.Offset { return n.left().Plus(pmem.Size(side) * pmem.CellSize) }

// status is the value of an owner cell. It changes only as a round releases the node.
//
//	bit 0 removed | 1 removed at the back | 2-62 in an anchor: items added less items removed there
//
// A List's nodes keep their seals in bits 2-62. In those and in anchors, bit 1 is
// instead a parity bit, which makes the number of set bits even.
type status uint64

const (
	removed       status = 1
	removedAtBack status = 2
	parityBit     status = 2
	countShift           = 2
)

// plus leaves a parity that was wrong still wrong.
func (s status) plus(items int) status {
	sum := (s + status(items)<<countShift) & status(multi.MaxValue)
	return sum ^ (s^sum).oddness()*parityBit
}

func (s status) oddness() status { return status(bits.OnesCount64(uint64(s)) & 1) }

// hasParity reports whether the list's statuses have had parity from the start, as
// those of format 1 have not. If so, the word after the back anchor's cells is not 0.
func (l chromo) hasParity() bool { return l.M.Load(l.anchor(op.Back).item()) != 0 }

// expectParity verifies the status of a List's node that has not been removed.
func (l chromo) expectParity(n node, s status) {
	if s.oddness() != 0 && l.hasParity() {
		pmem.Damaged(n.owner(), "a node's status fails its check")
	}
}

// colour orders the acquisition of nodes. Neighbours always differ.
type colour uint64

const (
	temporary colour = iota // c0: held while a removal relinks the node
	yellow
	blue
	red
	colourMask = 3
)

// colourBetween returns a colour that differs from both of two others.
func colourBetween(a, b colour) colour {
	return colour(bits.TrailingZeros8(^(1<<temporary | 1<<(a%4) | 1<<(b%4))))
}

func colourIn(link pmem.Cell) colour    { return colour(link.Value & colourMask) }
func leftLink(to node, c colour) uint64 { return uint64(to) | uint64(c) }
func target(link uint64) node           { return node(link &^ 15) }

// memento is a node as an operation saw it.
type memento struct {
	node  node
	cells [3]pmem.Cell
}

func (m *memento) owner() pmem.Cell { return m.cells[0] }
func (m *memento) left() pmem.Cell  { return m.cells[1] }
func (m *memento) right() pmem.Cell { return m.cells[2] }
func (m *memento) colour() colour   { return colourIn(m.left()) }
func (m *memento) status() status   { return status(m.cells[0].Value) }

// neighbour returns the next node towards a side.
func (m *memento) neighbour(side op.Side) node { return target(m.cells[1+side%2].Value) }

func opposite(side op.Side) op.Side { return op.Back - side }

// chromo is a client's view of one list.
type chromo struct {
	*op.Planner
	root pmem.Offset
}

func (l chromo) anchor(side op.Side) node { return node(l.root.Plus(pmem.Size(side) * anchorSize)) }
func (l chromo) isAnchor(n node) bool     { return n == l.anchor(op.Front) || n == l.anchor(op.Back) }

// newChromo allocates two anchors that are linked to each other, with extra bytes after them.
func newChromo(x *op.Client, extra pmem.Size) (chromo, error) {
	root, err := x.Arena.Allocate(2*anchorSize+extra, x.Priority)
	if err != nil {
		return chromo{}, err
	}
	l := chromo{&x.Planner, root}
	clear(x.M.Bytes(root, 2*anchorSize+extra))
	l.linkAnchors()
	x.M.Flush(root, 2*anchorSize+extra)
	return l, nil
}

func (l chromo) linkAnchors() {
	l.setLinks(l.anchor(op.Front), 0, yellow, l.anchor(op.Back))
	l.setLinks(l.anchor(op.Back), l.anchor(op.Front), blue, 0)
	l.M.Words(l.anchor(op.Back).item(), 1)[0] = ^uint64(0) // see hasParity
}

// setLinks writes the cells of a node that nobody else can see.
func (l chromo) setLinks(n, left node, c colour, right node) {
	*(*[linksSize / pmem.WordSize]uint64)(l.M.Words(n.owner(), int(linksSize/pmem.WordSize))) = [...]uint64{
		0, 0, leftLink(left, c), 0, uint64(right), 0,
	}
}

// clone reads a node that the client protects, after helping its owner.
func (l chromo) clone(n node, m *memento) {
	m.node = n
	l.Plan.ReadNode(n.owner(), &m.cells)
}

// unchanged reports whether no round has acquired a node since it was cloned.
func (l chromo) unchanged(m *memento) bool {
	return l.M.Load(m.node.owner().Plus(pmem.WordSize)) == m.owner().Stamp
}

// follow protects and clones the neighbour, towards a side, of a node that was
// valid. It fails if the two are not seen to be linked to each other.
func (l chromo) follow(from *memento, side op.Side, h pmem.Hazard, next *memento) bool {
	n := from.neighbour(side)
	if n == 0 {
		pmem.Damaged(from.node.owner(), "a node has no neighbour")
	}
	if !l.isAnchor(n) {
		l.Protect(h, n.owner())
	}
	if !l.unchanged(from) {
		return false
	}
	l.clone(n, next)
	if next.neighbour(opposite(side)) == from.node && next.status()&removed == 0 {
		return true
	}
	if l.unchanged(from) && l.Plan.Valid() && l.Plan.Err() == nil {
		pmem.Damaged(n.owner(), "a node's links disagree with its neighbour's")
	}
	return false
}

// rank is a node's turn to be acquired: that of its colour. Nodes of one colour are taken from left to right.
func (l chromo) rank(m *memento) multi.Rank { return multi.Rank(l.root) + multi.Rank(m.colour()) }

// acquire plans to own a node, and to release it with a status.
func (l chromo) acquire(m *memento, release status) {
	l.Plan.ClaimRanked(m.node.owner(), m.owner(), uint64(release), l.rank(m))
}

// counted returns a node's status after a change of length beside it. Only the
// anchor at the side where an operation works keeps count, so the ends stay apart.
func (l chromo) counted(m *memento, side op.Side, items int) status {
	if m.node == l.anchor(side) {
		return m.status().plus(items)
	}
	return m.status()
}

// keepColour makes the plan depend on the colour of its left node, which changes
// when the node before it is removed. Nothing is before the left anchor.
func (l chromo) keepColour(left node, link pmem.Cell) {
	if left != l.anchor(op.Front) {
		l.Plan.Guard(left.left(), link)
	}
}

// chain is new nodes that are linked to each other, and not yet to a list.
type chain struct {
	first, last node
	length      int
}

// insert plans to link a chain between two neighbours, and colours its two ends to fit.
func (l chromo) insert(left, right *memento, nodes chain, side op.Side) {
	if nodes.length == 1 {
		l.setLinks(nodes.first, left.node, colourBetween(left.colour(), right.colour()), right.node)
	} else {
		l.fit(left, right, nodes)
	}
	l.acquire(left, l.counted(left, side, nodes.length))
	l.acquire(right, l.counted(right, side, nodes.length))
	l.keepColour(left.node, left.left())
	l.Plan.Change(right.node.left(), right.left(), leftLink(nodes.last, right.colour()))
	l.Plan.Change(left.node.right(), left.right(), uint64(nodes.first))
}

func (l chromo) fit(left, right *memento, nodes chain) {
	colourOf := func(n node) colour { return colour(l.M.Load(n.left()) & colourMask) }
	second, penultimate := target(l.M.Load(nodes.first.right())), target(l.M.Load(nodes.last.left()))
	l.setLinks(nodes.first, left.node, colourBetween(left.colour(), colourOf(second)), second)
	l.setLinks(nodes.last, penultimate, colourBetween(colourOf(penultimate), right.colour()), right.node)
	l.M.Flush(nodes.first.owner(), linksSize)
	l.M.Flush(nodes.last.owner(), linksSize)
}

// remove plans to unlink the inner nodes of a data set, which is in list order.
// With dcas, its outer nodes are acquired together if they have the same colour.
func (l chromo) remove(set []memento, side op.Side, dcas bool) error {
	return l.unlink(set, len(set)-2, side, dcas)
}

// unlink is remove of a count of nodes, of which the set need have only the first and the last.
func (l chromo) unlink(set []memento, count int, side op.Side, dcas bool) error {
	left, inner, right := &set[0], set[1:len(set)-1], &set[len(set)-1]
	clash := left.colour() == right.colour()
	beyond := temporary
	if clash && right.node != l.anchor(op.Back) {
		// The right node's new colour must differ from that of the node after it. That one
		// is recoloured only by the removal of its own left neighbour, which is the right node,
		// so it is enough to guard the link between them. The colour is read without helping
		// the node's holder, which may be an operation at the other end of a short list.
		next := right.neighbour(op.Back)
		if l.Protect(l.Hazard(), next.owner()); !l.unchanged(right) {
			return op.ErrRetry
		}
		beyond = colourIn(l.Plan.ReadField(next.left()))
		l.Plan.Guard(right.node.right(), right.right())
	}

	l.acquire(left, l.counted(left, side, -count))
	for i := range inner {
		l.acquire(&inner[i], removed|status(side)*removedAtBack)
		l.Removes(inner[i].node.owner())
	}
	if release := l.counted(right, side, -count); dcas && clash {
		l.Plan.ClaimPaired(right.node.owner(), right.owner(), uint64(release), l.rank(right))
	} else {
		l.acquire(right, release)
	}
	l.keepColour(left.node, left.left())

	if !clash {
		l.Plan.Change(left.node.right(), left.right(), uint64(right.node))
		l.Plan.Change(right.node.left(), right.left(), leftLink(left.node, right.colour()))
		return nil
	}
	l.relinkAndRecolour(left.node, left.right(), right.node, right.left(), colourBetween(left.colour(), beyond))
	return nil
}

// relinkAndRecolour plans to make neighbours of two nodes of one colour, given their links towards each other.
func (l chromo) relinkAndRecolour(left node, forth pmem.Cell, right node, back pmem.Cell, c colour) {
	uncoloured := pmem.Cell{Value: leftLink(left, temporary), Stamp: back.Stamp + 1}
	l.Plan.Change(right.left(), back, uncoloured.Value)
	l.Plan.Change(left.right(), forth, uint64(right))
	l.Plan.Change(right.left(), uncoloured, leftLink(left, c))
}
