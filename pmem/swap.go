package pmem

import (
	"slices"
	"unsafe"

	"github.com/nvstore/nvstore/pmem/internal/checkpoint"
	"github.com/nvstore/nvstore/pmem/internal/mapped"
)

// Swap is the arguments of one CASCell.
type Swap struct {
	At       Offset
	Old, New Cell
}

// Set fills a swap in, word by word, which is quicker than a copy of it.
func (s *Swap) Set(at Offset, oldValue, oldStamp, value, stamp uint64) {
	s.At, s.Old.Value, s.Old.Stamp, s.New.Value, s.New.Stamp = at, oldValue, oldStamp, value, stamp
}

// SwapCells is CASCell for each swap in turn. It stops, and returns false, at the first that fails.
func (m *Memory) SwapCells(swaps []Swap) bool {
	return !slices.ContainsFunc(swaps, func(s Swap) bool { return !m.CASCell(s.At, s.Old, s.New) })
}

// A row is four words of the slot's page: a cell's offset and flags, its old value, its new value and its stamp.
const (
	rowWords = 4
	rowFlags = 15
	rowGuard = 2
	heldBit  = 1 << 63
)

// SwapRows is plumbing for package nvstore: the writes of a round that meets no other,
// with no call for each. The rows from first on are claims and then changes. It holds
// each claim's cell under a stamp, makes the decision, makes each change that is not a
// guard, and releases each claim. It may stop anywhere, and then returns false.
func (m *Memory) SwapRows(first Field, claims, changes uint8, stamp uint64, decision *Swap) bool {
	start := uint(first)
	middle := start + rowWords*uint(claims)
	if end := middle + rowWords*uint(changes); !hasSweep || m.step != nil || end > uint(PageFields) {
		return m.swapRows(m.own[start:middle], m.own[middle:end], stamp, decision)
	}
	whole := sweep(m, &m.own[start], uint64(claims), uint64(changes), stamp, decision)
	if m.fresh >= checkpoint.PaceLines {
		m.pace()
	}
	return whole
}

func (m *Memory) swapRows(claims, changes []uint64, stamp uint64, decision *Swap) bool {
	for row := range slices.Chunk(claims, rowWords) {
		if !m.CASCell(Offset(row[0]&^rowFlags), Cell{row[1], row[3]}, Cell{row[1] | heldBit, stamp}) {
			return false
		}
	}
	if !m.CASCell(decision.At, decision.Old, decision.New) {
		return false
	}
	for row := range slices.Chunk(changes, rowWords) {
		if row[0]&rowGuard == 0 && !m.CASCell(Offset(row[0]&^rowFlags), Cell{row[1], row[3]}, Cell{row[2], row[3] + 1}) {
			return false
		}
	}
	for row := range slices.Chunk(claims, rowWords) {
		if !m.CASCell(Offset(row[0]&^rowFlags), Cell{row[1] | heldBit, stamp}, Cell{row[2], stamp}) {
			return false
		}
	}
	return true
}

// What the assembly of sweep takes for granted.
const (
	_ = -uint(LineSize - 1<<6)
	_ = -uint(PageSize - 1<<12)
	_ = -uint(ChunkSize - 1<<18)
	_ = -uint(mapped.MarksSize - 1<<4)
	_ = -uint(unsafe.Offsetof(mapped.PageMarks{}.Dirty))
)
