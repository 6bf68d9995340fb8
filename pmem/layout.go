package pmem

import "github.com/nvstore/nvstore/pmem/internal/layout"

// Offset is a position in the heap, in bytes. Offset 0 is nil. o.Plus(n) is the offset n bytes after o.
type Offset = layout.Offset

// Size is a length in bytes.
type Size = layout.Size

// Span is a range of the heap, with a Start, a Size and an End().
type Span = layout.Span

// Slot numbers a client's place in the heap and in the control file.
// Page() is the start of its page, and At(f) the offset of a word there.
type Slot = layout.Slot

// Field is the index of a word in a slot's page.
type Field = layout.Field

// The units of the heap.
const (
	WordSize  = layout.WordSize
	CellSize  = layout.CellSize
	LineSize  = layout.LineSize  // the unit of dirty tracking
	PageSize  = layout.PageSize  // one slot's page
	ChunkSize = layout.ChunkSize // the unit of Reserve and Punch
	FolioSize = layout.FolioSize // the unit of ReserveFolio

	MaxHeapSize = layout.MaxHeapSize // 1 TiB of data and room for its tables
	MaxSlots    = layout.MaxSlots
	PageFields  = layout.PageFields
)

// The parts of the heap that belong to the packages above. In an empty store they are zeros.
const (
	RootsStart     = layout.RootsStart     // one page, shared out among them; see Root for words of your own
	DirectoryStart = layout.DirectoryStart // one chunk of cells, for the catalog
	DataStart      = layout.DataStart      // the rest, for the allocator

	// InitialData is the part of the data region that is backed from creation.
	InitialData = layout.InitialData
)

// The owners of a slot page's words, each running up to the next.
const (
	RecordFields     Field = 0   // package backup
	AllocatorFields  Field = 96  // package allocator
	DescriptorFields Field = 224 // multi-word operations
)
