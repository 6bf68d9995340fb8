package multi

import "github.com/nvstore/nvstore/pmem"

// The descriptor in a slot's page: a state, two counts, then the claims in the
// order of acquisition and the changes in the order of application, four words each.
const (
	stateField  = pmem.DescriptorFields
	countsField = stateField + 1
	// wrappedField is 0 until the slot's round numbers have wrapped.
	wrappedField = stateField + 2
	rowFields    = stateField + 4
	rowWords     = 4
	_            = -uint(stateField % 2) // the state and the counts are a cell

	// MaxRows is the number of claims and changes that a descriptor holds.
	MaxRows = int(pmem.PageFields-rowFields) / rowWords
)

// Round numbers a slot's uses of its descriptor. Its 51 bits last seven years at
// ten million a second, and then it starts again at 1. There is no round 0.
type Round uint64

const lastRound Round = 1<<(64-roundShift) - 1

// Phase is how far a round has come. Anybody may move it to Apply or
// Release, by CAS. Only its owner enters the other phases.
//
//	Initial -> Acquire -> Apply   -> Succeeded
//	                   -> Release -> Contended
//	        -> Solo    -> (Apply) -> Succeeded, or Contended
type Phase uint8

// The phases.
const (
	Initial Phase = iota
	Acquire
	Apply
	Release
	Succeeded
	Contended
	Solo
)

// state is the word that decides a round.
//
//	bits 0-2 Phase | 3-9 index of the row that failed | 13-63 Round
type state uint64

// reference names a round in the stamp of a cell that it acquired.
//
//	bits 0-12 slot | 13-63 Round
type reference uint64

const (
	roundShift = 13
	_          = uint(1<<roundShift - pmem.MaxSlots)
	_          = uint(1<<7 - MaxRows)
)

func (s state) phase() Phase { return Phase(s & 7) }
func (s state) failed() int  { return int(s >> 3 & 127) }
func (s state) round() Round { return Round(s >> roundShift) }

func (r reference) slot() pmem.Slot      { return pmem.Slot(r % (1 << roundShift)) }
func (r reference) round() Round         { return Round(r >> roundShift) }
func (r reference) stateAt() pmem.Offset { return r.slot().At(stateField) }

func (r reference) state(phase Phase, failed int) state {
	return state(r.round())<<roundShift | state(failed)<<3 | state(phase)
}

// Stats counts what a client's rounds have met. Tests of locality read it.
type Stats struct {
	Helps    uint64 // rounds of others that it ran
	Restarts uint64 // rounds of its own that failed
	Depth    int    // the longest chain of rounds that it helped
}

// Descriptor is a slot's descriptor, as its holder uses it.
type Descriptor struct {
	Stats
	m *pmem.Memory
	// hazard protects the one cell that the client touches on another's behalf.
	hazard pmem.Hazard
	copies [maxDepth + 1]*table
}

// Open returns the descriptor of m's slot. If the last holder died, Resume must come next.
func Open(m *pmem.Memory, hazard pmem.Hazard) *Descriptor { return &Descriptor{m: m, hazard: hazard} }

func (d *Descriptor) state() state { return state(d.m.Load(d.m.Slot().At(stateField))) }

func (d *Descriptor) reference(r Round) reference {
	return reference(r)<<roundShift | reference(d.m.Slot())
}

// Next returns the number of the round that the next Run will be.
func (d *Descriptor) Next() Round {
	if latest := state(d.m.Own(stateField)).round(); latest != lastRound {
		return latest + 1
	}
	return 1
}

// begin takes the next round number, which tells helpers that the descriptor is being rewritten.
func (d *Descriptor) begin() reference {
	latest := state(d.m.Own(stateField)).round()
	if latest == lastRound {
		d.m.SetOwn(wrappedField, 1)
		latest = 0
	}
	self := d.reference(latest + 1)
	d.m.Draft(stateField, uint64(self.state(Initial, 0)))
	return self
}

// hasBegun reports whether a slot whose state is s has ever begun a round.
func (d *Descriptor) hasBegun(r reference, s state) bool {
	return r.round() != 0 && (r.round() <= s.round() || d.m.Load(r.slot().At(wrappedField)) != 0)
}

// expectRunnable raises damage unless a state in Acquire, Solo or Apply has no other bits.
// No CAS could move such a round on.
func expectRunnable(r reference, s state) {
	if s != r.state(s.phase(), 0) {
		pmem.Damaged(r.stateAt(), "an operation's descriptor is not valid")
	}
}

// Status returns the latest round and its phase.
func (d *Descriptor) Status() (Round, Phase) {
	s := d.state()
	return s.round(), s.phase()
}

// FreshStamp returns a stamp that no cell has had, or will be given by anybody else.
func (d *Descriptor) FreshStamp() uint64 {
	self := d.begin()
	d.m.SetOwn(stateField, uint64(self.state(Initial, 0)))
	return uint64(self)
}

// complete runs the slot's own round to a final phase. Until then the slot's
// hazard pointers protect its cells for helpers too.
func (d *Descriptor) complete(self reference, t *table) (failed pmem.Offset, ok bool) {
	var r run
	r.prepare(d, t, self, 0)
	outcome := r.execute()
	if outcome.phase() == Apply {
		d.m.SetOwn(stateField, uint64(self.state(Succeeded, 0)))
		return 0, true
	}
	for i := range r.claims {
		d.undo(r.claims[i].at(), r.held(&r.claims[i]))
	}
	d.m.SetOwn(stateField, uint64(self.state(Contended, 0)))
	d.Restarts++
	if i := outcome.failed(); i >= len(r.claims) {
		return t.changes[(i-len(r.claims))%MaxRows].at(), false
	}
	// The second word of a pair may be held by a client that is dead.
	failed = t.claims[outcome.failed()].at()
	d.read(failed)
	return failed, false
}

// Resume runs a dead holder's round to its end.
func (d *Descriptor) Resume() {
	s := d.state()
	switch self := d.reference(s.round()); s.phase() {
	case Acquire, Apply:
		expectRunnable(self, s)
		d.complete(self, d.copy(self, 0))
	case Release:
		d.complete(self, d.copy(self, 0))
	case Solo:
		expectRunnable(self, s)
		d.resumeSolo(self, d.copy(self, 0))
	default:
	}
}

// copy reads a round's descriptor, or returns nil if the round is over.
func (d *Descriptor) copy(of reference, depth int) *table {
	if d.copies[depth] == nil {
		d.copies[depth] = new(table)
	}
	m, t := d.m, d.copies[depth]
	counts := m.Load(of.slot().At(countsField))
	t.claimCount = min(uint8(counts), uint8(MaxRows))
	t.changeCount = min(uint8(counts>>8), uint8(MaxRows)-t.claimCount)
	at, wild := of.slot().At(rowFields), false
	for _, rows := range [...][]row{t.claims[:t.claimCount], t.changes[:t.changeCount]} {
		for i := range rows {
			h := m.Heap()
			rows[i] = row{h.Load(at), h.Load(at + 8), h.Load(at + 16), h.Load(at + 24)}
			wild = wild || rows[i].at() < pmem.RootsStart
			at = at.Plus(rowWords * pmem.WordSize)
		}
	}
	if state(m.Load(of.stateAt())).round() != of.round() {
		return nil
	}
	if wild || t.claimCount == 0 {
		pmem.Damaged(of.stateAt(), "an operation's descriptor is not valid")
	}
	return t
}

// Owner returns the slot whose round holds a cell, if one does. It helps nobody.
func Owner(cell pmem.Cell) (pmem.Slot, bool) {
	return reference(cell.Stamp).slot(), cell.Value&owned != 0
}

// Value returns a cell's value, as it was before any round that holds it.
func Value(cell pmem.Cell) uint64 { return cell.Value &^ owned }
