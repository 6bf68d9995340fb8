package allocator

import (
	"testing"

	"github.com/nvstore/nvstore/pmem"
)

// streamChunks keeps blocks of a chunk each, as a queue that grows does.
func streamChunks(a *Arena, count int) (blocks []pmem.Offset) {
	for range count {
		a.Stream()
		blocks = append(blocks, must(a.Allocate(maxSmall, Growing)))
		a.Settle(true)
	}
	return blocks
}

func trimAll(t *testing.T, a *Arena) {
	var trimmer Trimmer
	for must(trimmer.Trim(t.Context(), a)) {
	}
}

// backedIn counts the chunks of a folio that have disk blocks.
func backedIn(a *Arena, folio chunk) (count chunk) {
	for c := folio; c < folio+folioChunks; c++ {
		if a.m.Heap().Backed(c.start()) {
			count++
		}
	}
	return count
}

// crashAt runs work with a client that dies at a step, and reports whether it came that far.
func crashAt(a *Arena, step int, work func()) (crashed bool) {
	type crash struct{}
	defer func() {
		a.m.SetStep(nil)
		if recovered := recover(); recovered != nil {
			if crashed = recovered == (crash{}); !crashed {
				panic(recovered)
			}
		}
	}()
	a.m.SetStep(func() {
		if step--; step == 0 {
			panic(crash{})
		}
	})
	work()
	return false
}

func TestFolioIsBackedAndPunchedWhole(t *testing.T) {
	a := newArena(t, 96)
	folio := (firstFolio + folioChunks - 1).folio()
	blocks := streamChunks(a, int(folio+1-firstOrdinary))
	if got := backedIn(a, folio); got != folioChunks {
		t.Fatalf("%d chunks of a new folio are backed", got)
	}
	last := blocks[len(blocks)-1]
	release(a, blocks[:len(blocks)-1]...)
	if trimAll(t, a); backedIn(a, folio) != folioChunks || a.m.Heap().Backed((folio - 1).start()) {
		t.Fatalf("a folio in use kept %d chunks, or the chunk before it was not punched", backedIn(a, folio))
	}
	release(a, last)
	if trimAll(t, a); backedIn(a, folio) != 0 || a.inFolio(folio) || faults(a) != 0 {
		t.Fatalf("a free folio kept %d chunks, with %d faults", backedIn(a, folio), faults(a))
	}
}

func TestFolioFreedBetweenTwoTrimsIsPunched(t *testing.T) {
	a := newArena(t, 96)
	folio := (firstFolio + folioChunks - 1).folio()
	blocks := streamChunks(a, int(folio+folioChunks-firstOrdinary))
	var trimmer Trimmer
	for _, freed := range [][]pmem.Offset{blocks[:len(blocks)-1], blocks[len(blocks)-1:], nil} {
		release(a, freed...)
		must(trimmer.Trim(t.Context(), a))
	}
	if got := backedIn(a, folio); got != 0 {
		t.Fatalf("a free folio kept %d chunks", got)
	}
}

func TestFolioSurvivesEveryCrash(t *testing.T) {
	folio := (firstFolio + folioChunks - 1).folio()
	for step, crashed := 1, true; crashed; step++ {
		a := newArena(t, 96)
		blocks := streamChunks(a, int(folio-firstOrdinary))
		crashed = crashAt(a, step, func() {
			a.Stream()
			must(a.Allocate(maxSmall, Growing))
			a.Settle(false)
			a.Flush()
			must(0, a.punch(t.Context(), []chunk{folio, folio + 1, folio + 2, folio + 3, folio + 4, folio + 5, folio + 6, folio + 7}))
		})
		a = Open(a.m)
		a.Settle(false)
		if backed := backedIn(a, folio); faults(a, blocks...) != 0 || backed%folioChunks != 0 || backed != 0 && !a.inFolio(folio) {
			t.Fatalf("a crash at step %d leaves %d faults, and %d chunks backed", step, faults(a, blocks...), backed)
		}
		release(a, blocks...)
		if trimAll(t, a); backedIn(a, folio) != 0 || len(fill(t, a, maxSmall)) != 96 {
			t.Fatalf("a crash at step %d loses chunks", step)
		}
		must(0, a.m.Heap().Close(t.Context()))
	}
}
