package pmem

import (
	"unsafe"

	"github.com/nvstore/nvstore/pmem/internal/mapped"
)

//go:noescape
func casCell(cell *uint64, oldValue, oldStamp, value, stamp uint64) bool

// swapMarkedCells is the usual case of SwapCells, at a third of the instructions. It
// stops before a swap that fails or lies past m.limit, and after one whose line is unmarked.
//
//go:noescape
func swapMarkedCells(m *Memory, swaps []Swap) (done int, unmarked bool)

func prefetchLines(at uintptr)

// Where the assembly finds the control file's words.
//
//nolint:unused // the linter does not read assembly
const (
	slotAt      = unsafe.Offsetof(mapped.SlotControl{}.At)
	slotCount   = unsafe.Offsetof(mapped.SlotControl{}.Count)
	dirtyChunks = unsafe.Offsetof(mapped.Control{}.DirtyChunks)
)
