package pmem

import (
	"unsafe"

	"github.com/nvstore/nvstore/pmem/internal/mapped"
)

//go:noescape
func casCell(cell *uint64, oldValue, oldStamp, value, stamp uint64) bool

const hasSweep = true

// sweep is swapRows at a third of the instructions. It also stops at a cell that lies past m.limit.
//
//go:noescape
func sweep(m *Memory, rows *uint64, claims, changes, stamp uint64, decision *Swap) bool

func prefetchLines(at uintptr)

// Where the assembly finds the control file's words.
//
//nolint:unused // the linter does not read assembly
const (
	slotAt      = unsafe.Offsetof(mapped.SlotControl{}.At)
	slotCount   = unsafe.Offsetof(mapped.SlotControl{}.Count)
	dirtyChunks = unsafe.Offsetof(mapped.Control{}.DirtyChunks)
)
