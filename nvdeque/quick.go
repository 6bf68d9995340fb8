package nvdeque

// This file plans the usual push and pop: the first part of a plan, on nodes that
// nobody holds. It makes the same plan as chromo.go, which twins_test.go verifies, and
// leaves to that anything out of the ordinary, so it never helps or reports damage.
// Without it, a push and a pop take about a fifth more instructions.

import (
	"github.com/nvstore/nvstore/internal/multi"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// The cells of a node. Each is read once, and in this order.
const (
	ownerCell = iota
	leftCell
	rightCell
)

// unusable is set in the owner cell of a node that is held or removed.
const unusable = ^multi.MaxValue | uint64(removed)

// protect makes safe the node that a link leads to, which was read after its own
// node's owner cell. It fails unless that node has been free, and in the list, since.
func (l chromo) protect(from node, owner pmem.Cell, to node) bool {
	if !l.isAnchor(to) {
		l.Protect(l.Hazard(), to.owner())
	}
	return owner.Value&unusable == 0 && to != 0 && to != from && l.M.Load(from.owner().Plus(pmem.WordSize)) == owner.Stamp
}

// quickPush is push for one node. If it returns false it has planned nothing.
func (l chromo) quickPush(side op.Side, n node, links *[linksSize / pmem.WordSize]uint64) bool {
	var left, right node
	var leftOwner, rightOwner, before, forth, back pmem.Cell
	var leftStatus, rightStatus status
	if side == op.Front {
		left = l.anchor(op.Front)
		v := l.M.View(left.owner())
		leftOwner, before, forth = v.Cell(ownerCell), v.Cell(leftCell), v.Cell(rightCell)
		if right = target(forth.Value); !l.protect(left, leftOwner, right) {
			return false
		}
		v = l.M.View(right.owner())
		rightOwner, back = v.Cell(ownerCell), v.Cell(leftCell)
		leftStatus, rightStatus = status(leftOwner.Value).plus(1), status(rightOwner.Value)
	} else {
		right = l.anchor(op.Back)
		v := l.M.View(right.owner())
		rightOwner, back = v.Cell(ownerCell), v.Cell(leftCell)
		if left = target(back.Value); !l.protect(right, rightOwner, left) {
			return false
		}
		v = l.M.View(left.owner())
		leftOwner, before, forth = v.Cell(ownerCell), v.Cell(leftCell), v.Cell(rightCell)
		leftStatus, rightStatus = status(leftOwner.Value), status(rightOwner.Value).plus(1)
	}
	if (leftOwner.Value|rightOwner.Value)&unusable != 0 || target(forth.Value) != right || target(back.Value) != left {
		return false
	}
	leftColour, rightColour := colourIn(before), colourIn(back)
	*links = [...]uint64{0, 0, leftLink(left, colourBetween(leftColour, rightColour)), 0, uint64(right), 0}

	p, rank := l.Plan, multi.Rank(l.root)
	p.PutClaim(0, left.owner(), leftOwner, uint64(leftStatus), rank+multi.Rank(leftColour))
	p.PutClaim(1, right.owner(), rightOwner, uint64(rightStatus), rank+multi.Rank(rightColour))
	p.OrderTwo()
	l.keepColour(left, before)
	p.PutChange(right.left(), back, leftLink(n, rightColour))
	p.PutChange(left.right(), forth, uint64(n))
	return true
}

// quickPop is pop at the front. If it returns 0 it has planned nothing.
func (l chromo) quickPop() node {
	left := l.anchor(op.Front)
	v := l.M.View(left.owner())
	leftOwner, leftColour, forth := v.Cell(ownerCell), colourIn(v.Cell(leftCell)), v.Cell(rightCell)
	subject := target(forth.Value)
	if l.isAnchor(subject) || !l.protect(left, leftOwner, subject) {
		return 0
	}
	v = l.M.View(subject.owner())
	subjectOwner, before, right := v.Cell(ownerCell), v.Cell(leftCell), target(v.Cell(rightCell).Value)
	if target(before.Value) != left || right == left || !l.protect(subject, subjectOwner, right) {
		return 0
	}
	v = l.M.View(right.owner())
	rightOwner, back, onward := v.Cell(ownerCell), v.Cell(leftCell), v.Cell(rightCell)
	if rightOwner.Value&unusable != 0 || target(back.Value) != subject {
		return 0
	}
	rightColour, beyond := colourIn(back), temporary
	recolour := leftColour == rightColour
	if recolour && !l.isAnchor(right) {
		next := target(onward.Value)
		if !l.protect(right, rightOwner, next) {
			return 0
		}
		beyond = colourIn(l.M.View(next.owner()).Cell(leftCell))
	}

	p, rank := l.Plan, multi.Rank(l.root)
	p.PutClaim(0, left.owner(), leftOwner, uint64(status(leftOwner.Value).plus(-1)), rank+multi.Rank(leftColour))
	p.PutClaim(1, subject.owner(), subjectOwner, uint64(removed), rank+multi.Rank(colourIn(before)))
	p.PutClaim(2, right.owner(), rightOwner, rightOwner.Value, rank+multi.Rank(rightColour))
	p.OrderThree()
	l.Removes(subject.owner())
	if recolour {
		if !l.isAnchor(right) {
			p.Guard(right.right(), onward)
		}
		l.relinkAndRecolour(left, forth, right, back, colourBetween(leftColour, beyond))
	} else {
		p.PutChange(left.right(), forth, uint64(right))
		p.PutChange(right.left(), back, leftLink(left, rightColour))
	}
	return subject
}
