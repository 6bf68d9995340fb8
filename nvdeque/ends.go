package nvdeque

import (
	"slices"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// push plans the paper's PushLeft or PushRight.
func (l chromo) push(side op.Side, nodes chain) error {
	var set [2]memento
	anchor, next := &set[side], &set[opposite(side)]
	l.clone(l.anchor(side), anchor)
	if !l.follow(anchor, opposite(side), l.Hazard(), next) {
		return op.ErrRetry
	}
	l.insert(&set[0], &set[1], nodes, side)
	return nil
}

// pushOne is push for a node whose links are yet to be written.
func (l chromo) pushOne(side op.Side, n node, links []uint64) error {
	if l.Plan.Unused() {
		hazards := l.HazardMark()
		if l.quickPush(side, n, (*[linksSize / pmem.WordSize]uint64)(links)) {
			return nil
		}
		l.ReuseHazards(hazards)
	}
	return l.push(side, chain{n, n, 1})
}

// cloneEnd clones an anchor, the nodes next to it and one beyond, as far as the
// set has room and the list goes. It returns them from the anchor inwards.
func (l chromo) cloneEnd(side op.Side, set []memento) ([]memento, error) {
	l.clone(l.anchor(side), &set[0])
	for i := 1; i < len(set); i++ {
		if i == 1 && l.isAnchor(set[0].neighbour(opposite(side))) && l.unchanged(&set[0]) {
			return nil, l.empty(&set[0], side)
		}
		if !l.follow(&set[i-1], opposite(side), l.Hazard(), &set[i]) {
			return nil, op.ErrRetry
		}
		if l.isAnchor(set[i].node) {
			return set[:i+1], nil
		}
	}
	return set, nil
}

// empty answers for an anchor whose link leads to an anchor. The link back must agree.
func (l chromo) empty(anchor *memento, side op.Side) error {
	other := anchor.neighbour(opposite(side))
	if other == anchor.node {
		pmem.Damaged(anchor.node.owner(), "an anchor is linked to itself")
	}
	if target(l.M.Load(other.link(side))) != anchor.node && !l.follow(anchor, opposite(side), l.Hazard(), &memento{}) {
		return op.ErrRetry
	}
	return op.ErrEmpty
}

// pop plans the paper's PopLeft or PopRight, and returns the node that goes.
func (l chromo) pop(side op.Side) (node, error) {
	if side == op.Front && l.Plan.Unused() {
		hazards := l.HazardMark()
		if subject := l.quickPop(); subject != 0 {
			return subject, nil
		}
		l.ReuseHazards(hazards)
	}
	return l.popSlowly(side)
}

func (l chromo) popSlowly(side op.Side) (node, error) {
	var set [3]memento
	if _, err := l.cloneEnd(side, set[:]); err != nil {
		return 0, err
	}
	if side == op.Back {
		slices.Reverse(set[:])
	}
	return set[1].node, l.remove(set[:], side, false)
}
