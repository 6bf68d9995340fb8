package allocator

import (
	"slices"
	"sync/atomic"

	"github.com/nvstore/nvstore/pmem"
)

// A hazard pointer or pin holds any offset inside the block that it protects,
// and above bit 48 the number of further chunks that it covers.
const (
	// chunkHazard keeps a chunk's table in place while the allocator works on it.
	chunkHazard pmem.Hazard = iota
	// FirstHazard is the first that the allocator's callers may use.
	FirstHazard

	extentShift = 48
)

// Pin is the index of a persistent hazard pointer, which outlives its process.
type Pin uint8

// pinsPerSlot is the number of pins that a slot has.
const pinsPerSlot Pin = 4

func cover(span pmem.Span) uint64 {
	further := (span.End()-1)/pmem.Offset(pmem.ChunkSize) - span.Start/pmem.Offset(pmem.ChunkSize)
	return uint64(span.Start) | uint64(further)<<extentShift
}

// Protect publishes a hazard pointer to a span of one block. The block is safe
// from reuse if the caller then finds it still in its container.
func (a *Arena) Protect(h pmem.Hazard, span pmem.Span) { a.m.SetHazard(h, cover(span)) }

// SetPin keeps a block that the caller owns or protects from reuse, until the
// pin is set to the empty span.
func (a *Arena) SetPin(p Pin, span pmem.Span) {
	value := uint64(0)
	if span.Size != 0 {
		value = cover(span)
	}
	if a.m.Own(pinFields+pmem.Field(p)) != value {
		a.m.SetOwn(pinFields+pmem.Field(p), value)
	}
}

// Pinned returns the start of the span that a pin keeps, or 0.
func (a *Arena) Pinned(p Pin) pmem.Offset {
	return pmem.Offset(a.m.Own(pinFields+pmem.Field(p)) % (1 << extentShift))
}

// scan collects every hazard pointer and pin.
//
// Protection can be handed on once: from an operation to its helper, or from a
// hazard pointer to a pin. One pass could read the receiver before it is set and
// then the giver after it is cleared, and so miss both. A second pass finds the receiver.
//
// hazards.pml is a model of this, and of those who protect.
func (a *Arena) scan() {
	m, found := a.m, a.scanned[:0]
	// This client may have ended a round with a store that others cannot see yet. Without a
	// fence, a helper could set its hazard pointer after the scan and still find the round running.
	atomic.AddUint64(&a.barrier, 1)
	for slot := range m.Heap().Slots() {
		found = m.AppendHazards(found, slot, 0)
	}
	for slot := range m.Heap().Slots() {
		found = m.AppendHazards(found, slot, 0)
		for p := range pmem.Field(pinsPerSlot) {
			if value := m.Heap().Load(slot.At(pinFields + p)); value != 0 {
				found = append(found, value)
			}
		}
	}
	for i, value := range found {
		found[i] = value & (1<<extentShift - 1)
		for further := range min(value>>extentShift, uint64(segmentChunks)) {
			found = append(found, found[i]+(further+1)*uint64(pmem.ChunkSize))
		}
	}
	slices.Sort(found)
	a.scanned = found
}

// protected reports whether the last scan found a pointer into the span.
func (a *Arena) protected(span pmem.Span) bool {
	i, _ := slices.BinarySearch(a.scanned, uint64(span.Start))
	return i < len(a.scanned) && a.scanned[i] < uint64(span.End())
}

// Shared reports whether another slot has a hazard pointer to exactly this offset.
func (a *Arena) Shared(at pmem.Offset) bool {
	for range 2 {
		for slot := range a.m.Heap().Slots() {
			a.scanned = a.m.AppendHazards(a.scanned[:0], slot, 0)
			if slot != a.m.Slot() && slices.Contains(a.scanned, uint64(at)) {
				return true
			}
		}
	}
	return false
}
