package nvlist

import (
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// Cursor is plumbing for the job queue: a place in a Sorted, between two nodes, at
// which a part of a move can read and plan with one search. Its element is the one
// after that place. It lasts as long as the hazard pointers that it has taken.
type Cursor struct {
	l list
	w window
	// value protects a large value, and is 0 until one is met.
	value pmem.Hazard
}

// Open puts the cursor before the first key that is not less than from.
func (c *Cursor) Open(x *op.Client, in *op.Container, from []byte) error {
	if err := x.RoomForPart(); err != nil {
		return err
	}
	c.l, c.value = list{&x.Builder, in, towers{}}, 0
	c.w = c.l.search(towers{}.place(c.l, from), c.l.finger())
	c.l.expectPrefixes(c.w.pred, c.w.curr)
	return nil
}

// Load reads the element, or returns op.ErrEmpty at the end of the list. If the
// element fails VerifyKey, its Key is the bytes as they are stored.
func (c *Cursor) Load(e *op.Element) error {
	l, n := c.l, c.w.curr
	if n == 0 {
		return op.ErrEmpty
	}
	if l.LoadElement(n.item(), l.c.Salt(), e); len(e.Key) == 0 {
		e.Key = l.KeyAt(n.item())
	}
	if !e.Value.Large() {
		return nil
	}
	if c.value == 0 {
		c.value = l.Hazard()
	}
	if l.Hold(c.value, e); c.Gone() {
		return op.ErrRetry
	}
	return nil
}

// ExpectAbsence raises damage if a damaged node may have misled Open. It is for a caller
// who will act on the absence of the key that it opened the cursor with.
func (c *Cursor) ExpectAbsence(from []byte) {
	c.l.expectAbsence(c.w.pred, c.w.curr, prefix(from))
}

// Gone reports whether the element has been removed since it was found.
func (c *Cursor) Gone() bool { return c.l.link(c.w.curr)&marks != 0 }

// Next moves past the element, which is then no longer protected. It is only for a
// cursor that has planned nothing, and returns op.ErrRetry if the element has gone.
func (c *Cursor) Next() error {
	w := &c.w
	curr, next, ok := c.l.advance(w.curr, 0, w.finger.pred)
	if !ok {
		return op.ErrRetry
	}
	if curr != 0 && c.l.Plan.Empty() {
		c.l.expectOrder(w.curr, curr)
	}
	*w = window{pred: w.curr, curr: curr, next: next, finger: w.finger.swapped()}
	return nil
}

// Remove plans to remove the element. The one after it becomes the cursor's.
func (c *Cursor) Remove() (err error) {
	l := c.l
	if err := l.RoomForPart(); err != nil {
		return err
	}
	if l.link(c.w.pred) != link(c.w.curr) {
		// If it was this plan that changed the link, every later attempt would find the same.
		w := l.search(l.probeOf(c.w.curr), l.finger())
		if w.curr != c.w.curr {
			return op.ErrRetry
		}
		c.w = w
	}
	c.w.curr, err = l.planRemoval(c.w, false)
	c.value = 0
	return err
}

// Insert plans to insert, at the cursor's place, a key that belongs there. The plan
// must not have changed the list since Open, but through this cursor.
func (c *Cursor) Insert(key []byte, value *op.Value) error {
	n, err := c.l.newNode(towers{}.place(c.l, key), c.w.few || c.l.flat(), value)
	if err == nil {
		c.l.planInsertion(c.w, n)
		c.w.pred = n
	}
	return err
}

// Append is Insert, straight after an Insert or an Append, of a greater key. Nobody
// else can see the node before it, so it takes no row of the plan and no hazard pointer.
func (c *Cursor) Append(key []byte, value *op.Value) error {
	l := c.l
	block, words, err := l.NewNode(l.c, linksSize, key, value)
	if err != nil {
		return err
	}
	*(*[linksSize / pmem.WordSize]uint64)(words) = [...]uint64{0: link(c.w.curr).stored(), orderWord: towers{}.place(l, key).order}
	l.setNext(c.w.pred, node(block))
	c.w.pred = node(block)
	return nil
}

// KeepGap makes the plan fail if a key comes to be at the cursor's place.
func (c *Cursor) KeepGap() { c.l.claimLink(c.w.pred.next(), link(c.w.curr), link(c.w.curr)) }

// Keep makes the plan fail if the element is removed.
func (c *Cursor) Keep() error {
	next := c.l.link(c.w.curr)
	if next&marks != 0 {
		return op.ErrRetry
	}
	c.l.claimLink(c.w.curr.next(), next, next)
	return nil
}
