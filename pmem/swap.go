package pmem

import (
	"unsafe"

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
	for {
		done, unmarked := swapMarkedCells(m, swaps)
		switch {
		case unmarked:
			m.mark(swaps[done-1].At)
		case done == len(swaps):
			return true
		case !m.CASCell(swaps[done].At, swaps[done].Old, swaps[done].New):
			return false
		default:
			done++
		}
		swaps = swaps[done:]
	}
}

// What the assembly of swapMarkedCells takes for granted.
const (
	_ = -uint(LineSize - 1<<6)
	_ = -uint(PageSize - 1<<12)
	_ = -uint(ChunkSize - 1<<18)
	_ = -uint(mapped.MarksSize - 1<<4)
	_ = -uint(unsafe.Offsetof(mapped.PageMarks{}.Dirty))
)
