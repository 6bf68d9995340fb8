package multi

import "github.com/nvstore/nvstore/pmem"

// No loop here counts its turns or reads a clock, so a slow peer is never taken for
// damage. Each turn ends a round or frees a cell, unless cells and descriptors
// disagree in a way that no schedule can cause. Each such way raises damage.

// maxDepth bounds a chain of helping. The chromo algorithms stay within 5. Only
// a move that takes nodes of one colour from both ends of a list can go further,
// and then the round at the end of the chain is failed.
const maxDepth = 16

// run is one executing process of a round: its owner at depth 0, or a helper.
type run struct {
	d       *Descriptor
	m       *pmem.Memory
	claims  []row
	changes []row
	self    reference
	depth   int

	stateAt             pmem.Offset
	acquiring, applying uint64
}

func (r *run) prepare(d *Descriptor, t *table, self reference, depth int) {
	r.d, r.m, r.self, r.depth = d, d.m, self, depth
	r.claims, r.changes = t.claims[:t.claimCount], t.changes[:t.changeCount]
	r.stateAt, r.acquiring, r.applying = self.stateAt(), uint64(self.state(Acquire, 0)), uint64(self.state(Apply, 0))
}

// read returns a cell that no round holds. The caller protects it.
func (d *Descriptor) read(at pmem.Offset) pmem.Cell {
	for {
		cell := d.m.LoadCell(at)
		if cell.Value&owned == 0 {
			return cell
		}
		if !d.help(at, reference(cell.Stamp), 1) {
			d.undo(at, cell)
		}
	}
}

// help runs another client's round. It returns false if that round has failed or
// is over, so that any cell which it still holds is to be given back unchanged.
// A round that succeeds is over only when it holds none.
func (d *Descriptor) help(at pmem.Offset, other reference, depth int) bool {
	s := state(d.m.Load(other.stateAt()))
	if !d.hasBegun(other, s) {
		// A damaged link can lead to bytes that only look like a held cell. Undoing it would spread the damage.
		pmem.Damaged(at, "a cell is held by a round that never ran")
	}
	if s.round() != other.round() || s.phase() != Acquire && s.phase() != Apply {
		return false
	}
	expectRunnable(other, s)
	if t := d.copy(other, depth); t != nil {
		if t.claimOn(at) == nil {
			pmem.Damaged(at, "a cell is held by a round that does not claim it")
		}
		d.Helps++
		d.Depth = max(d.Depth, depth)
		var r run
		r.prepare(d, t, other, depth)
		r.execute()
	}
	return true
}

func (d *Descriptor) undo(at pmem.Offset, cell pmem.Cell) {
	d.m.CASCell(at, cell, pmem.Cell{Value: cell.Value &^ owned, Stamp: cell.Stamp})
}

// reach makes a cell of the round safe to touch. The owner protects all of them until
// the round is final, and may then free them. So a helper sets a hazard pointer of
// its own, and only then checks that the round is not final: if so, no gap was left.
func (r *run) reach(e *row) bool { return r.depth == 0 || r.inherit(e) }

func (r *run) inherit(e *row) bool {
	r.m.SetHazard(r.d.hazard, uint64(e.at()))
	s := r.m.Load(r.stateAt)
	return s == r.acquiring || s == r.applying
}

// execute takes the round as far as its decision, and to its end if that is to
// apply. It returns the state that it found after the decision.
func (r *run) execute() state {
	m := r.m
	// 1. Acquire. After a crash here, whoever meets a held cell carries on.
	// 2. Decide. This CAS commits the operation.
	if !r.acquire() || !r.checkFields() || !m.CAS(r.stateAt, r.acquiring, r.applying) {
		if s := m.Load(r.stateAt); s != r.applying {
			return state(s)
		}
	}
	// 3. Apply. Each change adds 1 to its stamp, so a second client's CAS of it fails.
	for i := range r.changes {
		if change := &r.changes[i]; !change.is(guard) && r.reach(change) {
			change.apply(m)
		}
	}
	// 4. Release, with the new values.
	for i := range r.claims {
		claim := &r.claims[i]
		if r.reach(claim) && !m.CASCell(claim.at(), r.held(claim), pmem.Cell{Value: claim.value, Stamp: uint64(r.self)}) {
			r.expectReleased(claim)
		}
	}
	return state(r.applying)
}

// apply makes a change, unless it is a guard.
func (e *row) apply(m *pmem.Memory) {
	if !e.is(guard) {
		m.CASCell(e.at(), pmem.Cell{Value: e.old, Stamp: e.stamp}, pmem.Cell{Value: e.value, Stamp: e.stamp + 1})
	}
}

// held returns a claim's cell as it is while the round holds it.
func (r *run) held(claim *row) pmem.Cell {
	return pmem.Cell{Value: claim.old | owned, Stamp: uint64(r.self)}
}

// expectReleased keeps a damaged cell from being helped for ever.
func (r *run) expectReleased(claim *row) {
	if cell := r.m.LoadCell(claim.at()); cell.Value&owned != 0 && cell.Stamp == uint64(r.self) {
		pmem.Damaged(claim.at(), "a held cell differs from its operation's descriptor")
	}
}

// acquire returns true once the round holds every claim's cell, and false once it has left Acquire.
func (r *run) acquire() bool {
	m := r.m
	for i := 0; i < len(r.claims); {
		claim := &r.claims[i]
		if !r.reach(claim) {
			return false
		}
		// Several clients may be running this round, and any may sleep before its CAS. A
		// sleeper must not acquire the cell after the others have taken the round to
		// success, or it would be held again by a round that is over. Hence this order:
		//
		//	this client                        the others
		//	1. reads the cell's stamp
		//	2. sees the round still acquiring
		//	                                   3. acquire the cell, decide, release it
		//	4. CAS, expecting the stamp of 1
		//
		// Step 3 leaves the round's own stamp in the cell, so step 4 fails. If the round
		// fails instead, step 4 may succeed, and the next client to meet the cell undoes it.
		free := pmem.Cell{Value: claim.old, Stamp: m.Load(claim.at().Plus(pmem.WordSize))}
		if m.Load(r.stateAt) != r.acquiring {
			return false
		}
		// The others may also have acquired the cell before step 1, which then reads the
		// round's own stamp. A claim that leaves its value as it was is released as exactly
		// what step 4 expects. So with that stamp no CAS is tried, and contend looks again.
		if free.Stamp != uint64(r.self) && claim.matches(free) && m.CASCell(claim.at(), free, r.held(claim)) || r.contend(i) {
			i++
		}
	}
	return true
}

// contend deals with a cell that could not be acquired: it fails the round, or
// helps the one that is in the way. It reports whether this round holds the cell.
func (r *run) contend(i int) bool {
	claim := &r.claims[i]
	switch cell := r.m.LoadCell(claim.at()); {
	case cell == r.held(claim):
		return true
	case !claim.matches(cell):
		r.fail(i)
	case cell.Value&owned == 0:
		// A round lets go of its cells only after it has left Acquire, and the state is read after the cell.
		if cell.Stamp == uint64(r.self) && r.m.Load(r.stateAt) == r.acquiring {
			pmem.Damaged(claim.at(), "a cell has been released by a round that is still acquiring")
		}
	case claim.is(paired), r.depth == maxDepth:
		// Removals of neighbours whose outer nodes have one colour could each hold a left
		// node and wait for the next one's, in a chain as long as the list. A paired claim
		// fails instead of waiting, so its round lets go of the first of the pair.
		r.fail(i)
	case !r.checkFields() || r.m.Load(r.stateAt) != r.acquiring:
		// Ranks come from the colours that the plan saw. If another round has recoloured one of
		// these nodes since, the holder may rank them the other way and be waiting for
		// this round, and each would help the other in a circle. So help only while the
		// fields, which hold the colours, are unchanged and this round is still undecided.
	case !r.d.help(claim.at(), reference(cell.Stamp), r.depth+1) && r.reach(claim):
		r.d.undo(claim.at(), cell)
	}
	return false
}

// checkFields compares the fields with their mementos, and fails the round if one has changed.
func (r *run) checkFields() bool {
	for i := range r.changes {
		if change := &r.changes[i]; change.is(checked) {
			if !r.reach(change) {
				return false
			}
			if r.m.Load(change.counterAt()) != change.stamp {
				r.fail(len(r.claims) + i)
				return false
			}
		}
	}
	return true
}

// fail moves the round from Acquire to Release, unless it is already decided.
func (r *run) fail(row int) {
	r.m.CAS(r.stateAt, r.acquiring, uint64(r.self.state(Release, row)))
}
