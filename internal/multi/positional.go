package multi

import "github.com/nvstore/nvstore/pmem"

// An empty plan can be filled by position, which needs no search and no call. The
// caller puts claims on distinct cells, orders them, and then adds changes. The
// plan is the same, which twins_test.go verifies. Without this file, a deque's push
// and pop take about a twentieth more instructions.

// Unused reports whether the plan may be filled by position.
func (p *Plan) Unused() bool { return p.claimCount == 0 && !p.doomed }

// PutClaim is ClaimRanked for the claim at an index.
func (p *Plan) PutClaim(index uint8, at pmem.Offset, seen pmem.Cell, value uint64, rank Rank) {
	p.claims[index] = row{uint64(at), seen.Value, value, seen.Stamp}
	p.turns[index] = turn(rank)<<8 | turn(index)
	p.touched |= filterBit(at)
}

// OrderTwo makes claims 0 and 1 the plan's.
func (p *Plan) OrderTwo() {
	a, b := p.turns[0], p.turns[1]
	p.claimCount, p.turns[0], p.turns[1] = 2, min(a, b), max(a, b)
}

// OrderThree makes claims 0 to 2 the plan's.
func (p *Plan) OrderThree() {
	a, b, c := p.turns[0], p.turns[1], p.turns[2]
	first, last := min(a, b, c), max(a, b, c)
	p.claimCount, p.turns[0], p.turns[1], p.turns[2] = 3, first, a^b^c^first^last, last
}

// PutChange is Change for a field that has no change yet.
func (p *Plan) PutChange(at pmem.Offset, memento pmem.Cell, value uint64) {
	p.changes[p.changeCount] = row{uint64(at) | checked, memento.Value, value, memento.Stamp}
	p.changeCount++
}
