package multi

// This file is the scas of Cederman and Tsigas (Algorithm 3): a linearizing CAS that
// joins the round of a move, and that in a plain operation is just a CAS.
//
// Departure: after a crash, the slot must be able to tell whether its CAS happened.
// So the CAS leaves its slot's reference in the cell's stamp, and whoever would replace
// that stamp first makes sure that the slot's state has the news. That is the
// recoverable CAS of Attiya, Ben-Baruch and Hendler, "Nesting-Safe Recoverable
// Linearizability". It costs a load, unless the writer has stopped just after its CAS.
//
// The cell may lie in a node that others have freed since. The dead slot's hazard pointers
// keep that from reuse, and where those are lost, every slot is recovered before anything is allocated.

import "github.com/nvstore/nvstore/pmem"

// ClaimSolo adds a compare-and-swap of a cell's value and stamp. If it is the plan's only
// claim, it commits by itself and no cell is ever held. The plan's changes then come after
// it, but before the cell is written again. Every claim on such a cell must be made this way.
func (p *Plan) ClaimSolo(at pmem.Offset, seen pmem.Cell, value uint64) {
	if writer := reference(seen.Stamp); writer.round() != 0 && writer.slot() != p.m.Slot() {
		p.d.acknowledge(at, writer)
	}
	if target := uint64(at) | exact | solo; p.claimCount == 0 {
		p.claims[0], p.turns[0] = row{target, seen.Value, value, seen.Stamp}, turn(at)<<8
		p.claimCount, p.touched = 1, filterBit(at)
	} else {
		p.claim(target, seen.Value, value, seen.Stamp, Rank(at))
	}
}

// acknowledge tells the slot whose stamp was seen in a cell that its CAS happened, and makes its changes.
func (d *Descriptor) acknowledge(at pmem.Offset, writer reference) {
	if writer.slot() >= d.m.Heap().Slots() {
		return // a damaged stamp, which nobody is waiting to find
	}
	trying, applying := uint64(writer.state(Solo, 0)), uint64(writer.state(Apply, 0))
	s := d.m.Load(writer.stateAt())
	if s == trying {
		d.m.CAS(writer.stateAt(), trying, applying)
	}
	if s == trying || s == applying {
		d.help(at, writer, 1)
	}
}

// runSolo runs a plan of one solo claim.
func (p *Plan) runSolo() (failed pmem.Offset, ok bool) {
	// 1. Say which cell will tell.
	self, m, claim := p.publish(Solo), p.m, &p.claims[0]
	// 2. Commit.
	if !m.CASCell(claim.at(), pmem.Cell{Value: claim.old, Stamp: claim.stamp}, pmem.Cell{Value: claim.value, Stamp: uint64(self)}) {
		m.SetOwn(stateField, uint64(self.state(Contended, 0)))
		p.d.Restarts++
		return claim.at(), false
	}
	// 3. Apply.
	for i := range p.changes[:p.changeCount] {
		p.changes[i].apply(m)
	}
	m.SetOwn(stateField, uint64(self.state(Succeeded, 0)))
	return 0, true
}

// resumeSolo finds out whether a dead holder's CAS happened. The state is read after
// the cell: if the stamp has been replaced, the state had the news before that.
func (d *Descriptor) resumeSolo(self reference, t *table) {
	trying := uint64(self.state(Solo, 0))
	if d.m.LoadCell(t.claims[0].at()).Stamp == uint64(self) {
		d.m.CAS(self.stateAt(), trying, uint64(self.state(Apply, 0)))
	} else if d.m.Load(self.stateAt()) == trying {
		d.m.SetOwn(stateField, uint64(self.state(Contended, 0)))
		return
	}
	d.complete(self, t)
}
