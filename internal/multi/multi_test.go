package multi

import (
	"errors"
	"testing"

	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/pmem"
)

func newPlan(t *testing.T, h *pmem.Heap) *Plan {
	m, err := h.TakeNew()
	if err != nil {
		t.Fatal(err)
	}
	return NewPlan(Open(m, 0))
}

func cell(index int) pmem.Offset { return pmem.DataStart.Plus(pmem.Size(index) * pmem.CellSize) }

func requireAll(t *testing.T, p *Plan, words int, want uint64) {
	t.Helper()
	for i := range words {
		if got := p.Read(cell(i)); got != want {
			t.Fatalf("word %d of %d is %d, want %d", i, words, got, want)
		}
	}
}

func TestSaysWhichWordFailed(t *testing.T) {
	h := testbed.Heap(t, 0)
	for _, words := range []int{1, 2, 3, MaxRows} {
		h.Reset()
		p := newPlan(t, h)
		for wrong := range words + 1 {
			// Backwards, so that the order of acquisition is not that of the calls.
			for i := words - 1; i >= 0; i-- {
				if i == wrong {
					p.Claim(cell(i), 1, MaxValue)
				} else {
					p.Claim(cell(i), 0, MaxValue)
				}
			}
			switch failed, ok := p.Run(); {
			case ok != (wrong == words), !ok && failed != cell(wrong):
				t.Fatalf("with word %d of %d wrong, Run returned %d, %t", wrong, words, failed, ok)
			case ok:
				requireAll(t, p, words, MaxValue)
			default:
				requireAll(t, p, words, 0)
			}
		}
	}
}

func TestPlanSeesItsOwnChanges(t *testing.T) {
	h := testbed.Heap(t, 0)
	p := newPlan(t, h)
	p.Claim(cell(0), 0, 1)
	p.Claim(cell(0), p.Read(cell(0)), 2)
	p.Change(cell(1), p.ReadField(cell(1)), 7)
	p.Change(cell(1), p.ReadField(cell(1)), p.ReadField(cell(1)).Value+1)
	if h.Load(cell(0)) != 0 || h.Load(cell(1)) != 0 || !p.Valid() {
		t.Fatal("a plan that has not run changed memory, or is not valid")
	}
	if _, ok := p.Run(); !ok || p.Read(cell(0)) != 2 || p.ReadField(cell(1)) != (pmem.Cell{Value: 8, Stamp: 2}) {
		t.Fatalf("Run returned %t and left %d, %v", ok, p.Read(cell(0)), p.ReadField(cell(1)))
	}
}

func TestStampsTellARecurringValue(t *testing.T) {
	h := testbed.Heap(t, 0)
	p, other := newPlan(t, h), newPlan(t, h)
	claimed, field := p.ReadCell(cell(0)), p.ReadField(cell(1))
	other.Claim(cell(0), 0, 0)
	other.Change(cell(1), field, 0)
	other.Run()

	p.ClaimExact(cell(0), claimed, 1)
	if failed, _ := p.Run(); failed != cell(0) {
		t.Errorf("an exact claim with an old stamp failed at %d", failed)
	}
	p.ClaimRanked(cell(0), claimed, 1, 0)
	p.Guard(cell(1), field)
	if failed, _ := p.Run(); failed != cell(1) {
		t.Errorf("a guard with an old counter failed at %d", failed)
	}
	requireAll(t, p, 2, 0)
}

func TestOverflow(t *testing.T) {
	p := newPlan(t, testbed.Heap(t, 0))
	for i := range MaxRows + 1 {
		if p.Err() != nil {
			t.Fatalf("%d claims overflowed", i)
		}
		p.Claim(cell(i), 0, 1)
	}
	if !errors.Is(p.Err(), ErrTooLarge) {
		t.Fatalf("one claim too many gave %v", p.Err())
	}
}

// At one step of a round, a reader and then a writer run to their ends.
func TestReaderHelpsAStalledRound(t *testing.T) {
	const words = 3
	h, helped := testbed.Heap(t, 0), 0
	for stallAt, steps := 0, 1; stallAt < steps; stallAt++ {
		h.Reset()
		helper, finished := newPlan(t, h), false
		var interrupt func()
		p := newPlan(t, h.Attach(func() {
			if steps++; interrupt != nil && steps == stallAt+1 {
				interrupt()
			}
		}))
		steps, interrupt = 0, func() {
			if finished = helper.Read(cell(0)) == 1; finished {
				requireAll(t, helper, words, 1)
				// The old values come back, and the sleeper must not apply its change again.
				for i := range words {
					helper.Claim(cell(i), 1, 0)
				}
				helper.Run()
			}
		}
		for i := range words {
			p.Claim(cell(i), 0, 1)
		}
		if _, ok := p.Run(); !ok {
			t.Fatalf("stalled at step %d, the round failed", stallAt)
		}
		if helped += int(helper.d.Helps); finished {
			requireAll(t, helper, words, 0)
		} else {
			requireAll(t, helper, words, 1)
		}
	}
	if helped == 0 {
		t.Fatal("the reader never helped")
	}
}

func TestBytesThatLookLikeAHeldCellAreLeftAlone(t *testing.T) {
	p := newPlan(t, testbed.Heap(t, 0))
	stranger := pmem.Cell{Value: owned | 7, Stamp: 0x1234_5678_9abc_c000}
	p.d.m.CASCell(cell(0), pmem.Cell{}, stranger)
	defer func() {
		if _, damage := recover().(*pmem.Damage); !damage || p.d.m.LoadCell(cell(0)) != stranger {
			t.Errorf("reported damage: %t; the bytes are now %x", damage, p.d.m.LoadCell(cell(0)))
		}
	}()
	p.Read(cell(0))
}
