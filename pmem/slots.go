package pmem

import (
	"fmt"
	"sync/atomic"
	"unsafe"

	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// Slots returns how many slots have ever been used. They are numbered from 0.
func (h *Heap) Slots() Slot { return h.region.Slots() }

// Holder returns the process that holds a slot, or 0. It may be dead.
func (h *Heap) Holder(slot Slot) Process { return h.region.Holder(slot) }

// Take makes this process the holder of a slot, if from still holds it. From is
// 0 or a dead process. The slot's hazard pointers stay as they were left.
func (h *Heap) Take(slot Slot, from Process) (*Memory, bool) {
	self := &h.region.Control.Slots[slot]
	if h.step != nil {
		h.step()
	}
	if !atomic.CompareAndSwapUint64(&self.Holder, uint64(from), uint64(h.peers.Self)) {
		return nil, false
	}
	m := &Memory{
		base: h.region.Base, shared: h.region.Control, lines: h.region.Lines, heap: h, slot: slot, self: self, step: h.step,
		// At is called here so that the packages above can inline it too.
		own: (*[PageFields]uint64)(unsafe.Add(h.region.Base, slot.At(0))),
	}
	// The last holder may have died between a write and its mark.
	if at := Offset(self.At); at != 0 && from != 0 {
		m.mark(at)
	}
	system.StoreRelease(&self.Count, (self.Count+1)&^1)
	return m, true
}

// TakeNew takes a slot that has never been used.
func (h *Heap) TakeNew() (*Memory, error) {
	for {
		slot := h.Slots()
		if slot == MaxSlots {
			return nil, fmt.Errorf("%w: a store has at most %d clients", ErrLimit, MaxSlots)
		}
		// There is no client yet to announce these writes, so every
		// checkpoint copies the slot count and derives the backed slots from it.
		if slot%layout.SlotsPerChunk == 0 && slot != 0 {
			if err := h.backSlots(slot); err != nil {
				return nil, err
			}
		}
		// Find the next chunk's disk early, so that a store that has filled up still has slots to drain it with.
		if next := slot + layout.SlotsPerChunk/2; next%layout.SlotsPerChunk == 0 && next < MaxSlots {
			_ = h.backSlots(next) // the slot that needs it tries again
		}
		if !atomic.CompareAndSwapUint64(h.region.Word(layout.SlotCountWord), uint64(slot), uint64(slot)+1) {
			continue
		}
		if m, ok := h.Take(slot, 0); ok {
			return m, nil
		}
	}
}

// backSlots finds the disk for the chunk of slots that starts with first.
func (h *Heap) backSlots(first Slot) error {
	if h.store == nil {
		return h.volatile.Allocate(Span{Start: first.Page(), Size: ChunkSize})
	}
	return h.store.BackSlots(first)
}

// Release gives the slot up. m must not be used again.
func (m *Memory) Release() {
	m.yield()
	atomic.StoreUint64(&m.self.Holder, 0)
}

// OthersWrites returns a number that changes whenever another client writes.
func (m *Memory) OthersWrites() (sum uint64) {
	for slot := range m.heap.Slots() {
		if slot != m.slot {
			sum += atomic.LoadUint64(&m.shared.Slots[slot].Count)
		}
	}
	return sum
}
