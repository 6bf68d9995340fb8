package nvlist

// This file is the multiset of Luchangco, Moir and Shavit, "Nonblocking
// k-Compare-Single-Swap": a sorted list whose nodes count their member. A node
// whose count reaches zero is dead for good, and a link changes only by a KCSS
// that finds the link's own node alive. So a dead node's link is frozen, and a
// live node is always in the list.
//
// Departures:
//
//   - A count of zero names the slot that brought it there. That client owns the
//     node, and sees it unlinked before its operation ends.
//   - A search writes nothing. It passes a run of dead nodes while the run stays
//     linked to a live one, and the next KCSS on that link cuts out the whole run.
//     Being frozen, the dead nodes' words need no comparing.
//   - A push, pop or move puts the words of its KCSS in the plan. See multiset_move.go.

import (
	"bytes"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/kcss"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// A node is two locations and an item. The root is a node with a count of 1 and no item.
//
//	0   next   a node with a greater key, or 0
//	16  count  from 1 to MaxCount, or deadCount plus a slot
//	32  item   the member is its key
type countedNode pmem.Offset

const (
	countedLinksSize = 2 * pmem.CellSize

	deadCount = MaxCount + 1
	// MaxCount is the most times that a multiset holds one member.
	MaxCount = kcss.MaxValue / 2
)

func (n countedNode) next() pmem.Offset  { return pmem.Offset(n) }
func (n countedNode) count() pmem.Offset { return pmem.Offset(n).Plus(pmem.CellSize) }
func (n countedNode) item() pmem.Offset  { return pmem.Offset(n).Plus(countedLinksSize) }

func countedTarget(link kcss.Word) countedNode {
	if pmem.Size(link.Value)%pmem.CellSize != 0 {
		pmem.Damaged(link.At, "a link leads to no node")
	}
	return countedNode(link.Value)
}

// counted is a client's view of one multiset, with the hazard pointers of one search.
type counted struct {
	*op.Builder
	c    *op.Container
	hops budget
	// behind protects the live node that the search stands on, first the node after
	// it, and rest the later nodes of a dead run in turn.
	behind, first pmem.Hazard
	rest          [2]pmem.Hazard
}

func countedAt(x *op.Builder, c *op.Container) counted {
	return counted{Builder: x, c: c, behind: x.Hazard(), first: x.Hazard(), rest: [2]pmem.Hazard{x.Hazard(), x.Hazard()}}
}

// gap is two nodes that were alive, with only dead ones between them.
type gap struct {
	link, alive kcss.Word   // the first node's link and count
	node        countedNode // the second, or 0 at the end of the list
	count       kcss.Word   // its count
	hazard      *pmem.Hazard
}

func (l *counted) key(n countedNode) []byte { return l.KeyAt(n.item()) }

// after returns the gap after a protected node. It fails if that node is dead, or
// if the plan that it reads through is out of date.
func (l *counted) after(from countedNode) (gap, bool) {
	for {
		g := gap{link: kcss.Read(&l.Reader, from.next()), hazard: &l.first}
		g.node = countedTarget(g.link)
		for turn := 0; ; turn++ {
			l.hops.spend(node(from))
			l.Protect(*g.hazard, g.node.next())
			linked := kcss.Read(&l.Reader, from.next()).Value == g.link.Value
			if g.alive = kcss.Read(&l.Reader, from.count()); g.alive.Value >= deadCount || !l.Plan.Valid() {
				return gap{}, false
			}
			if !linked {
				break
			}
			if g.node == 0 {
				return g, true
			}
			if g.count = kcss.Read(&l.Reader, g.node.count()); g.count.Value < deadCount {
				return g, true
			}
			g.node, g.hazard = countedTarget(kcss.Read(&l.Reader, g.node.next())), &l.rest[turn%2]
		}
	}
}

// beyond steps onto a gap's second node, and returns the gap after it.
func (l *counted) beyond(g gap) (gap, bool) {
	l.behind, *g.hazard = *g.hazard, l.behind
	return l.after(g.node)
}

// pass is one try of search.
func (l *counted) pass(key []byte) (gap, bool) {
	root := countedNode(l.c.Root)
	l.hops = newBudget(l.M)
	g, ok := l.after(root)
	if !ok && kcss.Read(&l.Reader, root.count()).Value != 1 {
		pmem.Damaged(root.count(), "a multiset's head is dead")
	}
	for ok && g.node != 0 && bytes.Compare(l.key(g.node), key) < 0 {
		g, ok = l.beyond(g)
	}
	return g, ok
}

// search returns the gap that ends at the first member at or after a key. The plan must be empty.
func (l *counted) search(key []byte) gap {
	for retries := (op.Retries{}); ; retries.Count(l.M, l.c.Root) {
		if g, ok := l.pass(key); ok {
			return g
		}
	}
}

// holds reports whether a search for a member found it. If not, it verifies the two
// keys that say so, as list.expectAbsence does.
func (l *counted) holds(g gap, member []byte) bool {
	if g.node != 0 && bytes.Equal(l.key(g.node), member) {
		return true
	}
	for _, n := range [...]countedNode{countedNode(g.link.At), g.node} {
		if n != 0 && n != countedNode(l.c.Root) && !l.KeyIsSound(n.item(), l.c.Salt()) {
			pmem.Damaged(n.item(), "a key or its header fails its checksum")
		}
	}
	return false
}

func (l *counted) newNode(member []byte, count uint64, next countedNode) (countedNode, error) {
	n, links, err := l.NewNode(l.c, countedLinksSize, member, &op.Value{})
	if err == nil {
		kcss.Initialize(links, uint64(next))
		kcss.Initialize(links[2:], count)
	}
	return countedNode(n), err
}

// insert tries to link a new node into a gap. It commits if it succeeds.
func (l *counted) insert(g gap, member []byte, count uint64) (bool, error) {
	n, err := l.newNode(member, count, g.node)
	return err == nil && kcss.Swap(&l.Planner, kcss.Commits, g.link, uint64(n), g.alive), err
}

// recount tries to change the count of a gap's second node. It commits if it succeeds.
func (l *counted) recount(g gap, count uint64) bool {
	if count != 0 {
		return kcss.Swap(&l.Planner, kcss.Commits, g.count, count)
	}
	l.Arena.Gain(g.node.next())
	l.Record.SetWitness(backup.Victim, uint64(g.node))
	if !kcss.Swap(&l.Planner, kcss.Silent, g.count, deadBy(l.M.Slot())) { // commits
		l.Record.SetWitness(backup.Victim, 0)
		return false
	}
	// The verdict frees the node, so it comes last. A crash before it leaves the rest to Recover.
	if g.link.Value != uint64(g.node) || !l.cut(g, countedTarget(kcss.Read(&l.Reader, g.node.next()))) {
		unlinkDead(l.Builder, l.c, g.node)
	}
	l.Committed()
	return true
}

func deadBy(slot pmem.Slot) uint64 { return deadCount + uint64(slot) }

// cut tries to link a gap's first node to the end of the dead run after it.
func (l *counted) cut(g gap, to countedNode) bool {
	return kcss.Swap(&l.Planner, kcss.Silent, g.link, uint64(to), g.alive)
}

// unlinkDead returns once a dead node, which the client protects, is out of the list.
func unlinkDead(x *op.Builder, c *op.Container, dead countedNode) {
	for l := countedAt(x, c); ; x.Pause() {
		if g := l.search(l.key(dead)); g.link.Value == uint64(g.node) || l.cut(g, g.node) {
			return
		}
	}
}

// each visits the live nodes in order. When the one that it stands on dies, it searches for its place.
func (l *counted) each(visit func(gap) bool) {
	var key []byte
	for g := l.search(nil); g.node != 0 && visit(g); {
		// The order is verified, so the budget need only end a cycle of dead nodes.
		l.hops = newBudget(l.M)
		next, ok := l.beyond(g)
		if !ok {
			key = append(append(key[:0], l.key(g.node)...), 0)
			next = l.search(key)
		} else if next.node != 0 && bytes.Compare(l.key(next.node), l.key(g.node)) <= 0 {
			pmem.Damaged(g.node.next(), "keys are out of order")
		}
		g = next
	}
}
