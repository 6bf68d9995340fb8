package multi

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/pmem"
)

func TestFillingByPositionMakesTheSamePlan(t *testing.T) {
	random, h := rand.New(rand.NewPCG(1, 2)), testbed.Heap(t, 0)
	quick, general := newPlan(t, h), newPlan(t, h)
	anyCell := func() pmem.Cell { return pmem.Cell{Value: random.Uint64N(MaxValue), Stamp: random.Uint64()} }
	for range 5000 {
		quick.Reset()
		general.Reset()
		cells, claims := random.Perm(64), 2+random.IntN(2)
		for i := range claims {
			seen, value, rank := anyCell(), random.Uint64N(MaxValue), Rank(random.IntN(3))
			quick.PutClaim(uint8(i), cell(cells[i]), seen, value, rank)
			general.ClaimRanked(cell(cells[i]), seen, value, rank)
		}
		if claims == 2 {
			quick.OrderTwo()
		} else {
			quick.OrderThree()
		}
		for _, i := range cells[claims : claims+random.IntN(4)] {
			memento, value := anyCell(), random.Uint64()
			quick.PutChange(cell(i), memento, value)
			general.Change(cell(i), memento, value)
		}
		if quick.table != general.table || quick.touched != general.touched || !slices.Equal(quick.turns[:claims], general.turns[:claims]) {
			t.Fatalf("the claims are %x in the order %x, and should be %x in the order %x",
				quick.claims[:claims], quick.turns[:claims], general.claims[:claims], general.turns[:claims])
		}
	}
}

// runAsHelperWould publishes a plan, and leaves all of the round to round.go.
func runAsHelperWould(p *Plan) (failed pmem.Offset, ok bool) {
	defer p.Reset()
	self := p.publish(Acquire)
	return p.d.complete(self, p.d.copy(self, 0))
}

func TestUncontendedRoundLeavesTheSameMemory(t *testing.T) {
	const nodes = 6 // of a cell to claim and a field each
	random, succeeded := rand.New(rand.NewPCG(3, 4)), 0
	quick, general := newPlan(t, testbed.Heap(t, 0)), newPlan(t, testbed.Heap(t, 0))
	for trial := range 5000 {
		for _, n := range random.Perm(nodes)[:1+random.IntN(nodes)] {
			owner, field := cell(2*n), cell(2*n+1)
			seen, memento := quick.ReadCell(owner), quick.ReadField(field)
			value, rank, change := random.Uint64N(3), Rank(random.IntN(3)), random.IntN(4)
			// A plan is out of date in a value, or as another round would leave it.
			switch random.IntN(20) {
			case 0:
				seen.Value++
			case 1:
				seen.Stamp--
				memento.Stamp--
			}
			for _, p := range []*Plan{quick, general} {
				p.ClaimRanked(owner, seen, value, rank)
				if change == 1 {
					p.Guard(field, memento)
				}
				for next := uint64(2); next <= uint64(change); next++ {
					p.Change(field, pmem.Cell{Value: p.ReadField(field).Value, Stamp: memento.Stamp + next - 2}, value+next)
				}
			}
		}
		failed, ok := quick.Run()
		if wantFailed, wantOK := runAsHelperWould(general); failed != wantFailed || ok != wantOK {
			t.Fatalf("trial %d gave %#x, %t, and should give %#x, %t", trial, failed, ok, wantFailed, wantOK)
		}
		if ok {
			succeeded++
		}
		if !slices.Equal(quick.m.Words(cell(0), 4*nodes), general.m.Words(cell(0), 4*nodes)) ||
			!slices.Equal(quick.m.Bytes(quick.m.Slot().Page(), pmem.PageSize), general.m.Bytes(general.m.Slot().Page(), pmem.PageSize)) {
			t.Fatalf("after trial %d, the cells or the descriptors differ", trial)
		}
	}
	if succeeded < 2500 || succeeded > 4500 {
		t.Errorf("%d of 5000 rounds succeeded, so one outcome was hardly tried", succeeded)
	}
}
