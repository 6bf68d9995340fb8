package pmem

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/nvstore/nvstore/pmem/internal/layout"
)

// The two must leave the same cells, announcement and marks, whichever marks were set before.
func TestSwapRowsIsCASCellInTurn(t *testing.T) {
	t.Parallel()
	type trace struct {
		ok        bool
		cells     []Cell
		marks     []bool
		announced uint64
		writes    uint64
		fresh     int
	}
	const first, stamp = DescriptorFields + rowWords, 0x51a3b
	var places []Offset
	for _, at := range []Offset{0, 16, 64, 4032, 4096, 1 << 18, 5<<18 + 4080, 31 << 18, 32 << 18, 95<<18 + 640} {
		places = append(places, DataStart+at)
	}
	run := func(seed uint64, m *Memory, swapAll func(claims, changes uint8, decision *Swap) bool) (got trace) {
		random := rand.New(rand.NewPCG(seed, 0))
		for _, at := range places {
			*m.word(at), *m.word(at + 8), m.heap.region.Marks(layout.PageOf(at)).Dirty = 0, 0, 0
			m.shared.DirtyChunks.Remove(layout.ChunkOf(at))
		}
		var decision Swap
		for i, index := range random.Perm(len(places)) {
			at := places[index]
			if random.IntN(2) == 0 {
				m.heap.region.Marks(layout.PageOf(at)).Dirty |= layout.LineOf(at)
			}
			if random.IntN(2) == 0 {
				m.shared.DirtyChunks.Add(layout.ChunkOf(at))
			}
			decision = Swap{at, Cell{random.Uint64N(21) / 20, random.Uint64N(21) / 20}, Cell{random.Uint64(), random.Uint64()}}
			m.Drafts().SetFour(first+Field(i)*rowWords, uint64(at)|random.Uint64N(16), decision.Old.Value, decision.New.Value, decision.Old.Stamp)
		}
		claims, count := uint8(1+random.IntN(len(places)-1)), m.self.Count
		m.fresh = 0
		got.ok = swapAll(claims, uint8(len(places)-1)-claims, &decision)
		got.writes, got.fresh = m.self.Count-count, m.fresh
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
	m.limit = h.Extent()
	whole := 0
	for seed := range uint64(2000) {
		got := run(seed, m, func(claims, changes uint8, decision *Swap) bool {
			return m.SwapRows(first, claims, changes, stamp, decision)
		})
		want := run(seed, m, func(claims, changes uint8, decision *Swap) bool {
			rows := m.own[first:][:rowWords*(claims+changes)]
			return m.swapRows(rows[:rowWords*claims], rows[rowWords*claims:], stamp, decision)
		})
		if got.ok != want.ok || got.writes != want.writes || got.fresh != want.fresh || got.announced != want.announced || !slices.Equal(got.cells, want.cells) || !slices.Equal(got.marks, want.marks) {
			t.Fatalf("seed %d: got %+v, want %+v", seed, got, want)
		}
		if got.ok {
			whole++
		}
	}
	if whole == 0 || whole == 2000 {
		t.Errorf("%d lists ran to their end", whole)
	}

	wild := Swap{At: h.Extent()}
	defer func() {
		if _, damage := recover().(*Damage); !damage {
			t.Error("a swap past the end of the heap was not taken for damage")
		}
	}()
	_ = m.SwapRows(first, 0, 0, stamp, &wild) || m.SwapCells([]Swap{wild})
}
