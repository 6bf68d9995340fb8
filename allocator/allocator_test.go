package allocator

import (
	"context"
	"errors"
	"slices"
	"testing"

	"github.com/nvstore/nvstore/pmem"
)

// The tests with crashes and rivals are in tests/sim.

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// newArena returns an arena on a heap with some chunks besides the reserve.
func newArena(t testing.TB, chunks pmem.Size) *Arena {
	h := must(pmem.NewVolatile(pmem.InitialData + chunks*pmem.ChunkSize))
	t.Cleanup(func() { _ = h.Close(context.Background()) })
	return Open(must(h.TakeNew()))
}

// fill keeps blocks of a size until the heap is full.
func fill(t *testing.T, a *Arena, size pmem.Size) (blocks []pmem.Offset) {
	t.Helper()
	for {
		block, err := a.Allocate(size, Growing)
		if a.Settle(true); errors.Is(err, pmem.ErrFull) {
			return blocks
		}
		blocks = append(blocks, must(block, err))
	}
}

func release(a *Arena, blocks ...pmem.Offset) {
	for _, block := range blocks {
		a.Gain(block)
		a.Settle(true)
	}
	a.Flush()
}

// faults counts what an audit finds wrong, if the given blocks are the ones in use.
func faults(a *Arena, blocks ...pmem.Offset) int {
	a.Flush()
	audit := a.NewAudit()
	for _, block := range blocks {
		audit.Reach(pmem.Span{Start: block, Size: 1})
	}
	return len(slices.Collect(audit.Faults()))
}

func TestEachSizeGetsTheSmallestClassThatHoldsIt(t *testing.T) {
	for size := range maxSmall + 1 {
		if c := classOf(size); classes[c].size < size || c > 0 && classes[c-1].size >= size {
			t.Fatalf("%d bytes get class %d, of %d", size, c, classes[c].size)
		}
	}
	for c, info := range classes {
		blocks := pmem.Size(info.blocks)
		if info.size%16 != 0 || blocks == 0 || info.table < blocks*tagSize || info.table+blocks*info.size > pmem.ChunkSize {
			t.Errorf("class %d does not fit its chunk: %+v", c, info)
		}
	}
}

func TestChunksPassBetweenClassesAndRuns(t *testing.T) {
	const chunks = 4
	a := newArena(t, chunks)
	for _, size := range []pmem.Size{0, 2 * pmem.ChunkSize, 5000, maxSmall, maxSmall + 1, 100} {
		want := chunks / int((max(size, 1)+pmem.ChunkSize-1)/pmem.ChunkSize)
		if size <= maxSmall {
			want *= int(classes[classes[classOf(size)].coarse].blocks)
		}
		blocks := fill(t, a, size)
		if len(blocks) != want || faults(a, blocks...) != 0 {
			t.Fatalf("the heap held %d blocks of %d bytes, want %d, with %d faults", len(blocks), size, want, faults(a, blocks...))
		}
		if release(a, blocks...); faults(a) != 0 {
			t.Fatalf("blocks of %d bytes were not all freed", size)
		}
	}
}

func TestVerdictDecidesWhoHasEachBlock(t *testing.T) {
	for _, count := range []int{1, 3 * bagSize} {
		for _, tookEffect := range []bool{false, true} {
			a := newArena(t, 4)
			old := must(a.Allocate(64, Growing))
			a.Settle(true)
			var given []pmem.Offset
			for range count {
				given = append(given, must(a.Allocate(64, Growing)))
			}
			a.Gain(old)
			// What the next holder of the slot finds must be enough.
			a = Open(a.m)
			if a.Settle(tookEffect); !tookEffect {
				given = []pmem.Offset{old}
			}
			if faults(a, given...) != 0 || faults(a, given[1:]...) != 1 {
				t.Errorf("%d blocks with the verdict %t: the audit finds %d faults", count, tookEffect, faults(a, given...))
			}
		}
	}
}

func TestProtectedBlockIsNotReused(t *testing.T) {
	for _, size := range []pmem.Size{5000, 2 * pmem.ChunkSize} {
		for name, protect := range map[string]func(*Arena, pmem.Span){
			"hazard pointer": func(a *Arena, span pmem.Span) { a.Protect(FirstHazard, span) },
			"pin":            func(a *Arena, span pmem.Span) { a.SetPin(0, span) },
		} {
			a := newArena(t, 4)
			reader, blocks := Open(must(a.m.Heap().TakeNew())), fill(t, a, size)
			protect(reader, pmem.Span{Start: blocks[0], Size: size})
			release(a, blocks[0])
			if again := fill(t, a, size); len(again) != 0 {
				t.Errorf("a block of %d bytes was reused under a %s", size, name)
			}
			protect(reader, pmem.Span{Start: pmem.RootsStart, Size: 1})
			if again := fill(t, a, size); len(again) != 1 || again[0] != blocks[0] {
				t.Errorf("once a %s had left the block at %d, the heap gave %v", name, blocks[0], again)
			}
		}
	}
}

func TestOnlyDrainingUsesTheReserve(t *testing.T) {
	a := newArena(t, 2)
	blocks := fill(t, a, maxSmall)
	block := must(a.Allocate(64, Draining))
	if a.Settle(true); chunkOf(block) >= firstOrdinary {
		t.Fatalf("a full heap gave the block at %d, which is not in the reserve", block)
	}
	a.Gain(block)
	a.Settle(true)
	if _, err := a.Allocate(64, Growing); !errors.Is(err, pmem.ErrFull) {
		t.Fatalf("growth after a block of the reserve was freed: %v", err)
	}
	if faults(a, blocks...) != 0 {
		t.Fatal("the reserve leaked")
	}
}

func TestTrimGivesBackWhatStayedFree(t *testing.T) {
	const chunks = keptSpares + 5
	a := newArena(t, chunks)
	blocks := fill(t, a, maxSmall)
	release(a, blocks...)
	var trimmer Trimmer
	for _, want := range []int{chunks, keptSpares} {
		more, backed := must(trimmer.Trim(context.Background(), a)), 0
		for _, block := range blocks {
			if a.m.Heap().Backed(block) {
				backed++
			}
		}
		if backed != want || more != (want == chunks) {
			t.Fatalf("Trim left %d chunks backed, want %d, and reported more as %t", backed, want, more)
		}
	}
	if again := fill(t, a, maxSmall); len(again) != chunks {
		t.Fatalf("after Trim the heap held %d chunks of %d", len(again), chunks)
	}
}
