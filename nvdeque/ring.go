package nvdeque

// This file is the circular deque of Herlihy, Luchangco and Moir,
// "Obstruction-Free Synchronization: Double-Ended Queues as an Example", figure 2,
// whose line numbers it cites. The code speaks of the right end; the left is its mirror.
//
// Departures:
//
//   - A counter is a stamp that never recurs. The linearizing CAS is a round, so a
//     client can learn that it won a value after the cell has been used again.
//   - A pop tests for empty before it turns a DN into an RN, so that it writes nothing.
//   - A peek, and any part of a composed operation after the first, claims every
//     cell that it reads and makes its changes in the plan. It is then a run in
//     isolation at the instant of the decision, and may share a ring with other parts.

import (
	"fmt"

	"github.com/nvstore/nvstore/internal/multi"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// The root:
//
//	0    capacity  and its check; see op.NewArray
//	64   hint      for the front: the position just outside it; any word is safe
//	128  hint      for the back
//	192  array     capacity + 2 cells, each a null or a pointer (pointer.go) to a bare item
//
// From the back round to the front, the nulls run RN* DN? LN*, with at least two sorts.
const (
	ringArrayAt = 3 * pmem.LineSize
	spareCells  = 2

	leftNull  uint64 = 1
	rightNull uint64 = 2
	dummyNull uint64 = 3

	// ringClaims is the most cells that one push or pop reads.
	ringClaims = 4
)

func isNull(cell pmem.Cell) bool { return cell.Value >= leftNull && cell.Value <= dummyNull }

// position is an index into the array.
type position int

// ring is a client's view of one end of a ring.
type ring struct {
	*op.Planner
	root pmem.Offset
	size position
	hint pmem.Offset
	// At the back, outward is +1, and own and other are RN and LN.
	outward    position
	own, other uint64
	// planned says that reads are claims, and that changes go to the plan.
	planned bool
}

func ringAt(x *op.Client, root pmem.Offset, side op.Side) ring {
	r := ring{
		Planner: &x.Planner, root: root, size: position(x.Capacity(root) + spareCells), hint: root.Plus(pmem.Size(1+side) * pmem.LineSize),
		outward: 1, own: rightNull, other: leftNull, planned: x.Peeking || !x.Plan.Empty(),
	}
	if side == op.Front {
		r.outward, r.own, r.other = -1, leftNull, rightNull
	}
	return r
}

// shift returns the position some cells outward, at most once around.
func (r *ring) shift(k, cells position) position {
	switch k += cells * r.outward; {
	case k < 0:
		return k + r.size
	case k >= r.size:
		return k - r.size
	}
	return k
}

func (r *ring) at(k position) pmem.Offset {
	return r.root.Plus(ringArrayAt + pmem.Size(k)*pmem.CellSize)
}

// reading is a cell as an operation saw it.
type reading struct {
	at pmem.Offset
	pmem.Cell
}

func (r *ring) look(k position) reading { return reading{r.at(k), r.Plan.ReadCell(r.at(k))} }

// rely notes that the operation acts on a reading.
func (r *ring) rely(seen reading) reading {
	if r.planned {
		r.Plan.ClaimExact(seen.at, seen.Cell, seen.Value)
	}
	return seen
}

func (r *ring) unchanged(readings ...reading) bool {
	for _, seen := range readings {
		if r.Plan.ReadCell(seen.at) != seen.Cell {
			return false
		}
	}
	return true
}

// swap is a CAS that no observer can notice, so a crash after it needs no repair.
func (r *ring) swap(seen *reading, value uint64) bool {
	old := seen.Cell
	if seen.Value = value; r.planned {
		r.Plan.ClaimExact(seen.at, old, value)
		return true
	}
	seen.Stamp = r.Descriptor.FreshStamp()
	return r.M.CASCell(seen.at, old, seen.Cell)
}

func (r *ring) bump(seen *reading) bool { return r.swap(seen, seen.Value) }

func (r *ring) node(seen reading) pmem.Offset {
	if seen.Value == 0 {
		pmem.Damaged(seen.at, "a ring's cell is blank")
	}
	return pointee(seen.at, seen.Value)
}

// edge is an end of the ring: the cells at k-1 and k, read in that order.
type edge struct {
	k            position
	inner, outer reading
	hint         uint64
}

// oracle searches both ways from the hint, for the first RN or a DN that stands
// in for it (RO1-RO4, RO6). In isolation it is right at once.
func (r *ring) oracle() (edge, error) {
	if r.planned && r.Plan.Room() < ringClaims {
		return edge{}, fmt.Errorf("%w: %w", pmem.ErrLimit, multi.ErrTooLarge)
	}
	hint := r.M.Load(r.hint)
	start := position(min(hint, uint64(r.size-1)))
	for previous := uint64(0); ; {
		stamps := uint64(1)
		for i := range r.size {
			k := r.shift(start, (i+1)/2*(i%2*2-1))
			inner := r.look(r.shift(k, -1))
			outer := r.look(k)
			if inner.Value != r.own && (outer.Value == r.own || outer.Value == dummyNull && inner.Value != dummyNull) {
				if !isNull(inner.Cell) {
					r.node(inner) // a damaged null must not be counted as a value
				}
				return edge{k, r.rely(inner), r.rely(outer), hint}, nil
			}
			stamps = op.Mix(stamps + outer.Stamp)
		}
		if !r.Plan.Valid() {
			return edge{}, op.ErrRetry
		}
		if stamps == previous {
			pmem.Damaged(r.root, "a ring has no end")
		}
		previous = stamps
	}
}

// check completes the checked oracle: it turns a DN at the edge into an RN (RO7-RO9).
func (r *ring) check(e *edge) bool {
	return e.outer.Value == r.own || r.bump(&e.inner) && r.swap(&e.outer, r.own)
}

// aim points the hint where the edge will be if the attempt commits.
func (r *ring) aim(e *edge, cells position) {
	if !r.Peeking {
		r.M.CAS(r.hint, e.hint, uint64(r.shift(e.k, cells)))
	}
}

// push returns the RN that a push may replace, after the bump that guards it (RH0-RH4).
func (r *ring) push() (reading, error) {
	// In isolation, LN to DN and DN to RN take a turn each, and the third finds room.
	for range 3 {
		e, err := r.oracle()
		if err != nil {
			return reading{}, err
		}
		if !r.check(&e) {
			break
		}
		next := r.rely(r.look(r.shift(e.k, 1)))
		if next.Value != r.own {
			if err := r.convert(&e, next); err != nil {
				return reading{}, err
			}
			continue
		}
		if !r.bump(&e.inner) {
			break
		}
		r.aim(&e, 1)
		return e.outer, nil
	}
	return reading{}, op.ErrRetry
}

// convert takes the cell after the only RN one step towards being an RN, or finds the ring full.
func (r *ring) convert(e *edge, next reading) error {
	if next.Value == r.other { // RH7-RH9
		return retryUnless(r.bump(&e.outer) && r.swap(&next, dummyNull))
	}
	beyond := r.rely(r.look(r.shift(e.k, 2)))
	if next.Value == dummyNull && beyond.Value == r.other { // RH15-RH17
		return retryUnless(r.bump(&beyond) && r.swap(&next, r.own))
	}
	if !r.unchanged(e.inner, e.outer, next, beyond) || !r.Plan.Valid() { // RH13-RH14
		return op.ErrRetry
	}
	if next.Value != dummyNull || isNull(beyond.Cell) {
		pmem.Damaged(next.at, "a ring's nulls are out of order")
	}
	return fmt.Errorf("%w: the ring is at its capacity of %d", pmem.ErrFull, r.size-spareCells)
}

func retryUnless(succeeded bool) error {
	if succeeded {
		return nil
	}
	return op.ErrRetry
}

// pop returns the value that a pop may replace, with its node protected, after the
// bump that guards it (RP0-RP4).
func (r *ring) pop() (reading, error) {
	e, err := r.oracle()
	if err != nil {
		return reading{}, err
	}
	if !isNull(e.inner.Cell) {
		r.Protect(r.Hazard(), r.node(e.inner))
	}
	switch {
	case !r.unchanged(e.inner):
		return reading{}, op.ErrRetry
	case isNull(e.inner.Cell):
		return reading{}, op.ErrEmpty
	case !r.check(&e) || !r.bump(&e.outer):
		return reading{}, op.ErrRetry
	}
	r.aim(&e, -1)
	return e.inner, nil
}
