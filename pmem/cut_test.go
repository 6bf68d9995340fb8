//go:build (linux || darwin) && (amd64 || arm64)

package pmem

import (
	"fmt"
	"iter"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/nvstore/nvstore/pmem/internal/cut"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/mapped"
)

// actor is a simulated process that runs a given number of steps at a time.
type actor struct {
	heap *Heap
	next func() (struct{}, bool)
	stop func()
	done bool
}

type killed struct{}

func surviveKill() {
	if recovered := recover(); recovered != nil && recovered != (killed{}) {
		panic(recovered)
	}
}

func spawn(h *Heap, body func(*Heap)) *actor {
	a := &actor{}
	var yield func(struct{}) bool
	a.heap = h.Attach(func() {
		if !yield(struct{}{}) {
			panic(killed{})
		}
	})
	a.next, a.stop = iter.Pull(func(pause func(struct{}) bool) {
		defer surviveKill()
		yield = pause
		body(a.heap)
	})
	return a
}

// run reports whether the actor has more to do.
func (a *actor) run(steps int) bool {
	for ; steps > 0 && !a.done; steps-- {
		_, more := a.next()
		a.done = !more
	}
	return !a.done
}

func (a *actor) until(reached func() bool) {
	for !reached() {
		if !a.run(1) {
			panic("the actor ended too soon")
		}
	}
}

func (a *actor) finish() { a.run(1 << 30) }

func (a *actor) kill() {
	a.stop()
	a.heap.Kill()
}

func takeCheckpoint(h *Heap) { h.SimulateCheckpoint() }

func checkpointed(t *testing.T, h *Heap, at Offset) uint64 {
	t.Helper()
	if !h.SimulateCheckpoint() {
		t.Fatal("the checkpoint lock is held")
	}
	image := get(h.LastCheckpoint())
	defer func() { must(t, image.Close(background)) }()
	return image.Load(at)
}

func currentState(h *Heap) (state ledgerState) {
	for slot := range min(h.Slots(), ledgerWriters) {
		state[slot] = ledgerProgress(h, slot)
	}
	return state
}

func TestCutsOfRandomSchedulesAreInstants(t *testing.T) {
	seeds := uint64(300)
	if *soak {
		seeds = 100_000
	}
	h, commits := volatileHeap(t), 0
	for seed := range seeds {
		random := rand.New(rand.NewPCG(seed, 0))
		var durable ledgerState
		bodies := func(index int) func(*Heap) {
			if index < 3 {
				return func(h *Heap) { resumeLedger(takeSlot(h)).write(1 + random.IntN(12)) }
			}
			return func(h *Heap) {
				if began := currentState(h); h.SimulateCheckpoint() {
					for slot, done := range began {
						durable[slot] = max(durable[slot], done)
					}
					commits++
				}
			}
		}
		var actors [5]*actor
		for index := range actors {
			actors[index] = spawn(h, bodies(index))
		}
		for turn := range 120 {
			index := random.IntN(len(actors))
			before := commits
			if !actors[index].run(1+random.IntN(1<<random.IntN(7))) || random.IntN(16) == 0 {
				actors[index].kill()
				actors[index] = spawn(h, bodies(index))
			}
			if commits != before {
				if err := auditCopy(durable)(h.LastCheckpoint()); err != nil {
					t.Fatalf("seed %d, turn %d: %v", seed, turn, err)
				}
			}
		}
		for _, a := range actors {
			a.kill()
		}
		takeCheckpoint(h)
		if err := auditCopy(currentState(h))(h.LastCheckpoint()); err != nil {
			t.Fatalf("seed %d, at the end: %v", seed, err)
		}
		must(t, auditCopy(currentState(h))(h.Cut(background)))
		h.Reset()
	}
	if commits < int(seeds) {
		t.Fatalf("only %d checkpoints committed", commits)
	}
}

// The writer begins late enough to be a slot that the first collect missed.
func TestEveryInterleavingOfOneWriterAndOneCut(t *testing.T) {
	h := volatileHeap(t)
	for early, more := 0, true; more; early++ {
		for cut, cutting := 0, true; cutting; cut++ {
			resumeLedger(get(h.TakeNew())).write(3)
			writer := spawn(h, func(h *Heap) { resumeLedger(get(h.TakeNew())).write(9) })
			cutter := spawn(h, takeCheckpoint)
			more = writer.run(early)
			began := currentState(h)
			cutting = cutter.run(cut)
			writer.run(14)
			cutter.finish()
			if err := auditCopy(began)(h.LastCheckpoint()); err != nil {
				t.Fatalf("writer at step %d, cut at step %d: %v", early, cut, err)
			}
			writer.finish()
			takeCheckpoint(h)
			if err := auditCopy(currentState(h))(h.LastCheckpoint()); err != nil {
				t.Fatalf("writer at step %d, cut at step %d, next checkpoint: %v", early, cut, err)
			}
			h.Reset()
		}
	}
}

func unmarkedWrite(h *Heap) *actor {
	writer := spawn(h, func(h *Heap) { get(h.TakeNew()).Store(DataStart, 7) })
	writer.until(func() bool { return h.Load(DataStart) == 7 })
	return writer
}

func TestWriteWithoutMarkIsCopied(t *testing.T) {
	h := volatileHeap(t)
	defer unmarkedWrite(h).kill()
	wantEqual(t, "the marks", h.region.Marks(DataStart).Dirty, 0)
	wantEqual(t, "the word", checkpointed(t, h, DataStart), 7)
}

func TestAdopterMarksTheLastWrite(t *testing.T) {
	h := volatileHeap(t)
	unmarkedWrite(h).kill()
	takeSlot(h).Store(DataStart+4096, 1)
	wantEqual(t, "the word", checkpointed(t, h, DataStart), 7)
}

func TestWriteThatLandsAfterTheCutIsInTheNext(t *testing.T) {
	h := volatileHeap(t)
	writer := spawn(h, func(h *Heap) { get(h.TakeNew()).Store(DataStart, 7) })
	defer writer.kill()
	writer.until(func() bool { return h.region.Control.Slots[0].Count != 0 })
	wantEqual(t, "the announced word", checkpointed(t, h, DataStart), 0)
	wantEqual(t, "all durable", cut.AllDurable(h.region), true)
	writer.until(func() bool { return h.Load(DataStart) == 7 })
	wantEqual(t, "all durable", cut.AllDurable(h.region), false)
	wantEqual(t, "the written word", checkpointed(t, h, DataStart), 7)
}

func TestWriterStoppedInsideSetOwn(t *testing.T) {
	h := volatileHeap(t)
	m := get(h.TakeNew())
	m.self.Count = 1
	wantEqual(t, "the word", checkpointed(t, h, m.slot.At(9)), 0)
	m.own[9] = 7
	wantEqual(t, "the word", checkpointed(t, h, m.slot.At(9)), 7)
}

func TestCountsOutliveHolders(t *testing.T) {
	h := volatileHeap(t)
	for value := uint64(1); value < 3; value++ {
		m := takeSlot(h)
		m.SetOwn(0, value)
		m.Release()
		wantEqual(t, "the word", checkpointed(t, h, Slot(0).At(0)), value)
	}
}

func TestCheckpointerKilledAtEveryStep(t *testing.T) {
	h := volatileHeap(t)
	for steps, more := 0, true; more; steps++ {
		resumeLedger(get(h.TakeNew())).write(2 * ledgerPlaces)
		first := spawn(h, takeCheckpoint)
		more = first.run(steps)
		first.kill()
		takeCheckpoint(h)
		if err := auditCopy(currentState(h))(h.LastCheckpoint()); err != nil {
			t.Fatalf("killed at step %d: %v", steps, err)
		}
		h.Reset()
	}
}

// tearingSink lets a write land between the two halves of a cell that it is copying.
type tearingSink struct {
	heap *Heap
	land func()
	cell Cell
}

func (*tearingSink) Pause(bool) error { return nil }

func (s *tearingSink) CopyLines(page Offset, _ uint64, _ []byte) error {
	if page == DataStart {
		s.cell.Value = s.heap.Load(DataStart)
		s.land()
		s.cell.Stamp = s.heap.Load(DataStart + 8)
	}
	return nil
}

func TestCellIsCopiedWhole(t *testing.T) {
	h := volatileHeap(t)
	writer := spawn(h, func(h *Heap) { get(h.TakeNew()).CASCell(DataStart, Cell{}, Cell{5, 5}) })
	defer writer.kill()
	writer.until(func() bool { return h.region.Control.Slots[0].Count != 0 })
	sink := &tearingSink{heap: h, land: func() { writer.until(func() bool { return h.Load(DataStart) == 5 }) }}
	c := cut.Cutter{Region: h.region, Guard: h.guard}
	c.Begin(sink)
	must(t, c.Run(background, false))
	wantEqual(t, "the cell", sink.cell, Cell{5, 5})
}

func TestCASCellComparesBothHalves(t *testing.T) {
	m := get(volatileHeap(t).TakeNew())
	wantEqual(t, "a match", m.CASCell(DataStart, Cell{}, Cell{1, 2}), true)
	wantEqual(t, "a wrong value", m.CASCell(DataStart, Cell{0, 2}, Cell{3, 4}), false)
	wantEqual(t, "a wrong stamp", m.CASCell(DataStart, Cell{1, 0}, Cell{3, 4}), false)
	wantEqual(t, "the cell", m.LoadCell(DataStart), Cell{1, 2})
}

func TestAbandonedGateComesDown(t *testing.T) {
	h := volatileHeap(t)
	(&cut.Gate{Word: &h.region.Control.Gate}).Raise()
	m, began := get(h.TakeNew()), time.Now()
	m.Enter()
	wantEqual(t, "held back", time.Since(began) >= cut.GatePatience, true)
	wantEqual(t, "the gate", h.region.Control.Gate, 0)
}

func TestResetLeavesNothing(t *testing.T) {
	h := volatileHeap(t)
	fresh := volatileHeap(t)
	for steps, more := 0, true; more; steps++ {
		writer := spawn(h, func(h *Heap) {
			m := get(h.TakeNew())
			must(t, m.Reserve(Span{Start: layout.InitialExtent, Size: ChunkSize}))
			m.Store(layout.InitialExtent, 1)
			m.SetHazard(3, 1)
			resumeLedger(m).write(5)
			h.SimulateCheckpoint()
		})
		more = writer.run(steps)
		writer.kill()
		h.Reset()
		for _, c := range []layout.Chunk{0, layout.ChunkOf(layout.SlotsStart), layout.ChunkOf(DataStart), layout.ChunkOf(DataStart) + 1, layout.ChunkOf(DataStart) + 2, layout.ChunkOf(layout.InitialExtent)} {
			if string(h.region.Bytes(c.Span())) != string(fresh.region.Bytes(c.Span())) || h.volatile.WrittenPages(c) != fresh.volatile.WrittenPages(c) {
				t.Fatalf("killed at step %d: chunk %d is not as new", steps, c)
			}
		}
		wantEqual(t, fmt.Sprint("the slot after step ", steps), h.region.Control.Slots[0], mapped.SlotControl{})
	}
}

func TestSimulatedWaitIsOneStep(t *testing.T) {
	h, steps := volatileHeap(t), 0
	simulated := h.Attach(func() { steps++ })
	must(t, simulated.Wait(background, simulated.Watch(1), time.Hour))
	wantEqual(t, "the steps", steps, 1)
}

// Both writes are announced before the cut, land during it, and are never marked.
func TestUndoingWithinAPassIsNotTakenForDurable(t *testing.T) {
	h := volatileHeap(t)
	for first, more := 0, true; more; first++ {
		for second := range 16 {
			var writers [2]*actor
			for i := range writers {
				writers[i] = spawn(h, func(h *Heap) { get(h.TakeNew()).Store(DataStart, uint64(1-i)) })
				writers[i].until(func() bool { return h.region.Control.Slots[i].At != 0 })
			}
			cutter := spawn(h, takeCheckpoint)
			more = cutter.run(first)
			writers[0].until(func() bool { return h.Load(DataStart) == 1 })
			cutter.run(second)
			writers[1].until(func() bool { return h.Load(DataStart) == 0 })
			cutter.finish()
			image := get(h.LastCheckpoint())
			if cut.AllDurable(h.region) && image.Load(DataStart) != 0 {
				t.Fatalf("the second write is said to be durable, after %d and %d steps of the cut", first, second)
			}
			must(t, image.Close(background))
			writers[0].kill()
			writers[1].kill()
			h.Reset()
		}
	}
}

// A write that was announced before a cut undoes one made during it, so its line
// looks untouched. Its writer then stalls before the mark.
func TestWriteThatRestoresItsLineIsCopied(t *testing.T) {
	h := volatileHeap(t)
	for first, more := 0, true; more; first++ {
		for second := range 16 {
			other := get(h.TakeNew())
			undoer := spawn(h, func(h *Heap) { get(h.TakeNew()).Store(DataStart, 0) })
			undoer.until(func() bool { return h.region.Control.Slots[1].At != 0 })
			cutter := spawn(h, takeCheckpoint)
			more = cutter.run(first)
			other.Store(DataStart, 1)
			other.Store(RootsStart, 1)
			cutter.run(second)
			undoer.until(func() bool { return h.Load(DataStart) == 0 })
			other.Store(RootsStart, 2)
			cutter.finish()
			if checkpointed(t, h, DataStart) != 0 {
				t.Fatalf("the write is lost, after %d and %d steps of the cut", first, second)
			}
			undoer.kill()
			h.Reset()
		}
	}
}
