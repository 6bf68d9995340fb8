package pmem

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/nvstore/nvstore/pmem/internal/layout"
)

// The two must leave the same cells, announcement and marks, whichever marks were set before.
func TestSwapCellsIsCASCellInTurn(t *testing.T) {
	t.Parallel()
	type trace struct {
		ok        bool
		cells     []Cell
		marks     []bool
		announced uint64
	}
	var places []Offset
	for _, at := range []Offset{0, 16, 64, 4032, 4096, 1 << 18, 5<<18 + 4080, 31 << 18, 32 << 18, 95<<18 + 640} {
		places = append(places, DataStart+at)
	}
	run := func(seed uint64, m *Memory, swapAll func([]Swap) bool) (got trace) {
		random := rand.New(rand.NewPCG(seed, 0))
		for _, at := range places {
			*m.word(at), *m.word(at + 8), m.heap.region.Marks(layout.PageOf(at)).Dirty = 0, 0, 0
			m.shared.DirtyChunks.Remove(layout.ChunkOf(at))
		}
		var swaps []Swap
		for _, index := range random.Perm(len(places)) {
			at := places[index]
			if random.IntN(2) == 0 {
				m.heap.region.Marks(layout.PageOf(at)).Dirty |= layout.LineOf(at)
			}
			if random.IntN(2) == 0 {
				m.shared.DirtyChunks.Add(layout.ChunkOf(at))
			}
			swaps = append(swaps, Swap{at, Cell{random.Uint64N(21) / 20, random.Uint64N(21) / 20}, Cell{random.Uint64(), random.Uint64()}})
		}
		m.limit = min(m.heap.Extent(), places[random.IntN(len(places))]*Offset(1+random.IntN(2)))
		count := m.self.Count
		if got.ok = swapAll(swaps); m.self.Count < count+2 {
			t.Fatalf("seed %d: the count has not moved", seed)
		}
		for _, at := range places {
			got.cells, got.marks = append(got.cells, m.LoadCell(at)), append(got.marks, m.marked(at))
		}
		got.announced = m.self.At
		return got
	}
	h, err := NewVolatile(64 << 20)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = h.Close(t.Context()) }()
	m, err := h.TakeNew()
	if err == nil {
		err = m.Reserve(Span{Start: DataStart, Size: 96 * ChunkSize})
	}
	if err != nil {
		t.Fatal(err)
	}
	whole := 0
	for seed := range uint64(2000) {
		got := run(seed, m, m.SwapCells)
		want := run(seed, m, func(swaps []Swap) bool {
			return !slices.ContainsFunc(swaps, func(s Swap) bool { return !m.CASCell(s.At, s.Old, s.New) })
		})
		if got.ok != want.ok || got.announced != want.announced || !slices.Equal(got.cells, want.cells) || !slices.Equal(got.marks, want.marks) {
			t.Fatalf("seed %d: got %+v, want %+v", seed, got, want)
		}
		if got.ok {
			whole++
		}
	}
	if whole == 0 || whole == 2000 {
		t.Errorf("%d lists ran to their end", whole)
	}
}
