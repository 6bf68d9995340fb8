package multi

import (
	"errors"
	"testing"

	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/pmem"
)

// bounded returns the damage that a call raises, and ends the test if the call goes on and on.
func bounded(t *testing.T, p *Plan, call func()) (err error) {
	steps := 0
	p.m.SetStep(func() {
		if steps++; steps == 10_000 {
			t.Fatal("the call does not end")
		}
	})
	defer func() {
		if recovered := recover(); recovered != nil {
			err = pmem.AsDamage(recovered)
		}
	}()
	call()
	return nil
}

// Each case is a descriptor and cells from different moments, or a flipped bit.
func TestCellsThatDisagreeWithTheirRoundAreDamage(t *testing.T) {
	set := func(p *Plan, at pmem.Offset, value uint64, self reference) {
		p.m.Store(at, value)
		p.m.Store(at.Plus(pmem.WordSize), uint64(self))
	}
	for name, tear := range map[string]func(*Plan, reference){
		"released while acquiring": func(p *Plan, self reference) { set(p, cell(1), 0, self) },
		"held and not claimed":     func(p *Plan, self reference) { set(p, cell(2), owned, self) },
		"held by a later round":    func(p *Plan, self reference) { set(p, cell(2), owned, self+1<<roundShift) },
		"held by round 0":          func(p *Plan, _ reference) { set(p, cell(2), owned, p.d.reference(0)) },
		"a stray bit in the state": func(p *Plan, self reference) { p.m.SetOwn(stateField, uint64(self.state(Acquire, 1))) },
	} {
		t.Run(name, func(t *testing.T) {
			h := testbed.Heap(t, 0)
			owner, helper := newPlan(t, h), newPlan(t, h)
			owner.Claim(cell(0), 0, 1)
			owner.Claim(cell(1), 0, 0)
			self := owner.publish(Acquire)
			set(owner, cell(0), owned, self)
			tear(owner, self)
			if err := bounded(t, helper, func() { helper.Read(cell(2)); helper.Read(cell(0)) }); !errors.Is(err, pmem.ErrCorrupt) {
				t.Errorf("a helper got %v", err)
			}
			_ = bounded(t, owner, owner.d.Resume) // it need not meet the damage, but it must end
		})
	}
}

// The owner stops at each step of each round around the wrap. A helper then reads its cells.
func TestRoundNumbersWrap(t *testing.T) {
	h := testbed.Heap(t, 0)
	for before := range uint64(3) {
		for lead, more := 0, true; more; lead++ {
			h.Reset()
			owner, helper := newPlan(t, h), newPlan(t, h)
			owner.m.SetOwn(stateField, uint64(owner.d.reference(lastRound-1).state(Succeeded, 0)))
			// A helper that slept has acquired a cell for that round, after it failed.
			owner.m.Store(cell(2), 7|owned)
			owner.m.Store(cell(2).Plus(pmem.WordSize), uint64(owner.d.reference(lastRound-2)))
			plan := func(old uint64) {
				owner.Claim(cell(0), old, old+1)
				owner.Claim(cell(1), old, old+1)
			}
			for old := range before {
				plan(old)
				owner.Run()
			}
			plan(before)
			next, step := owner.d.Next(), stepped(t, owner, func() { owner.Run() })
			for range lead {
				more = step()
			}
			var first, second, late uint64
			err := bounded(t, helper, func() { first, second, late = helper.Read(cell(0)), helper.Read(cell(1)), helper.Read(cell(2)) })
			if err != nil || first != second || first-before > 1 || late != 7 {
				t.Fatalf("after %d steps of round %d, a helper read %d, %d and %d: %v", lead, next, first, second, late, err)
			}
			for step() {
			}
			owner.m.SetStep(nil)
			// Recovery knows a round by the number that Next gave.
			if round, phase := owner.d.Status(); round != next || round == 0 || phase != Succeeded {
				t.Fatalf("round %d ended as round %d, in phase %d", next, round, phase)
			}
		}
	}
}
