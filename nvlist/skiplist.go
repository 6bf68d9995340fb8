package nvlist

// This file is Pugh's skip list ("Skip Lists: A Probabilistic Alternative to
// Balanced Trees") with a Harris list at each level, as in Fraser's "Practical
// Lock-Freedom". A level of a tower goes from unlinked to linked to marked, or
// from unlinked straight to marked. Levels are linked upwards and marked downwards.
//
// Departures, which leave nothing for recovery to do:
//
//   - A level is linked by a DCAS on the predecessor's cell and the node's own,
//     so a marked level is never linked.
//   - A tower is stripped before its node is deleted, not after. So a node that
//     an upper level leads to is in the list, and nobody has freed it.
//
// A short list that has no tower builds none.
//
// A crash leaves at worst a node whose tower is lower than was meant.

import (
	"bytes"
	"math/bits"

	"github.com/cespare/xxhash/v2"

	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/internal/multi"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// A root starts its block, so the head's tower comes after the head:
//
//	0   head   a node, with no item or with an Index's value
//	48  top    no level above this has been linked; only grows
//	64  tower  the head's cells for levels 16 down to 1
const (
	// maxHeight, with one node in four reaching each next level, suits 2^34 keys.
	maxHeight level = 16

	topAt        = linksSize + pmem.CellSize
	skipRootSize = pmem.LineSize + pmem.Size(maxHeight)*pmem.CellSize
)

func (lv level) size() pmem.Size { return pmem.Size(lv) * pmem.CellSize }

// initSkipList ends every level in a root that is zeroed, and not yet published.
func initSkipList(x *op.Client, root pmem.Offset) {
	words := x.M.Words(root, int(skipRootSize/pmem.WordSize))
	words[0] = link(0).stored()
	for at := pmem.LineSize; at < skipRootSize; at += pmem.CellSize {
		words[at/pmem.WordSize] = link(0).stored()
	}
}

// upperHead is the head as the upper levels see it. Only its tower exists.
func (l list) upperHead() node { return node(l.c.Root.Plus(skipRootSize)) }

func (l list) top() level { return min(level(l.M.Load(l.c.Root.Plus(topAt))), maxHeight) }

func (l list) height(n node) level { return level(l.M.Load(n.deleter()) >> heightShift) }

// block returns the start of a node's block.
func (l list) block(n node) pmem.Offset {
	height := l.height(n)
	// A node that another client has deleted may be protected and yet free.
	if height != 0 && (height > maxHeight || !l.hasTowers() || l.Arena.SizeAt(n.at(height)) <= height.size() && l.link(n)&marks == 0) {
		pmem.Damaged(n.deleter(), "a node's height does not fit its block")
	}
	return n.at(height)
}

func (l list) hasTowers() bool {
	_, strips := l.c.Kind.(op.Preparer)
	return strips
}

// towers indexes a list of keys in byte order.
type towers struct{ linear }

// flat reports whether no tower stands, so that searches start at the head.
func (l list) flat() bool { return l.isNil(l.upperHead().at(1)) }

func (towers) newHeight(l list, p probe, few bool) level {
	if few && l.flat() && (!l.M.Simulated() || l.M.Slot()%3 == 0) {
		return 0
	}
	// No generator is used, so that a simulated run can be replayed.
	coins := op.Mix(xxhash.Sum64(p.key) ^ op.Mix(p.order^l.c.Salt()) + l.Record.Sequence())
	heads := level(bits.TrailingZeros64(coins))
	if l.M.Simulated() {
		return min(heads, 3) // a handful of keys must have towers too
	}
	return min(heads/2, maxHeight)
}

func (towers) start(l list, p probe, f finger) (node, finger) {
	for retries := (op.Retries{}); (p.order != 0 || !p.head) && !l.flat(); retries.Count(l.M, l.c.Root) {
		var pred node
		if pred, f = l.approach(&p, f); pred == l.upperHead() {
			break
		}
		if l.Plan.Empty() || l.link(pred)&marks == 0 {
			return pred, f
		}
		// An earlier part of the plan removes this node, whose tower still stands.
		p = l.probeOf(pred)
		p.key = bytes.Clone(p.key)
	}
	return node(l.c.Root), f
}

// approach returns the last node of level 1 before a probe, as descend does. A plain search
// need not unlink or help anybody on the way, which takes three quarters of descend's
// instructions. So this only reads, and leaves to descend any link that is marked or held.
func (l list) approach(p *probe, f finger) (node, finger) {
	m, pred, beyond, hops := l.M, l.upperHead(), node(0), 0
	for lv := l.top(); lv > 0; {
		at := pred.at(lv)
		word := m.Load(at)
		curr := node(crc.Payload(word))
		if hops++; !crc.ParityHolds(word) || word > multi.MaxValue || link(curr)&marks != 0 || hops > trustedHops {
			w := l.descend(1, *p, f)
			return w.pred, w.finger
		}
		// Going down too soon costs only time, so it does not matter if beyond has been freed and used again.
		if curr == 0 || curr == beyond {
			lv--
			continue
		}
		if m.SetHazard(f.curr, uint64(curr)); m.Load(at) != word {
			continue
		}
		if order := m.Load(curr.order()); order < p.order || order == p.order && l.compare(curr, *p) < 0 {
			pred, f = curr, f.swapped()
		} else {
			beyond, lv = curr, lv-1
		}
	}
	return pred, f
}

// descend is search at an upper level. It unlinks the marked nodes on its way down to it.
func (l list) descend(to level, p probe, f finger) window {
	for retries := (op.Retries{}); ; {
		w, ok := window{pred: l.upperHead(), finger: f}, true
		lv := max(l.top(), to)
		for lv > to && l.isNil(w.pred.at(lv)) {
			lv-- // top only grows, so a list that was once long has empty levels
		}
		for ; ok && lv >= to; lv-- {
			w, ok = l.searchFrom(w.pred, lv, p, w.finger)
		}
		if ok {
			return w
		}
		retries.Count(l.M, w.pred.next())
	}
}

// raiseLater has a new node's tower linked if the attempt commits.
func (l list) raiseLater(n node) {
	if l.height(n) != 0 {
		l.AfterCommit(l.c, uint64(n))
	}
}

// raise links the tower of a node that the client has inserted and still
// protects. It stops where a deleter has come first.
func (l list) raise(n node) {
	height, p, f := l.height(n), l.probeOf(n), l.finger()
	for top := l.top(); top < height; top = l.top() {
		l.M.CAS(l.c.Root.Plus(topAt), uint64(top), uint64(height))
	}
	for lv, retries := level(1), (op.Retries{}); lv <= height && l.linkAt(n, lv) == unlinked; retries.Count(l.M, n.next()) {
		w := l.descend(lv, p, f)
		l.claimLink(w.pred.at(lv), link(w.curr), link(n))
		l.claimLink(n.at(lv), unlinked, link(w.curr))
		if _, linked := l.Plan.Run(); linked {
			lv++
		}
	}
}

// strip takes a protected node out of the upper levels for good. Each client that
// means to delete the node does all of this, so none relies on another to finish.
func (l list) strip(n node, spare finger) {
	if l.block(n) == n.next() {
		return
	}
	var next link
	for lv := l.height(n); lv > 0; lv-- {
		for next = l.linkAt(n, lv); next&marked == 0; next = l.linkAt(n, lv) {
			l.swapLink(n.at(lv), next, next|marked)
		}
	}
	if next&unlinked != 0 {
		return
	}
	p := l.probeOf(n)
	if p.head || l.KeyIsSound(n.item(), l.c.Salt()) {
		l.descend(1, p, spare)
		return
	}
	// A damaged key does not lead to its node, so pass every node of its order.
	for lv, retries := l.height(n), (op.Retries{}); lv > 0; retries.Count(l.M, n.next()) {
		w := l.descend(lv, probe{order: p.order, head: true}, spare)
		if _, ok := l.searchFrom(w.pred, lv, probe{order: p.order, past: true}, w.finger); ok {
			lv--
		}
	}
}

// walkTowers is walk that also verifies that each upper level is a sublist of the one below.
func (l list) walkTowers(v op.Visitor, visit func(node)) {
	var expected [maxHeight + 1]node
	for lv := level(1); lv <= maxHeight; lv++ {
		first := l.linkAt(l.upperHead(), lv)
		if expected[lv] = first.node(); first&marks != 0 || first != 0 && lv > l.top() {
			pmem.Damaged(l.upperHead().at(lv), "a skip list's head is not valid")
		}
	}
	l.walk(node(l.c.Root), v, func(n node) {
		visit(n)
		below := link(0)
		for lv := level(1); lv <= l.height(n); lv++ {
			next := l.linkAt(n, lv)
			sound := next&below&marked == below&marked && next&below&unlinked == below&unlinked
			if expected[lv] == n {
				expected[lv], sound = next.node(), sound && next&marks&^marked == 0
			} else {
				sound = sound && (next == unlinked || next&marked != 0)
			}
			if below = next; !sound {
				pmem.Damaged(n.at(lv), "a tower disagrees with its skip list")
			}
		}
	})
	if expected != [maxHeight + 1]node{} {
		pmem.Damaged(l.c.Root, "a tower leads to a node that is not in its skip list")
	}
}
