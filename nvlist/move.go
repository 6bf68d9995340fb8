package nvlist

// This file makes the Harris list's removal and insertion parts of a move. Instead
// of a CAS of its own, each puts claims in the move's plan. Reads go through the
// plan, so a part may meet a node that an earlier part has only planned to insert,
// and a link that exists only in the plan.

import (
	"math"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// take plans to remove a key's node or, with no key, the node at a side.
func (l list) take(from op.End, e *op.Element) error {
	w, err := l.locate(from)
	if err != nil {
		return err
	}
	if _, err := l.planRemoval(w, from.Key == nil && from.Side == op.Back); err != nil {
		return err
	}
	l.LoadElement(w.curr.item(), l.c.Salt(), e)
	l.resized(l, l.probeOf(w.curr), false)
	return nil
}

// planRemoval marks and unlinks a window's node in one step, so that a move leaves
// nothing to tidy. With last, it does so only if no node follows. It returns the successor.
func (l list) planRemoval(w window, last bool) (node, error) {
	// The plan will link pred to the successor, and a later part that searches through the
	// plan will follow that link. Rereading a planned link cannot show that its target has
	// since been deleted and freed. So the successor stays protected for the whole attempt.
	h := l.Hazard()
	successor, _, ok := l.advance(w.curr, 0, h)
	if !ok && l.Plan.Empty() && l.link(w.curr)&marks == 0 {
		// The node is not deleted, so advance failed for its other reason:
		//
		//  1. Another client marked the successor, and stalled or died before unlinking it.
		//  2. advance met the mark. It cannot unlink in memory a node that it may have
		//     reached by a planned link, so it abandoned the plan, which is now empty.
		//  3. The next attempt would plan the same, meet the same mark, and so on for ever.
		//
		// So unlink it now, in the real list. The node in hand may have existed only in the
		// abandoned plan, so search for its key, and advance from the real node if there is one.
		if found := l.search(l.probeOf(w.curr), finger{w.finger.pred, h}); found.found {
			l.advance(found.curr, 0, found.finger.pred)
		}
	}
	if !ok || last && successor != 0 {
		return 0, op.ErrRetry
	}
	l.claimLink(w.pred.next(), link(w.curr), link(successor))
	l.claimLink(w.curr.next(), link(successor), link(successor)|marked|moved)
	l.Removes(l.block(w.curr))
	if l.height(w.curr) != 0 {
		l.BeforeCommit(l.c, uint64(w.curr))
	}
	return successor, nil
}

func (l list) locate(from op.End) (window, error) {
	if from.Key != nil {
		if err := op.CheckKey(from.Key); err != nil {
			return window{}, err
		}
		p := l.place(l, from.Key)
		w := l.search(p, l.finger())
		if w.found {
			return w, nil
		}
		l.expectAbsence(w.pred, w.curr, p.order)
		return window{}, op.ErrNotFound
	}
	if l.isHead(0) {
		return window{}, op.ErrUnsupported
	}
	return l.end(from.Side)
}

// end returns the window of the node that is, or during the call was, at a side.
func (l list) end(side op.Side) (window, error) {
	if side == op.Front {
		if w := l.search(probe{head: true}, l.finger()); w.curr != 0 {
			return w, nil
		}
		return window{}, op.ErrEmpty
	}
	last := l.search(probe{order: math.MaxUint64, past: true}, l.finger()).pred
	if last == node(l.c.Root) {
		return window{}, op.ErrEmpty
	}
	w := l.search(l.probeOf(last), l.finger())
	if w.curr == last {
		return w, nil
	}
	// The second search missed the last node. Either another client has deleted it since the
	// first, or the plan is out of date, or the keys do not lead to it, which is damage.
	if l.link(last)&marks == 0 && l.Plan.Valid() {
		pmem.Damaged(last.order(), "keys are out of order")
	}
	return window{}, op.ErrRetry
}

// give plans to insert a key that is absent.
func (l list) give(key []byte, value *op.Value) error {
	if err := op.CheckKey(key); err != nil {
		return err
	}
	p := l.place(l, key)
	w := l.search(p, l.finger())
	if w.found {
		// ErrExists is the whole move's answer, so there must be one instant at which the
		// earlier parts could have run and the key was here. Suppose that an earlier part
		// takes the least key, k, of another list, to be given here:
		//
		//  1. Another client inserts a smaller key there, so k is no longer the least.
		//  2. It inserts k here, and the search above finds it.
		//  3. It deletes k here, and then the smaller key there.
		//
		// The earlier claims match again, yet k was never both least there and present here.
		// So check the claims first, and then that the node is still unmarked: it was
		// present before and after that check, and so during it.
		if !l.Plan.Valid() || l.link(w.curr)&marks != 0 {
			return op.ErrRetry
		}
		return op.ErrExists
	}
	l.expectAbsence(w.pred, w.curr, p.order)
	n, err := l.newNode(p, w.few, value)
	if err != nil {
		return err
	}
	l.planInsertion(w, n)
	l.resized(l, p, true)
	return nil
}

func (l list) planInsertion(w window, n node) {
	l.setNext(n, w.curr)
	if _, hashed := l.index.(splitOrder); hashed {
		// A head may be linked here and retired again, and meanwhile hide the new node from a later part. Both change the stamp.
		seen := l.Plan.ReadCell(w.pred.next())
		l.Plan.ClaimExact(w.pred.next(), pmem.Cell{Value: link(w.curr).expected(seen.Value), Stamp: seen.Stamp}, link(n).stored())
	} else {
		l.claimLink(w.pred.next(), link(w.curr), link(n))
	}
	l.raiseLater(n)
}

// Take implements op.Source.
func (k Keyed) Take(x *op.Client, from op.End, e *op.Element) error {
	return k.on(x, from.Container).take(from, e)
}

// Give implements op.Target.
func (k Keyed) Give(x *op.Client, to op.End, e *op.Element) error {
	key := to.Key
	if key == nil {
		key = e.Key
	}
	return k.on(x, to.Container).give(key, &e.Value)
}
