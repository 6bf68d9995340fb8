package nvlist

// This file is Harris's list ("A Pragmatic Implementation of Non-Blocking
// Linked-Lists") in its recoverable form, with deleter fields and Backup records:
// Search, Find, Insert, Delete and Recover.
//
// Departures:
//
//   - Find uses Search, since hazard pointers forbid walking through marked nodes.
//   - The list ends in nil, not in a tail.
//   - A deleter makes sure that its node is unlinked, since it frees the node.
//   - Replace is one CAS that marks a node and links its successor. That mark, and
//     one made by a move, cannot be won through the deleter field.

import (
	"bytes"
	"cmp"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// A node:
//
//	    tower    in a skip list, a cell for each upper level: level i is at -16i
//	0   next     a cell, whose value is a link
//	16  deleter  bits 0-31: 0, or 1 + the slot whose Delete returns true; set once
//	             bits 32-63: the height of the tower; never changes
//	24  order    sorts before the key; never changes
//	32  item     absent from a head
type node pmem.Offset

const (
	linksSize pmem.Size = 32

	deleterWord = 2
	orderWord   = 3
	heightShift = 32
)

func (n node) next() pmem.Offset    { return pmem.Offset(n) }
func (n node) deleter() pmem.Offset { return pmem.Offset(n).Plus(pmem.CellSize) }
func (n node) order() pmem.Offset   { return pmem.Offset(n).Plus(orderWord * pmem.WordSize) }
func (n node) item() pmem.Offset    { return pmem.Offset(n).Plus(linksSize) }

// level numbers a node's links. Level 0 is the list; the others only index it.
type level uint64

func (n node) at(lv level) pmem.Offset {
	return pmem.Offset(n) - pmem.Offset(lv)*pmem.Offset(pmem.CellSize)
}

// link is a node and the marks of the node that holds the link. A marked link never
// changes. links.go reads and writes them.
type link uint64

const (
	marked   link = 1 // the node is deleted
	moved    link = 2 // ... by a composed operation
	replaced link = 4 // ... by its successor, which has the same key
	unlinked link = 8 // the whole link of a head, or of a tower's level, that has yet to be linked
	marks    link = 15
)

func (k link) node() node { return node(k &^ marks) }

// probe is a place in a list's order.
type probe struct {
	order uint64
	key   []byte
	// head says that the place is that of a node with no item.
	head bool
	// past says that the place is after every node of its order.
	past bool
}

// index is what a kind puts on top of the list, to start searches near their goal.
type index interface {
	// place returns the probe for a key.
	place(l list, key []byte) probe
	// start returns a node before a probe that was in the list during the call.
	// Unless it can never be freed, it is protected by the finger's pred.
	start(l list, p probe, f finger) (node, finger)
	// newHeight returns the height of a new node's tower. Few is its window's.
	newHeight(l list, p probe, few bool) level
	// isHead reports whether nodes of this order have no item.
	isHead(order uint64) bool
	// resized notes that the attempt adds or removes a key, if it commits.
	resized(l list, p probe, added bool)
}

// list is a client's view of one list.
type list struct {
	*op.Builder
	c *op.Container
	index
}

// window is what Search returns: two neighbours, both protected and both unmarked when seen.
type window struct {
	pred, curr node // curr is 0 at the end of the list
	next       link // curr's
	found      bool // curr is at the probe
	finger     finger
	few        bool // the list ends within a few nodes of where the search started
}

// finger is the two hazard pointers that a search walks with.
type finger struct{ pred, curr pmem.Hazard }

func (l list) finger() finger { return finger{l.Hazard(), l.Hazard()} }

func (f finger) swapped() finger { return finger{f.curr, f.pred} }

func (l list) compare(n node, p probe) int {
	order := l.M.Load(n.order())
	if order != p.order || p.head {
		return cmp.Compare(order, p.order)
	}
	if p.past {
		return -1
	}
	return bytes.Compare(l.KeyAt(n.item()), p.key)
}

// advance returns the first unmarked node after pred, protected by h, and
// unlinks the marked ones before it. It fails if pred is itself marked.
func (l list) advance(pred node, lv level, h pmem.Hazard) (curr node, next link, ok bool) {
	for hops := newBudget(l.M); ; hops.spend(pred) {
		word := l.Plan.Read(pred.at(lv))
		if !crc.ParityHolds(word) {
			damagedLink(pred.at(lv))
		}
		seen := link(crc.Payload(word))
		if curr = seen.node(); curr == 0 || seen&marks != 0 {
			return 0, 0, seen&marks == 0
		}
		l.M.Prefetch(curr.next())
		if l.Protect(h, curr.next()); l.Plan.Read(pred.at(lv)) != word {
			continue
		}
		// An unmarked link is verified when it is followed. A CAS that expects a damaged one fails.
		onward := l.Plan.Read(curr.at(lv))
		if link(onward)&marks == 0 {
			return curr, link(crc.Payload(onward)), true
		}
		next = linkIn(curr.at(lv), onward)
		if lv == 0 && !l.Plan.Empty() {
			// curr is deleted and should be unlinked, but pred's link to it may exist only in
			// the plan, where a CAS cannot change it. Give the plan up: the caller searches
			// again with an empty one, which unlinks curr, and the attempt then starts afresh.
			l.Plan.Abandon()
			return 0, 0, false
		}
		if next.node() == curr {
			pmem.Damaged(curr.at(lv), "a node is linked to itself")
		}
		if next&^marks == 0 && next&unlinked != 0 {
			pmem.Damaged(curr.at(lv), "a link leads to a node that is not in its list")
		}
		l.M.CAS(pred.at(lv), word, link(next.node()).stored())
	}
}

// search returns the first node at or after a probe, and the node before it.
func (l list) search(p probe, f finger) window {
	for retries := (op.Retries{}); ; {
		pred, f := l.start(l, p, f)
		w, ok := l.searchFrom(pred, 0, p, f)
		if ok {
			return w
		}
		retries.Count(l.M, w.pred.next())
	}
}

// fewNodes is a list that is walked sooner than a tower is raised and stripped.
const fewNodes = 16

// trustedHops is how far a search goes before it verifies the order, which ends any cycle.
const trustedHops = 1 << 14

func (l list) expectOrder(pred, curr node) {
	if l.compare(curr, l.probeOf(pred)) <= 0 {
		pmem.Damaged(curr.order(), "keys are out of order")
	}
}

// searchFrom is one pass of search. It fails if a node that it stands on is deleted.
func (l list) searchFrom(pred node, lv level, p probe, f finger) (window, bool) {
	for hops := 0; ; hops++ {
		curr, next, ok := l.advance(pred, lv, f.curr)
		if !ok || curr == 0 {
			return window{pred: pred, finger: f, few: hops < fewNodes}, ok
		}
		if order := l.compare(curr, p); order >= 0 {
			return window{pred, curr, next, order == 0, f, false}, true
		}
		if hops > trustedHops {
			l.expectOrder(pred, curr)
		}
		pred, f = curr, f.swapped()
	}
}

// load reads the element of a window's node. It fails if the node went before a
// large value was safe.
func (l list) load(w window, h pmem.Hazard, e *op.Element) bool {
	l.LoadElement(w.curr.item(), l.c.Salt(), e)
	return !l.Hold(h, e) || l.link(w.curr)&marks == 0
}

// find is the paper's Find, with the element.
func (l list) find(p probe, f finger, value pmem.Hazard, e *op.Element) window {
	for retries := (op.Retries{}); ; retries.Count(l.M, l.c.Root) {
		w := l.search(p, f)
		if !w.found {
			l.expectAbsence(w.pred, w.curr, p.order)
		}
		if !w.found || l.load(w, value, e) {
			return w
		}
	}
}

// newNode makes a node, and protects it so that Recover can still look at it
// after others have deleted it.
func (l list) newNode(p probe, few bool, value *op.Value) (node, error) {
	// With no towers, to drain a full store would take time in proportion to the square of its
	// size. So the tallest, one node in 64, may borrow from the reserve. The rest are not worth it.
	const tall = 3
	height, priority, borrowing := l.newHeight(l, p, few), l.Priority, false
	if height >= tall {
		borrowing = l.Arena.Borrow(true)
	} else if height != 0 {
		l.Priority = allocator.Growing
	}
	block, words, err := l.NewNode(l.c, height.size()+linksSize, p.key, value)
	if height >= tall {
		l.Arena.Borrow(borrowing)
	}
	if l.Priority = priority; err != nil && height != 0 && priority == allocator.Draining {
		// A move must fit in the block that the one before it freed.
		height = 0
		block, words, err = l.NewNode(l.c, linksSize, p.key, value)
	}
	if err != nil {
		return 0, err
	}
	return l.format(block, words, height, p), nil
}

// format writes a new node's tower and links, which are the first words of its block.
func (l list) format(block pmem.Offset, words []uint64, height level, p probe) node {
	clear(words)
	for range height {
		words[0], words = unlinked.stored(), words[pmem.CellSize/pmem.WordSize:]
	}
	words[deleterWord], words[orderWord] = uint64(height)<<heightShift, p.order
	l.M.DraftHazard(l.Hazard(), uint64(block))
	return node(block.Plus(height.size()))
}

// setNext points a node that nobody else can see at its successor.
func (l list) setNext(n, successor node) {
	l.M.Words(n.next(), 1)[0] = link(successor).stored()
	l.M.Flush(n.next(), pmem.WordSize)
}

// insert tries the paper's Insert in a window.
func (l list) insert(w window, n node, p probe) bool {
	l.setNext(n, w.curr)
	l.M.Fence()
	l.Record.SetWitness(backup.Subject, uint64(n))
	if !l.swapLink(w.pred.next(), link(w.curr), link(n)) { // commits
		return false
	}
	l.Committed()
	l.Notify(l.c)
	l.resized(l, p, true)
	l.raiseLater(n)
	return true
}

// replace tries to put a node in the place of a window's, whose element is old.
func (l list) replace(w window, n node, p probe, old *op.Element, f finger) bool {
	l.strip(w.curr, f)
	l.setNext(n, w.next.node())
	l.M.Fence()
	l.Record.SetWitness(backup.Subject, uint64(n))
	mark := l.gain(w.curr, old)
	if !l.swapLink(w.curr.next(), w.next, link(n)|marked|replaced) { // commits
		l.giveUp(mark)
		return false
	}
	l.unlink(w, n, p, f)
	l.Committed()
	l.raiseLater(n)
	return true
}

// gain names the victim and its blocks, ahead of the CAS that may win them.
func (l list) gain(victim node, e *op.Element) allocator.Mark {
	mark := l.Arena.Mark(2)
	l.Arena.Gain(l.block(victim))
	if _, value := e.Spans(); value.Size != 0 {
		l.Arena.Gain(value.Start)
	}
	l.Record.SetWitness(backup.Victim, uint64(victim))
	return mark
}

func (l list) giveUp(mark allocator.Mark) {
	l.Record.SetWitness(backup.Victim, 0)
	l.Arena.Rewind(mark)
}

// unlink takes a window's marked node out of the list. It comes before the
// verdict is recorded, so that a crash leaves it to Recover. The node stays
// protected by the window's finger; spare is another.
func (l list) unlink(w window, successor node, p probe, spare finger) {
	if !l.swapLink(w.pred.next(), link(w.curr), link(successor)) {
		l.search(p, spare)
	}
}

// delete is the paper's Delete of a window's node. It returns op.ErrNotFound if
// another client deleted it, and op.ErrRetry if the key may have a new node:
// a move, too, can put back the key that it takes.
func (l list) delete(w window, p probe, e *op.Element, spare finger) error {
	// A deleter is set only after the mark. With a stray one, this client would delete the node and not know it.
	if uint32(l.M.Load(w.curr.deleter())) != 0 && l.link(w.curr)&marks == 0 {
		pmem.Damaged(w.curr.deleter(), "a node that is not deleted has a deleter")
	}
	l.strip(w.curr, spare)
	mark, next := l.gain(w.curr, e), w.next
	for next&marks == 0 {
		l.swapLink(w.curr.next(), next, next|marked) // takes effect, for whoever wins below
		next = l.link(w.curr)
	}
	if !l.becomeDeleter(w.curr) {
		l.giveUp(mark)
		if next&(replaced|moved) != 0 {
			return op.ErrRetry
		}
		return op.ErrNotFound
	}
	l.unlink(w, next.node(), p, spare)
	l.Committed()
	l.resized(l, p, false)
	return nil
}

// becomeDeleter reports whether this client is the deleter of a node, trying to become it.
func (l list) becomeDeleter(victim node) bool {
	if l.link(victim)&marks != marked {
		return false
	}
	nobody := uint64(l.height(victim)) << heightShift
	self := nobody + uint64(l.M.Slot()) + 1
	l.M.CAS(victim.deleter(), nobody, self) // commits
	return l.M.Load(victim.deleter()) == self
}

// probeOf returns the place of a node that the client protects.
func (l list) probeOf(n node) probe {
	order := l.M.Load(n.order())
	if l.isHead(order) {
		return probe{order: order, head: true}
	}
	return probe{order: order, key: l.KeyAt(n.item())}
}

// recover is the paper's Recover.
func (l list) recover() bool {
	subject, victim := node(l.Record.Witness(backup.Subject)), node(l.Record.Witness(backup.Victim))
	switch {
	case victim != 0:
		won := subject != 0 && l.link(victim) == link(subject)|marked|replaced || subject == 0 && l.becomeDeleter(victim)
		if won {
			l.search(l.probeOf(victim), l.finger())
		}
		return won
	case subject != 0:
		return l.search(l.probeOf(subject), l.finger()).curr == subject || l.link(subject)&marks != 0
	}
	return false
}
