package allocator

import (
	"errors"
	"testing"

	"github.com/nvstore/nvstore/pmem"
)

// A rival takes the last free chunk between a client's search and its CAS, and
// gives it back once the client has gone past.
func TestSearchIsRepeatedAfterALostRace(t *testing.T) {
	for name, end := range map[string]chunk{"a range": firstOrdinary + 1, "a full heap": 0} {
		for losses := range maxPasses + 1 {
			a := newArena(t, 1)
			rival := Open(must(a.m.Heap().TakeNew()))
			must(rival.takeChunks(1, held, firstOrdinary, 0)) // backs the chunk
			rival.resumeIntent()
			lost, holding := 0, false
			a.m.SetStep(func() {
				switch seizing := a.m.Own(intentField) == packRange(firstOrdinary, 1); {
				case seizing && !holding && lost < losses:
					must(rival.takeChunks(1, held, firstOrdinary, 0))
					lost, holding = lost+1, true
				case !seizing && holding:
					rival.resumeIntent()
					holding = false
				}
			})
			c, err := a.takeChunks(1, held, firstOrdinary, end)
			if won := err == nil && c == firstOrdinary; lost != losses || won != (losses < maxPasses) || !won && !errors.Is(err, pmem.ErrFull) {
				t.Errorf("in %s, after %d of %d lost races: chunk %d, %v", name, lost, losses, c, err)
			}
			if a.resumeIntent(); faults(a) != 0 {
				t.Errorf("in %s, %d lost races left the table wrong", name, losses)
			}
		}
	}
}

func TestSearchEndsThoughAReaderStallsOnTheLastChunk(t *testing.T) {
	a := newArena(t, 1)
	Open(must(a.m.Heap().TakeNew())).Protect(FirstHazard, firstOrdinary.span(1))
	if _, err := a.takeChunks(1, held, firstOrdinary, 0); !errors.Is(err, pmem.ErrFull) {
		t.Fatalf("a protected chunk: %v", err)
	}
}
