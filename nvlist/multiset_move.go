package nvlist

import (
	"cmp"

	"github.com/nvstore/nvstore/internal/kcss"
	"github.com/nvstore/nvstore/internal/op"
)

// At an end of a multiset, one occurrence comes or goes. As in a set, the member is
// then both the key and the value of its element.

// relink plans to change a gap's link, while its first node is alive.
func (l *counted) relink(g gap, to countedNode) {
	kcss.Claim(&l.Planner, g.link, uint64(to))
	kcss.Claim(&l.Planner, g.alive, g.alive.Value)
}

// Take implements op.Source. With no key it takes the least member. A node dies and
// is unlinked in one step, so that a move leaves nothing to tidy.
func (Multiset) Take(x *op.Client, from op.End, e *op.Element) error {
	if err := op.CheckKey(from.Key); err != nil {
		return err
	}
	if from.Key == nil && from.Side != op.Front {
		return op.ErrUnsupported
	}
	l := countedAt(&x.Builder, from.Container)
	g, ok := l.pass(from.Key)
	switch {
	case !ok:
		return op.ErrRetry
	case from.Key == nil && g.node == 0:
		return op.ErrEmpty
	case from.Key != nil && !l.holds(g, from.Key):
		return op.ErrNotFound
	}
	x.LoadElement(g.node.item(), from.Salt(), e)
	e.Value = op.Small(e.Key)
	if g.count.Value > 1 {
		l.relink(g, g.node)
		kcss.Claim(&x.Planner, g.count, g.count.Value-1)
		return nil
	}
	next := kcss.Read(&x.Reader, g.node.next())
	l.relink(g, countedTarget(next))
	kcss.Claim(&x.Planner, next, next.Value)
	kcss.Claim(&x.Planner, g.count, deadBy(x.M.Slot()))
	x.Removes(g.node.next())
	return nil
}

// Give implements op.Target. The member is the end's key, or else the element's value.
func (Multiset) Give(x *op.Client, to op.End, e *op.Element) error {
	member, err := memberAt(x, to, e)
	if err = cmp.Or(err, op.CheckKey(member)); err != nil {
		return err
	}
	l := countedAt(&x.Builder, to.Container)
	g, ok := l.pass(member)
	switch {
	case !ok:
		return op.ErrRetry
	case !l.holds(g, member):
		n, err := l.newNode(member, 1, g.node)
		if err == nil {
			l.relink(g, n)
		}
		return err
	case g.count.Value == MaxCount:
		return errCountRange
	}
	kcss.Claim(&x.Planner, g.count, g.count.Value+1)
	return nil
}
