package multi

import "github.com/nvstore/nvstore/pmem"

// initiate publishes the plan as a round, and runs it.
//
// A round that meets no other is a fixed list of writes, so it first tries that
// list. It acquires each cell with the stamp that the plan saw, which proves that
// the fields are still as their mementos. Wherever the list stops, complete goes
// on as it would for a round that a helper had begun.
//
// With complete alone, a deque's push and pop take 31% more instructions.
// twins_test.go verifies that both leave the same memory.
func (p *Plan) initiate() (failed pmem.Offset, ok bool) {
	d, m := p.d, p.m
	if d.script == nil {
		d.script = new(script)
	}
	self := d.begin()
	swaps := p.write(self, d.script)
	m.SetOwn(stateField, uint64(self.state(Acquire, 0)))
	if !m.SwapCells(swaps) {
		return d.complete(self, d.copy(self, 0))
	}
	m.SetOwn(stateField, uint64(self.state(Succeeded, 0)))
	return 0, true
}

// script has room for the writes of a round: two for each claim, one for each change, and the decision.
type script [1 << 8]pmem.Swap

// write drafts the descriptor, and returns the round's writes in order.
func (p *Plan) write(self reference, s *script) []pmem.Swap {
	own, claims, changes := p.m.Drafts(), p.claimCount, p.changeCount
	counts := uint64(claims) | uint64(changes)<<8
	own.Set(countsField, counts)
	// 2. Decide. This swap commits the operation.
	s[claims].Set(self.stateAt(), uint64(self.state(Acquire, 0)), counts, uint64(self.state(Apply, 0)), counts)
	// 3. Apply.
	next := claims + 1
	for i := range changes {
		change := &p.changes[i]
		target, old, value, stamp := change.target, change.old, change.value, change.stamp
		own.SetFour(rowFields+pmem.Field(claims+i)*rowWords, target, old, value, stamp)
		if target&guard == 0 {
			s[next].Set(pmem.Offset(target&^flags), old, stamp, value, stamp+1)
			next++
		}
	}
	// 1. Acquire, and 4. release.
	for i := range claims {
		claim := &p.claims[p.turns[i].claim()]
		target, old, value, stamp := claim.target, claim.old, claim.value, claim.stamp
		own.SetFour(rowFields+pmem.Field(i)*rowWords, target, old, value, stamp)
		s[i].Set(pmem.Offset(target&^flags), old, stamp, old|owned, uint64(self))
		s[next].Set(pmem.Offset(target&^flags), old|owned, uint64(self), value, uint64(self))
		next++
	}
	return s[:next]
}
