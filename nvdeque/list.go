package nvdeque

// This file is Attiya and Hillel's DCAS-Chromo: insertion and removal anywhere.
//
// Departures:
//
//   - The DCAS that acquires two nodes of one colour is part of the round: if the
//     second is held, the round fails and gives back the first before it helps.
//   - A source is named by a handle, which is verified first. See handle.go.

import (
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/multi"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// List is a doubly-linked list, laid out as a Deque. An end with no key is as a
// deque's. A key is a Handle: as a source its node, and as a target the place on
// the end's side of its node. It is plumbing: programs use nvstore.List.
type List struct{}

// Code implements op.Kind.
func (List) Code() op.KindCode { return op.ListCode }

// Name implements op.Kind.
func (List) Name() string { return "list" }

// Create implements op.Kind.
func (List) Create(x *op.Client, capacity int) (pmem.Offset, error) {
	return Deque{}.Create(x, capacity)
}

// Give implements op.Target. The element's key goes with it, and the new node's
// handle becomes the numbers of the operation's outcome.
func (List) Give(x *op.Client, to op.End, e *op.Element) error {
	_, err := chromo{&x.Planner, to.Root}.give(&x.Builder, to, e)
	return err
}

// Insert is op.Client.Push that returns the new node's handle. It is one whole Do.
func (List) Insert(x *op.Client, to op.End, value []byte) (h Handle, err error) {
	err = x.Do(func() (err error) {
		if err = x.Begin(backup.Push, to.Container); err != nil {
			return err
		}
		var e op.Element
		if e.Value, err = x.NewValue(value); err != nil {
			return err
		}
		return x.Compose(func() (err error) {
			x.Notify(to.Container)
			h, err = chromo{&x.Planner, to.Root}.give(&x.Builder, to, &e)
			return err
		})
	})
	if err != nil {
		return Handle{}, err
	}
	return h, nil
}

// give plans the paper's InsertLeft or InsertRight, of which a push is the case with an anchor.
func (l chromo) give(x *op.Builder, to op.End, e *op.Element) (Handle, error) {
	var set [2]memento
	towards := to.Side
	if to.Key == nil {
		towards = opposite(to.Side)
		l.clone(l.anchor(to.Side), &set[to.Side])
	} else if err := l.cloneKey(to, &set[opposite(towards)]); err != nil {
		return Handle{}, err
	}
	if !l.follow(&set[opposite(towards)], towards, l.Hazard(), &set[towards]) {
		return Handle{}, op.ErrRetry
	}
	at, _, err := x.NewNode(to.Container, linksSize, e.Key, &e.Value)
	if err != nil {
		return Handle{}, err
	}
	l.M.DraftHazard(l.Hazard(), uint64(at))
	l.insert(&set[0], &set[1], chain{node(at), node(at), 1}, to.Side)
	// As in the paper, the new node is acquired first, with the temporary colour.
	h := newHandle(l.Planner, node(at))
	l.Plan.ClaimRanked(at, pmem.Cell{}, uint64(h.seal(to.Container)), multi.Rank(l.root)+multi.Rank(temporary))
	l.Record.SetNumbers(uint64(h.node), h.tag)
	return h, nil
}

// cloneKey protects and clones the node of an end's handle.
func (l chromo) cloneKey(at op.End, m *memento) error {
	if h, _ := ParseHandle(at.Key); l.reach(at.Container, h, l.Hazard()) {
		if l.clone(h.node, m); m.status()&removed == 0 {
			return nil
		}
	}
	return op.ErrNotFound
}

// Take implements op.Source, with the paper's Remove.
func (List) Take(x *op.Client, from op.End, e *op.Element) error {
	var set [3]memento
	l := chromo{&x.Planner, from.Root}
	if err := l.cloneAround(from, &set); err != nil {
		return err
	}
	l.LoadElement(set[1].node.item(), from.Salt(), e)
	return l.remove(set[:], from.Side, true)
}

// cloneAround clones an end's node and its two neighbours, in list order.
func (l chromo) cloneAround(at op.End, set *[3]memento) error {
	if at.Key == nil {
		_, err := l.cloneEnd(at.Side, set[:])
		if at.Side == op.Back {
			set[0], set[2] = set[2], set[0]
		}
		return err
	}
	if err := l.cloneKey(at, &set[1]); err != nil {
		return err
	}
	if !l.follow(&set[1], op.Front, l.Hazard(), &set[0]) || !l.follow(&set[1], op.Back, l.Hazard(), &set[2]) {
		return op.ErrRetry
	}
	return nil
}

// Neighbour returns the node that an insertion at an end would come next to: the
// one at a side, or on a side of a handle's node. It appends the element to buffers,
// and returns op.ErrEmpty if there is none. It is one whole Do.
func (List) Neighbour(x *op.Client, at op.End, buffers op.Pair) (h Handle, result op.Pair, err error) {
	err = x.Do(func() (err error) {
		if err = x.Enter(at.Container); err != nil {
			return err
		}
		l := chromo{&x.Planner, at.Root}
		from, towards := l.anchor(at.Side), opposite(at.Side)
		if at.Key != nil {
			var m memento
			if err = l.cloneKey(at, &m); err != nil {
				return err
			}
			from, towards = m.node, at.Side
		}
		err = op.ErrEmpty
		l.traverse(at.Container, from, towards, func(*memento) node {
			err = op.ErrNotFound
			return 0
		}, func(m *memento, e *op.Element) bool {
			h = l.handle(at.Container, m)
			result, err = e.AppendPair(buffers)
			return false
		})
		return err
	})
	if err != nil {
		return Handle{}, buffers, err
	}
	return h, result, nil
}

// Traverse is Scan from either side, with handles. Nothing in the list records
// where a removed node was, so it keeps the handles that it has yielded, and goes
// on from the latest whose node is left. No node after that one has been yielded.
func (List) Traverse(x *op.Client, c *op.Container, from op.Side, yield func(Handle, *op.Element) bool) {
	var yielded []Handle
	l, foothold := chromo{&x.Planner, c.Root}, x.Hazard()
	l.traverse(c, l.anchor(from), opposite(from), func(*memento) node {
		for ; len(yielded) > 0; yielded = yielded[:len(yielded)-1] {
			if h := yielded[len(yielded)-1]; l.reach(c, h, foothold) {
				return h.node
			}
		}
		return l.anchor(from)
	}, func(m *memento, e *op.Element) bool {
		yielded = append(yielded, l.handle(c, m))
		return yield(yielded[len(yielded)-1], e)
	})
}

// Scan implements op.Kind.
func (k List) Scan(x *op.Client, c *op.Container, yield func(*op.Element) bool) {
	k.Traverse(x, c, op.Front, func(_ Handle, e *op.Element) bool { return yield(e) })
}

// Len implements op.Kind, by walking the list.
func (List) Len(x *op.Client, c *op.Container) int { return count(x, c) }

// Walk implements op.Kind.
func (List) Walk(x *op.Client, c *op.Container, v op.Visitor) {
	v.Block(pmem.Span{Start: c.Root, Size: 2 * anchorSize})
	l := chromo{&x.Planner, c.Root}
	n := l.anchor(op.Front)
	for range l.walk(v) {
		n = target(x.M.Load(n.right()))
		s := status(x.Plan.Read(n.owner()))
		if l.expectParity(n, s); s&(sealed|removed) != sealed {
			pmem.Damaged(n.owner(), "a list's node has no seal")
		}
	}
}
