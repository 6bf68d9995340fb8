package op

import (
	"math/bits"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/internal/multi"
	"github.com/nvstore/nvstore/pmem"
)

// Reader is what a kind needs to read its nodes: memory, hazard pointers, and the
// items in the nodes (item.go).
type Reader struct {
	M     *pmem.Memory
	Arena *allocator.Arena
	// Plan is the attempt that is being put together. Cells that a round can claim
	// are read through it, so that a later part of a move sees the earlier parts' changes.
	Plan *multi.Plan

	nextHazard pmem.Hazard
	endHazard  pmem.Hazard
	entered    pmem.Offset // the catalog entry of the container last entered
	readAhead  readAhead
}

// A slot's hazard pointers, after the allocator's. Operations take theirs as a
// stack. Recovery starts near the top, so that it keeps the dead holder's.
const (
	helperHazard   = allocator.FirstHazard
	firstHazard    = helperHazard + 1
	recoveryHazard = pmem.MaxHazards - 12

	// hazardsPerPart is the most that one Take or Give may use.
	hazardsPerPart = 8
)

// Hazard takes the next hazard pointer. Compose gives it back at each new attempt.
func (x *Reader) Hazard() pmem.Hazard {
	if x.nextHazard == x.endHazard {
		panic("op: out of hazard pointers")
	}
	x.nextHazard++
	return x.nextHazard - 1
}

// SpareHazards returns how many more times Hazard may be called.
func (x *Reader) SpareHazards() int { return int(x.endHazard - x.nextHazard) }

// RoomForPart fails with a limit if the hazard pointers that are left may not do for one more Take or Give.
func (x *Reader) RoomForPart() error {
	if x.SpareHazards() < hazardsPerPart {
		return errTooLarge
	}
	return nil
}

// HazardMark returns the next hazard pointer, for ReuseHazards.
func (x *Reader) HazardMark() pmem.Hazard { return x.nextHazard }

// ReuseHazards lets Hazard hand out again those from a mark up.
func (x *Reader) ReuseHazards(mark pmem.Hazard) { x.nextHazard = mark }

// Protect publishes a hazard pointer to a node.
func (x *Reader) Protect(h pmem.Hazard, node pmem.Offset) { x.M.SetHazard(h, uint64(node)) }

// LoadChecked returns the payload of a word that has parity. What names it in a report of damage.
func (x *Reader) LoadChecked(at pmem.Offset, what string) uint64 {
	word := x.M.Load(at)
	if !crc.ParityHolds(word) {
		pmem.Damaged(at, what+" fails its check")
	}
	return crc.Payload(word)
}

// Enter keeps a container from being freed until Do returns. Call it outside the attempts.
func (x *Reader) Enter(c *Container) error {
	if c.Entry == x.entered && x.M.Heap().Load(c.Entry) == uint64(c.ID) {
		return nil
	}
	if x.SpareHazards() < hazardsPerPart {
		return errTooLarge
	}
	x.Protect(x.Hazard(), c.Entry)
	if x.M.Load(c.Cell) != c.Listing {
		switch bits.OnesCount64(x.Plan.Read(c.Cell) ^ c.Listing) {
		case 0:
		case 1: // every legal change of a listing with parity is of two bits or more
			pmem.Damaged(c.Cell, "a container's listing is not valid")
		default:
			return ErrDropped
		}
	}
	if x.M.Load(c.Entry) != uint64(c.ID) {
		// Either the container was dropped and freed, and a new one got the same cell, block
		// and listing; or damage has overwritten the entry, in which case EntryAt raises it.
		x.EntryAt(c.Entry)
		return ErrDropped
	}
	x.entered = c.Entry
	return nil
}
