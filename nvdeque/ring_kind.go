package nvdeque

import (
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// Ring is a deque of fixed capacity. It is obstruction-free. It is plumbing: programs use nvstore.Ring.
type Ring struct{}

// Code implements op.Kind.
func (Ring) Code() op.KindCode { return op.RingCode }

// Name implements op.Kind.
func (Ring) Name() string { return "ring" }

// Create implements op.Kind. The array starts as one LN and then RNs.
func (kind Ring) Create(x *op.Client, capacity int) (pmem.Offset, error) {
	root, err := x.NewArray(kind, ringArrayAt+spareCells*pmem.CellSize, capacity)
	if err != nil {
		return 0, err
	}
	back := ringAt(x, root, op.Back)
	words := x.M.Words(back.at(0), 2*int(back.size))
	for i := 2; i < len(words); i += 2 {
		words[i] = rightNull
	}
	words[0], x.M.Words(back.hint, 1)[0] = leftNull, 1
	return root, nil
}

// Give implements op.Target. A full ring refuses with pmem.ErrFull.
func (Ring) Give(x *op.Client, to op.End, e *op.Element) error {
	r := ringAt(x, to.Root, to.Side)
	null, err := r.push()
	if err != nil {
		return err
	}
	n, _, err := x.NewNode(to.Container, 0, e.Key, &e.Value)
	if err == nil {
		x.Plan.ClaimExact(null.at, null.Cell, pointerTo(n)) // RH5 commits
	}
	return err
}

// Take implements op.Source.
func (Ring) Take(x *op.Client, from op.End, e *op.Element) error {
	r := ringAt(x, from.Root, from.Side)
	value, err := r.pop()
	if err != nil {
		return err
	}
	x.LoadElement(r.node(value), from.Salt(), e)
	x.Plan.ClaimExact(value.at, value.Cell, r.own) // RP5 commits
	x.Removes(r.node(value))
	x.Notify(from.Container)
	return nil
}

// ringExtent returns the position of the front value and the number of values, at one instant.
func ringExtent(x *op.Client, root pmem.Offset) (first, count position) {
	// The plan is empty and has room, so the only error is contention, which Observe retries.
	_ = x.Observe(func() error {
		left, right := ringAt(x, root, op.Front), ringAt(x, root, op.Back)
		front, err := left.oracle()
		if err != nil {
			return err
		}
		back, err := right.oracle()
		first = right.shift(front.k, 1)
		count = right.shift(back.k, -first)
		return err
	})
	return first, count
}

// Len implements op.Kind, in constant time.
func (Ring) Len(x *op.Client, c *op.Container) int {
	_, count := ringExtent(x, c.Root)
	return int(count)
}

// Measured implements op.Measured.
func (Ring) Measured() {}

// Walk implements op.Kind.
func (Ring) Walk(x *op.Client, c *op.Container, v op.Visitor) {
	r := ringAt(x, c.Root, op.Back)
	v.Block(pmem.Span{Start: c.Root, Size: ringArrayAt + pmem.Size(r.size)*pmem.CellSize})
	first, count := ringExtent(x, c.Root)
	for i := range count {
		n := r.node(r.look(r.shift(first, i)))
		v.Block(pmem.Span{Start: n, Size: pmem.CellSize})
		v.Item(n)
	}
	i, sorts := count, 0
	for _, null := range [...]uint64{rightNull, dummyNull, leftNull} {
		start := i
		for i < r.size && r.look(r.shift(first, i)).Value == null && (null != dummyNull || i == start) {
			i++
		}
		sorts += min(int(i-start), 1)
	}
	if i < r.size || sorts < 2 {
		pmem.Damaged(r.at(r.shift(first, i)), "a ring's nulls are out of order")
	}
}

// Scan implements op.Kind. It visits the cells that held values when it began, so
// a value pushed since then may be yielded in the turn of one that was popped.
func (Ring) Scan(x *op.Client, c *op.Container, yield func(*op.Element) bool) {
	var e op.Element
	r := ringAt(x, c.Root, op.Back)
	node, value := x.Hazard(), x.Hazard()
	first, count := ringExtent(x, c.Root)
	for i := range count {
		seen := r.look(r.shift(first, i))
		if isNull(seen.Cell) {
			continue
		}
		// Only the value is compared, since a neighbour's push bumps the stamp.
		present := func() bool { return x.Plan.Read(seen.at) == seen.Value }
		if x.Protect(node, r.node(seen)); !present() {
			continue
		}
		if x.LoadElement(r.node(seen), c.Salt(), &e); x.Hold(value, &e) && !present() {
			continue
		}
		if !yield(&e) {
			return
		}
	}
}
