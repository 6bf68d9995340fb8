package pmem

import (
	"sync/atomic"

	"github.com/nvstore/nvstore/pmem/internal/mapped"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// Hazard is the index of one of a slot's hazard pointers. allocator/hazards.pml is a model of their use.
type Hazard uint8

// MaxHazards is the number of hazard pointers that a slot has.
const MaxHazards Hazard = mapped.MaxHazards

// SetHazard publishes a hazard pointer, with a full fence after it.
func (m *Memory) SetHazard(h Hazard, value uint64) {
	m.yield()
	if uint64(h) >= m.self.HazardsUsed {
		system.StoreRelease(&m.self.HazardsUsed, uint64(h)+1)
	}
	atomic.StoreUint64(&m.self.Hazards[h], value)
}

// DraftHazard publishes a hazard pointer to memory that is still the client's own,
// which needs no fence.
func (m *Memory) DraftHazard(h Hazard, value uint64) {
	if uint64(h) >= m.self.HazardsUsed {
		system.StoreRelease(&m.self.HazardsUsed, uint64(h)+1)
	}
	system.StoreRelease(&m.self.Hazards[h], value)
}

// ClearHazards withdraws the hazard pointers from h up.
func (m *Memory) ClearHazards(from Hazard) {
	yieldTo(m.step)
	self := m.self
	used := min(self.HazardsUsed, uint64(MaxHazards))
	for h := uint64(from); h < used; h++ {
		system.StoreRelease(&self.Hazards[h], 0)
	}
	system.StoreRelease(&self.HazardsUsed, min(uint64(from), used))
}

// AppendHazards appends the hazard pointers of a slot, from h up, that are set.
func (m *Memory) AppendHazards(values []uint64, slot Slot, from Hazard) []uint64 {
	m.yield()
	other := &m.shared.Slots[slot]
	used := Hazard(min(atomic.LoadUint64(&other.HazardsUsed), uint64(MaxHazards)))
	for h := from; h < used; h++ {
		if value := atomic.LoadUint64(&other.Hazards[h]); value != 0 {
			values = append(values, value)
		}
	}
	return values
}
