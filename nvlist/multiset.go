package nvlist

import (
	"bytes"
	"cmp"
	"fmt"
	"strconv"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/kcss"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// Multiset is a sorted set whose members have counts. Its methods with an error
// result are each one whole Do. A write records the member's new count as the
// outcome's first number. Scan yields each member with its count, in decimal, as the value.
// It is plumbing: programs use nvstore.Multiset.
type Multiset struct{}

var errCountRange = fmt.Errorf("%w: a member's count is a whole number from 1 to %d", pmem.ErrLimit, MaxCount)

// Code implements op.Kind.
func (Multiset) Code() op.KindCode { return op.MultisetCode }

// Name implements op.Kind.
func (Multiset) Name() string { return "multiset" }

// Create implements op.Kind.
func (kind Multiset) Create(x *op.Client, capacity int) (pmem.Offset, error) {
	if err := op.NoCapacity(kind, capacity); err != nil {
		return 0, err
	}
	root, err := x.NewZeroed(countedLinksSize)
	if err == nil {
		words := x.M.Words(root, 4)
		kcss.Initialize(words, 0)
		kcss.Initialize(words[2:], 1)
	}
	return root, err
}

// Count returns how many times a member is present.
func (Multiset) Count(x *op.Client, c *op.Container, member []byte) (count uint64, err error) {
	if err := op.CheckKey(member); err != nil {
		return 0, err
	}
	err = x.Do(func() error {
		if err := x.Enter(c); err != nil {
			return err
		}
		l := countedAt(&x.Builder, c)
		count, err = l.countIn(l.search(member), member, &op.Element{})
		return err
	})
	return count, err
}

// countIn returns a member's count, from the gap that a search for it returned,
// and loads its element if it is present.
func (l *counted) countIn(g gap, member []byte, e *op.Element) (uint64, error) {
	if !l.holds(g, member) {
		return 0, nil
	}
	l.LoadElement(g.node.item(), l.c.Salt(), e)
	return g.count.Value, e.VerifyKey()
}

// recounting returns a member's new count, or refuses.
type recounting func(old uint64) (uint64, error)

// updateCount changes a member's count and returns the new one.
func updateCount(x *op.Client, c *op.Container, action backup.Action, member []byte, change recounting) (count uint64, err error) {
	err = x.Do(func() error {
		if err := op.CheckKey(member); err != nil {
			return err
		}
		if err := x.Begin(action, c); err != nil {
			return err
		}
		l := countedAt(&x.Builder, c)
		for mark := x.Arena.Mark(allocator.MaxAfterMark); ; x.Pause() {
			var done bool
			if count, done, err = l.attempt(action, member, change); done || err != nil {
				return err
			}
			x.Arena.Rewind(mark)
		}
	})
	if err != nil {
		return 0, err
	}
	return count, nil
}

func (l *counted) attempt(action backup.Action, member []byte, change recounting) (count uint64, done bool, err error) {
	g := l.search(member)
	var e op.Element
	old, err := l.countIn(g, member, &e)
	if err == nil {
		count, err = change(old)
	}
	if err != nil {
		return 0, false, err
	}
	if action == backup.Remove || action == backup.Delete {
		l.Return(&e)
	}
	if l.Record.SetNumbers(count, 0); old != 0 {
		return count, l.recount(g, count), nil
	}
	if done, err = l.insert(g, member, count); done {
		l.Notify(l.c)
	}
	return count, done, err
}

// Add adds a member some number of times, and returns its count.
func (Multiset) Add(x *op.Client, c *op.Container, member []byte, times uint64) (uint64, error) {
	return updateCount(x, c, backup.Add, member, func(old uint64) (uint64, error) {
		if times == 0 || times > MaxCount-old {
			return 0, errCountRange
		}
		return old + times, nil
	})
}

// Remove removes a member some number of times, and returns its count. If it has
// fewer, the error is op.ErrNotFound.
func (Multiset) Remove(x *op.Client, c *op.Container, member []byte, times uint64) (uint64, error) {
	return updateCount(x, c, backup.Remove, member, func(old uint64) (uint64, error) {
		switch {
		case times == 0:
			return 0, errCountRange
		case times > old:
			return 0, op.ErrNotFound
		}
		return old - times, nil
	})
}

// Get implements op.Table.
func (kind Multiset) Get(x *op.Client, c *op.Container, member, buffer []byte) ([]byte, error) {
	count, err := kind.Count(x, c, member)
	if err != nil || count == 0 {
		return buffer, cmp.Or(err, op.ErrNotFound)
	}
	return strconv.AppendUint(buffer, count, 10), nil
}

// Put implements op.Table. It sets the member's count.
func (Multiset) Put(x *op.Client, c *op.Container, member, value []byte) error {
	count, err := strconv.ParseUint(string(value), 10, 64)
	if err != nil || count == 0 || count > MaxCount {
		return fmt.Errorf("%w, not %.40q", errCountRange, value)
	}
	_, err = updateCount(x, c, backup.Put, member, func(uint64) (uint64, error) { return count, nil })
	return err
}

// Delete implements op.Table. It removes the member, whatever its count.
func (Multiset) Delete(x *op.Client, c *op.Container, member []byte) error {
	_, err := updateCount(x, c, backup.Delete, member, func(old uint64) (uint64, error) {
		if old == 0 {
			return 0, op.ErrNotFound
		}
		return 0, nil
	})
	return err
}

// Recover implements op.Recoverer. Only the removal of a member's last occurrence commits without a round.
func (Multiset) Recover(x *op.Client, c *op.Container) bool {
	kcss.Recover(&x.Planner)
	victim := countedNode(x.Record.Witness(backup.Victim))
	if victim == 0 || kcss.Read(&x.Reader, victim.count()).Value != deadBy(x.M.Slot()) {
		return false
	}
	unlinkDead(&x.Builder, c, victim)
	return true
}

// Len implements op.Kind. It walks the list, and counts each member once.
func (Multiset) Len(x *op.Client, c *op.Container) int {
	defer x.ReuseHazards(x.HazardMark())
	l, members := countedAt(&x.Builder, c), 0
	l.each(func(gap) bool { members++; return true })
	return members
}

// Scan implements op.Kind.
func (Multiset) Scan(x *op.Client, c *op.Container, yield func(*op.Element) bool) {
	var e op.Element
	var text []byte
	l := countedAt(&x.Builder, c)
	l.each(func(g gap) bool {
		x.LoadElement(g.node.item(), c.Salt(), &e)
		text = strconv.AppendUint(text[:0], g.count.Value, 10)
		e.Value = op.Small(text)
		return yield(&e)
	})
}

// Walk implements op.Kind.
func (Multiset) Walk(x *op.Client, c *op.Container, v op.Visitor) {
	root := countedNode(c.Root)
	for previous, n := root, root; n != 0; previous, n = n, countedTarget(kcss.ReadQuiescent(&x.Reader, n.next())) {
		v.Block(pmem.Span{Start: n.next(), Size: countedLinksSize})
		if count := kcss.ReadQuiescent(&x.Reader, n.count()).Value; count == 0 || count >= deadCount {
			pmem.Damaged(n.count(), "a dead node is still linked")
		}
		if previous != root && bytes.Compare(x.KeyAt(previous.item()), x.KeyAt(n.item())) >= 0 {
			pmem.Damaged(n.item(), "keys are out of order")
		}
		if n != root {
			v.Item(n.item())
		}
	}
}
