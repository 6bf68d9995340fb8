package multi

import (
	"errors"

	"github.com/nvstore/nvstore/pmem"
)

// owned is set in the value of a cell while a round holds it. Values have 63 bits.
const owned uint64 = 1 << 63

// MaxValue is the largest value of a cell that may be claimed.
const MaxValue = owned - 1

// ErrTooLarge is returned when a plan has more rows than a descriptor holds.
var ErrTooLarge = errors.New("too many cells for one atomic step")

// Rank orders claims, lowest first, so that helping cannot run in a circle. It is
// an offset inside the structure: the cell's own, or a root's plus a colour.
type Rank uint64

// row is a claim or a change. Its cell's offset shares a word with its flags.
type row struct {
	target     uint64
	old, value uint64
	stamp      uint64
}

const (
	exact   = 1 // a claim that compares the stamp too
	paired  = 2 // a claim that is acquired with the one before it, or not at all
	solo    = 4 // a claim that commits by itself, if it is the only one
	checked = 1 // a change whose cell must be as the memento has it
	guard   = 2 // a change that changes nothing
	flags   = 15
)

func (e *row) at() pmem.Offset     { return pmem.Offset(e.target &^ flags) }
func (e *row) is(flag uint64) bool { return e.target&flag != 0 }

// table is a descriptor's contents.
type table struct {
	claimCount, changeCount uint8
	claims, changes         [MaxRows]row
}

// Plan is an operation that its owner is putting together. Reads through it
// see its own changes, so that its parts may touch the same cells.
type Plan struct {
	d *Descriptor // pointers come first, so that the collector scans no further
	m *pmem.Memory
	// touched has the filterBit of each claimed cell, which spares most searches.
	touched  uint64
	overflow bool
	// doomed says that the plan must fail: a part of it has seen another to be out of date.
	doomed bool
	// The claims are in the order of their making, and turns in that of their acquisition.
	table
	turns [MaxRows]turn
}

// turn is a claim's Rank, and below it the claim's index in eight bits.
type turn uint64

func (t turn) rank() Rank   { return Rank(t >> 8) }
func (t turn) claim() uint8 { return uint8(t) }

func filterBit(at pmem.Offset) uint64 { return 1 << (uint32(at) * 0x9e37_79b9 >> 26) }

// NewPlan returns an empty plan that runs in a descriptor.
func NewPlan(d *Descriptor) *Plan { return &Plan{d: d, m: d.m} }

// Reset empties the plan.
func (p *Plan) Reset() {
	p.claimCount, p.changeCount, p.touched, p.overflow, p.doomed = 0, 0, 0, false, false
}

// Empty reports whether reads through the plan see memory as it is.
func (p *Plan) Empty() bool { return p.claimCount == 0 }

// Abandon empties the plan, and makes it fail if it is run.
func (p *Plan) Abandon() {
	p.Reset()
	p.doomed = true
}

// Room returns how many more claims and changes the plan can take.
func (p *Plan) Room() int { return MaxRows - int(p.claimCount+p.changeCount) }

func (t *table) claimOn(at pmem.Offset) *row {
	for i := range t.claims[:t.claimCount] {
		if t.claims[i].at() == at {
			return &t.claims[i]
		}
	}
	return nil
}

func (p *Plan) lastChangeOn(at pmem.Offset) *row {
	for i := int(p.changeCount) - 1; i >= 0; i-- {
		if p.changes[i].at() == at {
			return &p.changes[i]
		}
	}
	return nil
}

// Read returns the value of a claimable cell, after helping any round that holds it.
func (p *Plan) Read(at pmem.Offset) uint64 {
	if p.touched&filterBit(at) == 0 {
		if value := p.m.Load(at); value&owned == 0 {
			return value
		}
	}
	return p.ReadCell(at).Value
}

// ReadCell is Read with the stamp, which changes whenever a round acquires the cell.
func (p *Plan) ReadCell(at pmem.Offset) pmem.Cell {
	cell := p.m.LoadCell(at)
	if cell.Value&owned != 0 {
		cell = p.d.read(at)
	}
	if p.touched&filterBit(at) == 0 {
		return cell
	}
	if claim := p.claimOn(at); claim != nil {
		// An earlier part claimed this cell, and another client may have changed it since,
		// say to delete its node. Returning the planned value would hide that, and the caller
		// would follow links to blocks that may have been reused. It gets the real one.
		if claim.matches(cell) {
			cell.Value = claim.value
		} else {
			p.doomed = true
		}
	}
	return cell
}

// ReadNode reads a claimable cell and the two fields after it. They belong
// together if the cell's stamp is later seen unchanged. Each stamp is read before
// its value, so a torn cell is one that is out of date.
func (p *Plan) ReadNode(at pmem.Offset, node *[3]pmem.Cell) {
	// Fields change only under a claim on their node.
	if m := p.m; p.touched&filterBit(at) == 0 {
		const word = pmem.Offset(pmem.WordSize)
		node[0].Stamp, node[0].Value = m.Load(at+word), m.Load(at)
		node[1].Stamp, node[1].Value = m.Load(at+3*word), m.Load(at+2*word)
		node[2].Stamp, node[2].Value = m.Load(at+5*word), m.Load(at+4*word)
		if node[0].Value&owned == 0 {
			return
		}
	}
	node[0] = p.ReadCell(at)
	node[1], node[2] = p.ReadField(at.Plus(pmem.CellSize)), p.ReadField(at.Plus(2*pmem.CellSize))
}

// ReadField returns a cell that only changes change, and only under a claim on its node.
func (p *Plan) ReadField(at pmem.Offset) pmem.Cell {
	if change := p.lastChangeOn(at); change != nil {
		if change.is(guard) {
			return pmem.Cell{Value: change.old, Stamp: change.stamp}
		}
		return pmem.Cell{Value: change.value, Stamp: change.stamp + 1}
	}
	return p.m.LoadCell(at)
}

// Claim adds a compare-and-swap of a cell's value. The caller must protect the cell until Run returns.
func (p *Plan) Claim(at pmem.Offset, old, value uint64) {
	p.claim(uint64(at), old, value, p.m.Load(at.Plus(pmem.WordSize)), Rank(at))
}

// ClaimExact is Claim for a cell whose stamp must match too.
func (p *Plan) ClaimExact(at pmem.Offset, old pmem.Cell, value uint64) {
	p.claim(uint64(at)|exact, old.Value, value, old.Stamp, Rank(at))
}

// ClaimRanked is Claim with a rank, for the cell of a node whose fields were read
// after it. Claims of one rank are acquired in the order of these calls.
func (p *Plan) ClaimRanked(at pmem.Offset, seen pmem.Cell, value uint64, rank Rank) {
	p.claim(uint64(at), seen.Value, value, seen.Stamp, rank)
}

// ClaimPaired is ClaimRanked for a cell that is acquired as one DCAS with the one before it in its rank.
func (p *Plan) ClaimPaired(at pmem.Offset, seen pmem.Cell, value uint64, rank Rank) {
	p.claim(uint64(at)|paired, seen.Value, value, seen.Stamp, rank)
}

func (p *Plan) claim(target, old, value, stamp uint64, rank Rank) {
	at := pmem.Offset(target &^ flags)
	if p.touched&filterBit(at) != 0 {
		if earlier := p.claimOn(at); earlier != nil {
			p.doomed = p.doomed || earlier.value != old
			earlier.value = value
			return
		}
	}
	count := p.claimCount
	if p.Room() == 0 {
		p.overflow = true
		return
	}
	p.claimCount, p.touched = count+1, p.touched|filterBit(at)
	turns, last := p.turns[:count+1], turn(rank)<<8|turn(count)
	i := len(turns) - 1
	for ; i > 0 && turns[i-1] > last; i-- {
		turns[i] = turns[i-1]
	}
	if turns[i] = last; target&paired != 0 && (i == 0 || turns[i-1].rank() != rank) {
		target &^= paired
	}
	p.claims[count] = row{target, old, value, stamp}
}

// Change adds a change that sets a field of a node, and adds 1 to its stamp: the papers' ABA
// counter. The plan must claim the cell that guards the field with a stamp that
// was read before the memento: by ClaimRanked or ClaimExact, since Claim reads its own.
func (p *Plan) Change(at pmem.Offset, memento pmem.Cell, value uint64) {
	p.change(uint64(at), memento.Value, value, memento.Stamp)
}

// Guard makes the plan fail if a field of a claimed node differs from its memento.
func (p *Plan) Guard(at pmem.Offset, memento pmem.Cell) {
	p.change(uint64(at)|guard, memento.Value, memento.Value, memento.Stamp)
}

func (p *Plan) change(target, old, value, stamp uint64) {
	if p.lastChangeOn(pmem.Offset(target&^flags)) == nil {
		target |= checked
	} else if target&guard != 0 {
		return
	}
	if p.Room() == 0 {
		p.overflow = true
		return
	}
	p.changes[p.changeCount] = row{target, old, value, stamp}
	p.changeCount++
}

// Valid reports whether every cell of the plan is still as the plan expects.
func (p *Plan) Valid() bool {
	if p.doomed {
		return false
	}
	for i := range p.claims[:p.claimCount] {
		if claim := &p.claims[i]; !claim.matches(p.d.read(claim.at())) {
			return false
		}
	}
	for i := range p.changes[:p.changeCount] {
		if change := &p.changes[i]; change.is(checked) && p.m.Load(change.counterAt()) != change.stamp {
			return false
		}
	}
	return true
}

func (e *row) matches(cell pmem.Cell) bool {
	return cell.Value&^owned == e.old && (!e.is(exact) || cell.Stamp == e.stamp)
}

// counterAt returns the offset of a change's counter, which every change of its field moves.
func (e *row) counterAt() pmem.Offset { return e.at().Plus(pmem.WordSize) }

// Err returns ErrTooLarge if the plan has overflowed, and must not be run.
func (p *Plan) Err() error {
	if p.overflow {
		return ErrTooLarge
	}
	return nil
}

// Run carries the plan out as one round. If it fails it changes nothing, and
// returns the cell that was not as expected. Either way the plan is left empty.
func (p *Plan) Run() (failed pmem.Offset, ok bool) {
	if p.overflow {
		panic("multi: running a plan that has overflowed")
	}
	switch {
	case p.doomed:
	case p.claimCount == 1 && p.claims[0].is(solo):
		failed, ok = p.runSolo()
	default:
		failed, ok = p.initiate()
	}
	p.Reset()
	return failed, ok
}
