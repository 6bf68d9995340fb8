package nvdeque

// This file shows each kind's nodes as they lie. It helps no round.

import (
	"fmt"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/nvlist"
	"github.com/nvstore/nvstore/pmem"
)

var colourNames = [...]string{temporary: "uncoloured", yellow: "yellow", blue: "blue", red: "red"}

func (l chromo) figure(c *op.Container, n node) op.Figure {
	left := peek(&l.Reader, n.left())
	f := op.Figure{
		At: n.owner(), Previous: target(left).owner(), Next: target(peek(&l.Reader, n.right())).owner(),
		Colour: colourNames[left&colourMask],
	}
	if status(f.Look(&l.Reader, n.owner()))&removed != 0 {
		f.Mark = "removed"
	}
	switch n {
	case l.anchor(op.Front):
		f.Role = "front anchor"
	case l.anchor(op.Back):
		f.Role = "back anchor"
	default:
		f.Load(&l.Reader, c, n.item())
	}
	return f
}

// picture follows the right links. Between a round's two changes the left link of
// a node that it holds leads elsewhere: to a node that is half in, or half out.
func (l chromo) picture(c *op.Container, add func(op.Figure)) {
	f := l.figure(c, l.anchor(op.Front))
	for add(f); node(f.At) != l.anchor(op.Back); add(f) {
		before := f.At
		if f.Next == 0 {
			pmem.Damaged(before, "a node has no neighbour")
		}
		if f = l.figure(c, node(f.Next)); f.Previous == before {
			continue
		}
		if f.Owner == op.Nobody {
			pmem.Damaged(f.At, "a node's links disagree with its neighbour's")
		}
		if stray := l.figure(c, node(f.Previous)); stray.Next == f.At {
			stray.Detached = true
			add(stray)
		}
	}
}

// Picture implements op.Pictured.
func (Deque) Picture(x *op.Client, c *op.Container, add func(op.Figure)) {
	chromo{&x.Planner, c.Root}.picture(c, add)
}

// Picture implements op.Pictured.
func (List) Picture(x *op.Client, c *op.Container, add func(op.Figure)) {
	chromo{&x.Planner, c.Root}.picture(c, add)
}

// Picture implements op.Pictured. Of the index it shows only the entries that are held or marked.
func (p Priority) Picture(x *op.Client, c *op.Container, add func(op.Figure)) {
	p.list(x, c.Root).picture(c, func(f op.Figure) {
		if priority, ok := PriorityOf(f.Key); ok {
			f.Role, f.Key = fmt.Sprintf("priority %d:", priority), nil
		}
		add(f)
	})
	nvlist.OpenIndex(x, c).Picture(add)
}

// pointerFigure shows a cell that holds a pointer.
func pointerFigure(x *op.Client, at pmem.Offset, role string) op.Figure {
	f := op.Figure{At: at, Role: role}
	f.Next = pointee(at, f.Look(&x.Reader, at))
	return f
}

// Picture implements op.Pictured.
func (FIFO) Picture(x *op.Client, c *op.Container, add func(op.Figure)) {
	q := fifoAt(x, c.Root)
	head := pointerFigure(x, q.head, "head")
	if add(head); head.Next == 0 {
		pmem.Damaged(q.head, "a fifo has lost an end")
	}
	f := pointerFigure(x, head.Next, "dummy")
	for add(f); f.Next != 0; add(f) {
		q.checkOrder(fifoNode(f.At), fifoNode(f.Next))
		f = pointerFigure(x, f.Next, "")
		f.Load(&x.Reader, c, fifoNode(f.At).item())
	}
	add(pointerFigure(x, q.tail, "tail"))
}

// Picture implements op.Pictured.
func (Stack) Picture(x *op.Client, c *op.Container, add func(op.Figure)) {
	s := stack{&x.Planner, c.Root}
	f := pointerFigure(x, s.top, "top")
	for add(f); f.Next != 0; {
		n := stackNode(f.Next)
		f = pointerFigure(x, n.below(), "")
		if f.Load(&x.Reader, c, n.item()); s.popped(n) {
			f.Mark = "popped"
		}
		add(f)
		s.checkOrder(n, stackNode(f.Next))
	}
}

var nullNames = [...]string{leftNull: "left null", rightNull: "right null", dummyNull: "dummy null"}

// Picture implements op.Pictured. It goes once around from the cell before the
// front value, and shows a run of like nulls that nobody holds as one figure.
func (Ring) Picture(x *op.Client, c *op.Container, add func(op.Figure)) {
	r := ringAt(x, c.Root, op.Back)
	null := func(k position) bool { return isNull(pmem.Cell{Value: peek(&x.Reader, r.at(k))}) }
	start := position(0)
	for k := range r.size {
		if null(k) && !null(r.shift(k, 1)) {
			start = k
			break
		}
	}
	for i := position(0); i < r.size; i++ {
		k := r.shift(start, i)
		f := op.Figure{At: r.at(k), Role: fmt.Sprintf("cell %d:", k)}
		seen := reading{f.At, pmem.Cell{Value: f.Look(&x.Reader, f.At)}}
		if !isNull(seen.Cell) {
			f.Load(&x.Reader, c, r.node(seen))
			add(f)
			continue
		}
		// A held cell's word differs from a free one's, and so ends the run.
		for !f.Notable() && i+1 < r.size && x.M.Load(r.at(r.shift(start, i+1))) == seen.Value {
			i++
		}
		if last := r.shift(start, i); last != k {
			f.Role = fmt.Sprintf("cells %d to %d:", k, last)
		}
		f.Role += " " + nullNames[seen.Value]
		add(f)
	}
}
