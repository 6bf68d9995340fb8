package nvdeque

// This file is Attiya and Hillel's CAS-Chromo as a priority queue: insertion
// anywhere, removal at the ends.
//
// Departure: the paper is told where to insert. Here an index has one entry for
// each priority in the list, whose value is the last node of that priority. The
// round that changes the list changes the entry too, so the index is exact at
// every instant and after every crash.

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/nvlist"
	"github.com/nvstore/nvstore/pmem"
)

// Priority is a list in the order of its items' keys, and of arrival among equal ones.
// It is plumbing: programs use nvstore.Priority.
//
// The root:
//
//	0    an nvlist.Index, whose head's value is the front anchor
//	320  the two anchors
type Priority struct{}

const (
	priorityRootSize = nvlist.IndexSize + 2*anchorSize
	priorityKeySize  = 8
	signBit          = 1 << 63
)

// PriorityKey returns the key that stands for a priority. Keys sort as their priorities do.
// It is plumbing for nvstore.Priority.
func PriorityKey(priority int64) []byte {
	return binary.BigEndian.AppendUint64(make([]byte, 0, priorityKeySize), uint64(priority)^signBit)
}

// PriorityOf is the inverse of PriorityKey. It reports false for a key of another size. It is plumbing for nvstore.Priority.
func PriorityOf(key []byte) (int64, bool) {
	if len(key) != priorityKeySize {
		return 0, false
	}
	return int64(binary.BigEndian.Uint64(key) ^ signBit), true
}

var defaultPriority = PriorityKey(0)

func (Priority) list(x *op.Client, root pmem.Offset) chromo {
	return chromo{&x.Planner, root.Plus(nvlist.IndexSize)}
}

// Code implements op.Kind.
func (Priority) Code() op.KindCode { return op.PriorityCode }

// Name implements op.Kind.
func (Priority) Name() string { return "priority" }

// Create implements op.Kind.
func (p Priority) Create(x *op.Client, _ int) (pmem.Offset, error) {
	root, err := x.NewZeroed(priorityRootSize)
	if err == nil {
		l := p.list(x, root)
		l.linkAnchors()
		nvlist.InitIndex(x, root, l.anchor(op.Front).owner())
	}
	return root, err
}

// Give implements op.Target. The priority is the end's key, or else the element's, or else 0.
func (p Priority) Give(x *op.Client, to op.End, e *op.Element) error {
	key := to.Key
	if key == nil {
		if key = e.Key; len(key) == 0 {
			key = defaultPriority
		}
	}
	if len(key) != priorityKeySize {
		return fmt.Errorf("%w: a priority is a key of %d bytes, not %d", op.ErrUnsupported, priorityKeySize, len(key))
	}
	l, index := p.list(x, to.Root), nvlist.OpenIndex(x, to.Container)
	place := index.Find(binary.BigEndian.Uint64(key))
	last := index.Floor(place)
	if x.Protect(x.Hazard(), last); last == 0 || index.Floor(place) != last {
		return op.ErrRetry
	}
	// The node stops being the last of its priority only if it goes or its right
	// link changes. After the clone, either fails the plan.
	var left, right memento
	if l.clone(node(last), &left); index.Floor(place) != last {
		return op.ErrRetry
	}
	if left.status()&removed != 0 {
		return l.indexDisagrees()
	}
	if !l.follow(&left, op.Back, x.Hazard(), &right) {
		return op.ErrRetry
	}
	at, _, err := x.NewNode(to.Container, linksSize, key, &e.Value)
	if err != nil {
		return err
	}
	l.insert(&left, &right, chain{node(at), node(at), 1}, op.Back)
	if err = index.Set(place, last, at); err == nil && !l.belongsBetween(left.node, key, right.node) {
		return l.indexDisagrees()
	}
	return err
}

// belongsBetween verifies the place that the index gave, whose numbers and values have no check.
func (l chromo) belongsBetween(left node, key []byte, right node) bool {
	compare := func(n node) (int, bool) {
		other := l.KeyAt(n.item())
		return bytes.Compare(other, key), len(other) == priorityKeySize
	}
	if !l.isAnchor(left) {
		if order, ok := compare(left); !ok || order > 0 {
			return false
		}
	}
	if l.isAnchor(right) {
		return true
	}
	order, ok := compare(right)
	return ok && order > 0
}

// Take implements op.Source.
func (p Priority) Take(x *op.Client, from op.End, e *op.Element) error {
	if from.Key != nil {
		return fmt.Errorf("%w: values leave a priority queue only at its ends", op.ErrUnsupported)
	}
	l := p.list(x, from.Root)
	subject, err := l.pop(from.Side)
	if err != nil {
		return err
	}
	l.LoadElement(subject.item(), from.Salt(), e)
	if x.Peeking {
		return nil
	}
	return l.unindex(nvlist.OpenIndex(x, from.Container), subject, from.Side)
}

// unindex plans the index's half of a pop. If the list's half succeeds, the subject
// and its neighbours have stood still meanwhile, and so has what is read here.
func (l chromo) unindex(index nvlist.Index, subject node, side op.Side) error {
	place, err := index.End(side)
	if errors.Is(err, op.ErrEmpty) {
		return l.indexDisagrees()
	} else if err != nil {
		return err
	}
	left := target(l.Plan.ReadField(subject.left()).Value)
	switch isLast := index.Floor(place) == subject.owner(); {
	case !isLast && side == op.Front:
		return nil
	case !isLast:
		return l.indexDisagrees()
	case side == op.Front || index.Before(place) == left.owner():
		return index.Remove(place)
	}
	return index.Set(place, subject.owner(), left.owner())
}

// indexDisagrees tells contention, after which the plan is out of date, from damage.
func (l chromo) indexDisagrees() error {
	if l.Plan.Valid() && l.Plan.Err() == nil {
		l.damagedIndex()
	}
	return op.ErrRetry
}

func (l chromo) damagedIndex() {
	pmem.Damaged(l.root, "a priority queue's index disagrees with its list")
}

// Prepare implements op.Preparer.
func (Priority) Prepare(x *op.Client, c *op.Container, note uint64) {
	nvlist.OpenIndex(x, c).Prepare(note)
}

// Maintain implements op.Maintainer.
func (Priority) Maintain(x *op.Client, c *op.Container, note uint64) {
	nvlist.OpenIndex(x, c).Maintain(note)
}

// Len implements op.Kind, by walking the list.
func (Priority) Len(x *op.Client, c *op.Container) int { return count(x, c) }

// Scan implements op.Kind.
func (p Priority) Scan(x *op.Client, c *op.Container, yield func(*op.Element) bool) {
	l, reached := p.list(x, c.Root), make([]byte, 0, priorityKeySize)
	l.scan(c, l.resumeAtEnds, func(e *op.Element) bool {
		// A scan that resumes at the front may meet newcomers that it has already passed.
		if e.VerifyKey() == nil {
			if bytes.Compare(e.Key, reached) < 0 {
				return true
			}
			reached = append(reached[:0], e.Key...)
		}
		return yield(e)
	})
}

// Walk implements op.Kind.
func (p Priority) Walk(x *op.Client, c *op.Container, v op.Visitor) {
	v.Block(pmem.Span{Start: c.Root, Size: priorityRootSize})
	l, index := p.list(x, c.Root), nvlist.OpenIndex(x, c)
	l.walk(v)
	var e op.Element
	n := l.anchor(op.Front)
	index.Walk(v, func(number uint64, last pmem.Offset) {
		for more := true; more; more = n.owner() != last {
			if n = target(x.M.Load(n.right())); l.isAnchor(n) {
				l.damagedIndex()
			}
			l.LoadElement(n.item(), c.Salt(), &e)
			if e.VerifyKey() == nil && (len(e.Key) != priorityKeySize || binary.BigEndian.Uint64(e.Key) != number) {
				l.damagedIndex()
			}
		}
	})
	if !l.isAnchor(target(x.M.Load(n.right()))) || index.Head() != l.anchor(op.Front).owner() {
		l.damagedIndex()
	}
}
