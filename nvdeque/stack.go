package nvdeque

// This file is Treiber's stack ("Systems Programming: Coping with Parallelism"),
// made move-ready as in section 5.2 of Cederman and Tsigas. A plain push or pop
// commits by one CAS, and only a move runs a round: see multi.Plan.ClaimSolo.
//
// Departures:
//
//   - A node has its height, which gives the length.
//   - A popped node is marked before the top changes again. Without that, a scan
//     could not tell whether the node below the one it stands on has been freed.
//   - The top's stamp is compared too. A push and a pop put the same node back on
//     top, and a move's refusal must not stand on a node that was covered meanwhile.

import (
	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// The root is one cell, alone in its line: the top node, or 0. Links are pointers
// as in pointer.go. A node:
//
//	0   below   a cell: the next node or 0; its stamp is 0 until the node is popped
//	16  height  1 at the bottom, with parity
//	24  item
type stackNode pmem.Offset

const stackLinksSize pmem.Size = 24

func (n stackNode) below() pmem.Offset  { return pmem.Offset(n) }
func (n stackNode) height() pmem.Offset { return pmem.Offset(n).Plus(pmem.CellSize) }
func (n stackNode) item() pmem.Offset   { return pmem.Offset(n).Plus(stackLinksSize) }

// stack is a client's view of one stack.
type stack struct {
	*op.Planner
	top pmem.Offset
}

func (s stack) height(n stackNode) uint64 {
	if n == 0 {
		return 0
	}
	return s.LoadChecked(n.height(), "a node's height")
}

func (s stack) below(n stackNode) stackNode {
	return stackNode(pointee(n.below(), s.M.Load(n.below())))
}

func (s stack) popped(n stackNode) bool { return s.M.LoadCell(n.below()).Stamp != 0 }

func (s stack) protectTop(h pmem.Hazard) (stackNode, pmem.Cell) {
	n, cell := protectPointee(&s.Reader, s.top, h)
	return stackNode(n), cell
}

// checkLinked raises damage if the node that was seen on top is marked, and still there.
func (s stack) checkLinked(n stackNode) {
	if s.popped(n) && s.Plan.Read(s.top) == pointerTo(n) && s.Plan.Valid() {
		pmem.Damaged(n.below(), "a popped node is still linked")
	}
}

func (s stack) checkOrder(n, below stackNode) {
	if s.height(n) != s.height(below)+1 {
		pmem.Damaged(n.below(), "a stack's nodes are out of order")
	}
}

// Stack is last in, first out. Either side of it is the top. It is plumbing: programs use nvstore.Stack.
type Stack struct{}

// Code implements op.Kind.
func (Stack) Code() op.KindCode { return op.StackCode }

// Name implements op.Kind.
func (Stack) Name() string { return "stack" }

// Create implements op.Kind.
func (s Stack) Create(x *op.Client, capacity int) (pmem.Offset, error) {
	if err := op.NoCapacity(s, capacity); err != nil {
		return 0, err
	}
	return x.NewZeroed(pmem.LineSize)
}

// Give implements op.Target.
func (Stack) Give(x *op.Client, to op.End, e *op.Element) error {
	s := stack{&x.Planner, to.Root}
	top, seen := s.protectTop(x.Hazard())
	height := s.height(top) + 1
	x.Arena.Stream()
	n, links, err := x.NewNode(to.Container, stackLinksSize, e.Key, &e.Value)
	if err != nil {
		return err
	}
	links[0], links[1], links[2] = pointerTo(top), 0, crc.WithParity(height)
	x.Plan.ClaimSolo(s.top, seen, pointerTo(n)) // commits
	return nil
}

// Take implements op.Source.
func (Stack) Take(x *op.Client, from op.End, e *op.Element) error {
	s := stack{&x.Planner, from.Root}
	top, seen := s.protectTop(x.Hazard())
	if top == 0 {
		return op.ErrEmpty
	}
	s.checkLinked(top)
	below := s.below(top)
	x.LoadElement(top.item(), from.Salt(), e)
	x.Plan.ClaimSolo(s.top, seen, pointerTo(below)) // commits
	x.Plan.Change(top.below(), pmem.Cell{Value: pointerTo(below)}, pointerTo(below))
	x.Removes(top.below())
	return nil
}

// Len implements op.Kind, in constant time.
func (Stack) Len(x *op.Client, c *op.Container) int {
	defer x.ReuseHazards(x.HazardMark())
	s := stack{&x.Planner, c.Root}
	top, _ := s.protectTop(x.Hazard())
	return int(s.height(top))
}

// Measured implements op.Measured.
func (Stack) Measured() {}

// Walk implements op.Kind.
func (Stack) Walk(x *op.Client, c *op.Container, v op.Visitor) {
	s := stack{&x.Planner, c.Root}
	v.Block(pmem.Span{Start: c.Root, Size: pmem.LineSize})
	for n, _ := s.protectTop(x.Hazard()); n != 0; n = s.below(n) {
		v.Block(pmem.Span{Start: n.below(), Size: stackLinksSize})
		if s.checkOrder(n, s.below(n)); s.popped(n) {
			pmem.Damaged(n.below(), "a popped node is still linked")
		}
		v.Item(n.item())
	}
}

// Scan implements op.Kind, from the top down. When the node that it stands on is
// popped, it starts again and passes over the heights that it has yielded.
func (Stack) Scan(x *op.Client, c *op.Container, yield func(*op.Element) bool) {
	var e op.Element
	s := stack{&x.Planner, c.Root}
	here, ahead, value := x.Hazard(), x.Hazard(), x.Hazard()
	n, start := s.protectTop(here)
	for remaining := s.height(n); n != 0; {
		below := s.below(n)
		x.Protect(ahead, below.below())
		x.LoadElement(n.item(), c.Salt(), &e)
		if x.Hold(value, &e); s.popped(n) {
			if x.Plan.ReadCell(s.top) == start {
				pmem.Damaged(n.below(), "a popped node is still linked")
			}
			n, start = s.protectTop(here)
			continue
		}
		if s.checkOrder(n, below); s.height(n) <= remaining {
			if remaining = s.height(below); !yield(&e) {
				return
			}
		}
		n, here, ahead = below, ahead, here
	}
}

// Reversed implements op.Reversed.
func (Stack) Reversed() {}
