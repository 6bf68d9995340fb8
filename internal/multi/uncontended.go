package multi

import "github.com/nvstore/nvstore/pmem"

// initiate publishes the plan as a round, and runs it.
//
// A round that meets no other is a fixed list of writes, so it first tries that
// list. It acquires each cell with the stamp that the plan saw, which proves that
// the fields are still as their mementos. Wherever the list stops, complete goes
// on as it would for a round that a helper had begun.
//
// With complete alone, a deque's push and pop take about a third more instructions.
// twins_test.go verifies that both leave the same memory.
func (p *Plan) initiate() (failed pmem.Offset, ok bool) {
	self, counts := p.publish(Acquire), p.counts()
	var decision pmem.Swap // which commits the operation
	decision.Set(self.stateAt(), uint64(self.state(Acquire, 0)), counts, uint64(self.state(Apply, 0)), counts)
	if !p.m.SwapRows(rowFields, p.claimCount, p.changeCount, uint64(self), &decision) {
		return p.d.complete(self, p.d.copy(self, 0))
	}
	p.m.SetOwn(stateField, uint64(self.state(Succeeded, 0)))
	return 0, true
}

func (p *Plan) counts() uint64 { return uint64(p.claimCount) | uint64(p.changeCount)<<8 }

// publish copies the plan to the descriptor, as a new round in a phase.
func (p *Plan) publish(phase Phase) reference {
	self := p.d.begin()
	own, at := p.m.Drafts(), rowFields
	own.Set(countsField, p.counts())
	for _, turn := range p.turns[:p.claimCount] {
		claim := &p.claims[turn.claim()]
		own.SetFour(at, claim.target, claim.old, claim.value, claim.stamp)
		at += rowWords
	}
	for i, changes := 0, p.changes[:p.changeCount]; i < len(changes); i++ {
		change := &changes[i]
		own.SetFour(at, change.target, change.old, change.value, change.stamp)
		at += rowWords
	}
	p.m.SetOwn(stateField, uint64(self.state(phase, 0)))
	return self
}
