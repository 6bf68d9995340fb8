//go:build (linux || darwin) && (amd64 || arm64)

package pmem

import (
	"math"
	"sync/atomic"
	"testing"
	"unsafe"

	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/mapped"
	"github.com/nvstore/nvstore/pmem/internal/peers"
)

// This file starts the control file's counters just short of their wraps.

// A wake word, and a bell, wrap after some hours of busy waking.
func TestNoWakeIsLostAcrossAWrap(t *testing.T) {
	aloneAndCrowded(t, func(t *testing.T, heaps [2]*Heap) {
		wakes := &heaps[0].region.Control.Wakes
		bells := (*peers.Bells)(unsafe.Pointer(wakes))
		for i := range bells {
			atomic.StoreUint32(&bells[i], math.MaxUint32-20)
		}
		for i := range wakes.Words {
			atomic.StoreUint32((*uint32)(unsafe.Pointer(&wakes.Words[i])), math.MaxUint32-21)
		}
		heaps[0].WakeAll()
		takeTurns(t, heaps)
		if word := heaps[0].Watch(0).seen; word > math.MaxUint32/2 {
			t.Errorf("the word has not wrapped: %#x", word)
		}
	})
}

// The checkpointer knows by a client's count of writes whether there is anything new.
func TestCheckpointsAcrossAWrapOfWrites(t *testing.T) {
	h := volatileHeap(t)
	for short := range uint64(8) {
		h.Reset()
		l := resumeLedger(takeSlot(h))
		l.m.self.Count = -(2 * short)
		takeCheckpoint(h)
		for range ledgerPlaces {
			l.write(1)
			takeCheckpoint(h)
			must(t, auditCopy(currentState(h))(h.LastCheckpoint()))
		}
	}
}

func TestJournalRoomAcrossAWrapOfShrinks(t *testing.T) {
	const end = 5 * layout.Offset(PageSize)
	before := mapped.JournalRoom(math.MaxUint32 << 32).GrownTo(end)
	if after := before.ShrunkTo(end); after == before || after.End() != end {
		t.Errorf("%#x shrank to %#x", before, after)
	}
}
