package nvlist

// This file keeps a search of a damaged list from running for ever, or giving a wrong answer.

import (
	"math/bits"

	"github.com/nvstore/nvstore/pmem"
)

// budget ends a walk that damage has turned into a cycle. It is several times
// the number of nodes that the heap has room for.
type budget uint64

func newBudget(m *pmem.Memory) budget { return budget((m.Heap().Extent() - pmem.DataStart) / 8) }

func (b *budget) spend(at node) {
	if *b--; *b == 0 {
		pmem.Damaged(at.next(), "links run in a cycle")
	}
}

// expectAbsence verifies the two comparisons that made a window, for a caller who will
// act on a key's absence. Sought is the probe's order. A search does not verify the
// nodes that it passes, but one that misleads it ends up in its window: as curr if
// it seems greater than it is, and as pred if less.
func (l list) expectAbsence(pred, curr node, sought uint64) {
	if pred != node(l.c.Root) {
		l.expectComparable(pred, sought)
	}
	if curr != 0 {
		l.expectComparable(curr, sought)
	}
}

func (l list) expectComparable(n node, sought uint64) {
	order := l.M.Load(n.order())
	if l.isHead(order) {
		l.expectBucket(n, order)
		return
	}
	fits := l.place(l, l.KeyAt(n.item())).order == order
	if fits && order != sought {
		return
	}
	// A damaged key matters only if the order left the comparison to it.
	switch sound := l.KeyIsSound(n.item(), l.c.Salt()); {
	case sound && !fits:
		pmem.Damaged(n.order(), "a node's header does not fit its key")
	case !sound && order == sought:
		pmem.Damaged(n.item(), "a key or its header fails its checksum")
	}
}

// expectPrefixes is expectAbsence for a caller who seeks in byte order, and deals with
// damaged keys itself. It verifies only the orders. One that is too great would give that
// caller a key before the one it sought, and a walk by repeated seeks would never end.
func (l list) expectPrefixes(pred, curr node) {
	for _, n := range [...]node{pred, curr} {
		if n != 0 && n != node(l.c.Root) && l.M.Load(n.order()) != prefix(l.KeyAt(n.item())) && l.KeyIsSound(n.item(), l.c.Salt()) {
			pmem.Damaged(n.order(), "a node's header does not fit its key")
		}
	}
}

// expectBucket verifies a protected node of a map whose order says that it is a head.
func (l list) expectBucket(n node, order uint64) {
	b := bucket(bits.Reverse64(order))
	if b == 0 && n == node(l.c.Root) {
		return
	}
	// The link is read last: a head is retired before its segment goes.
	if b == 0 || b.level() >= maxLevel || b.headIn(l.segment(b.level())) != n && l.link(n)&marks != retired {
		pmem.Damaged(n.order(), "a link leads to no bucket")
	}
}

// expectShrunk verifies that a segment which was found missing is one that the table can do without.
func (l list) expectShrunk(level uint64) {
	at := l.c.Root.Plus(levelAt)
	if size := l.Plan.ReadCell(at); level < size.Value && l.segment(level) == 0 && l.Plan.ReadCell(at) == size {
		pmem.Damaged(l.segmentAt(level), "a map has lost some buckets")
	}
}

// expectItem is the converse. The order of a map's node may be a bucket's but for its lowest bit.
func (l list) expectItem(n node, order uint64) {
	if order<<maxLevel == 1<<maxLevel && l.isHead(0) && !l.KeyIsSound(n.item(), l.c.Salt()) {
		pmem.Damaged(n.order(), "a bucket has the wrong order")
	}
}
