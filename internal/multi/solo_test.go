package multi

import (
	"testing"

	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/pmem"
)

type killed struct{}

// interrupt runs some work, and calls at before one of its steps. It reports whether it came that far.
func interrupt(m *pmem.Memory, step int, at, work func()) (reached bool) {
	defer func() {
		if r := recover(); r != nil && r != (killed{}) {
			panic(r)
		}
		m.SetStep(nil)
	}()
	m.SetStep(func() {
		if step--; step == -1 {
			reached = true
			at()
		}
	})
	work()
	return reached
}

// The owner is killed at each step. At each step of its recovery, a rival replaces its stamp, alone or in a round.
func TestSoloVerdictSurvivesAnOverwrite(t *testing.T) {
	h := testbed.Heap(t, 0)
	owner, rival, verdicts := newPlan(t, h), newPlan(t, h), map[bool]int{}
	top, mark, other := cell(0), cell(1), cell(2)
	trial := func(kill, overwrite int, inRound bool) (wasKilled, overwritten bool) {
		before, memento := owner.ReadCell(top), owner.ReadField(mark)
		owner.Reset()
		owner.ClaimSolo(top, before, before.Value+1)
		owner.Change(mark, memento, memento.Value+1)
		round := owner.d.Next()
		wasKilled = interrupt(owner.m, kill, func() { panic(killed{}) }, func() { owner.Run() })
		owner.Reset()
		happened := owner.m.Load(top) != before.Value

		overwritten = interrupt(owner.m, overwrite, func() {
			seen := rival.ReadCell(top)
			if rival.ClaimSolo(top, seen, seen.Value+10); inRound {
				rival.Claim(other, 0, 0)
			}
			if _, ok := rival.Run(); !ok || happened != (rival.m.Load(mark) != memento.Value) {
				t.Fatalf("killed at %d, overwritten at %d: the rival failed, or went ahead of the change", kill, overwrite)
			}
		}, owner.d.Resume)

		latest, phase := owner.d.Status()
		if verdict := latest == round && phase == Succeeded; verdict != happened || happened != (owner.m.Load(mark) == memento.Value+1) {
			t.Fatalf("killed at %d, overwritten at %d: the CAS happened: %t, and the verdict is %t", kill, overwrite, happened, verdict)
		}
		verdicts[happened]++
		return wasKilled, overwritten
	}
	for _, inRound := range []bool{false, true} {
		for kill, wasKilled := 0, true; wasKilled; kill++ {
			for overwrite, overwritten := 0, true; overwritten; overwrite++ {
				wasKilled, overwritten = trial(kill, overwrite, inRound)
			}
		}
	}
	if verdicts[true] < 10 || verdicts[false] < 10 {
		t.Errorf("the verdicts were %v", verdicts)
	}
}

func TestSoloClaimMakesOneSwap(t *testing.T) {
	h := testbed.Heap(t, 0)
	p, watcher := newPlan(t, h), newPlan(t, h)
	p.ClaimSolo(cell(0), p.ReadCell(cell(0)), 7)
	seen := map[pmem.Cell]bool{}
	p.m.SetStep(func() { seen[watcher.m.LoadCell(cell(0))] = true })
	if _, ok := p.Run(); !ok || len(seen) != 2 || watcher.Read(cell(0)) != 7 {
		t.Errorf("the cell was %v, and should only have gone from 0 to 7", seen)
	}
}
