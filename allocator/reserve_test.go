package allocator

import (
	"errors"
	"testing"

	"github.com/nvstore/nvstore/pmem"
)

// move replaces a block with one of a size, as a job's transition does.
func move(t *testing.T, a *Arena, block *pmem.Offset, size pmem.Size) {
	t.Helper()
	a.Gain(*block)
	next, err := a.Allocate(size, Draining)
	if a.Settle(err == nil); err != nil {
		t.Fatalf("a move of %d bytes: %v", size, err)
	}
	*block = next
}

// borrowAll keeps blocks of a size for as long as it can borrow them.
func borrowAll(a *Arena, size pmem.Size) (blocks []pmem.Offset) {
	for {
		a.Borrow(true)
		block, err := a.Allocate(size, Draining)
		if a.Settle(true); errors.Is(err, pmem.ErrFull) {
			return blocks
		}
		blocks = append(blocks, must(block, err))
	}
}

func inReserve(blocks []pmem.Offset) (count int) {
	for _, block := range blocks {
		if chunkOf(block) < firstOrdinary {
			count++
		}
	}
	return count
}

func TestMovesReuseFreedBlocksThatAreALittleLarger(t *testing.T) {
	a := newArena(t, 2)
	blocks := fill(t, a, 1280)
	for i := range blocks {
		move(t, a, &blocks[i], 1024)
	}
	if count := inReserve(blocks); count > 1 {
		t.Errorf("%d of %d blocks went to the reserve", count, len(blocks))
	}
}

func TestNoMixOfSizesTakesTheWholeReserve(t *testing.T) {
	a := newArena(t, 1)
	blocks := fill(t, a, maxSmall)
	for size := pmem.Size(32); size < 12<<10; size += size / 4 {
		blocks = append(blocks, must(a.Allocate(size, Draining)))
		a.Settle(true)
	}
	blocks = append(blocks, must(a.Allocate(12<<10, Draining)))
	if a.Settle(true); faults(a, blocks...) != 0 {
		t.Error("blocks leaked")
	}
}

func TestOthersCannotTakeWhatMovesNeed(t *testing.T) {
	const size = 1024
	for name, take := range map[string]func(*Arena) []pmem.Offset{
		"a producer": func(a *Arena) []pmem.Offset { return append(fill(t, a, size), fill(t, a, 2*pmem.ChunkSize)...) },
		"a borrower": func(a *Arena) []pmem.Offset { return borrowAll(a, size) },
	} {
		for _, sameClient := range []bool{false, true} {
			a := newArena(t, 12)
			rival, blocks := a, fill(t, a, size)
			if !sameClient {
				rival = Open(must(a.m.Heap().TakeNew()))
			}
			var taken []pmem.Offset
			for i := range 2 * len(blocks) {
				move(t, a, &blocks[i%len(blocks)], size)
				taken = append(taken, take(rival)...)
			}
			if rival.Flush(); faults(a, append(taken, blocks...)...) != 0 {
				t.Errorf("with %s, blocks leaked", name)
			}
		}
	}
}

func TestBlocksThatStayInTheReserveStopNoProducer(t *testing.T) {
	const chunks, size = 8, 1024
	a := newArena(t, chunks)
	blocks := fill(t, a, size)
	borrowAll(a, size)
	// Every other block comes free, and so no chunk.
	for i := 0; i < len(blocks); i += 2 {
		release(a, blocks[i])
	}
	again := fill(t, a, size)
	if want := len(blocks)/2 - leftForDraining(classOf(size)); len(again) != want {
		t.Errorf("a producer got %d of the freed blocks, want %d", len(again), want)
	}
	for i := 1; i < len(blocks); i += 2 {
		again = append(again, blocks[i])
	}
	release(a, again...)
	if got := len(fill(t, a, maxSmall)); got != chunks-wantedChunks+1 {
		t.Errorf("a producer got %d of %d free chunks", got, chunks)
	}
}
