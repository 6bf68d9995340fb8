// Package layout says where things lie in the heap, and in what units.
//
// An Offset is a place and a Size a length. A line is the unit of dirty tracking, a page that of
// a slot, and a Chunk that of disk space. The package does no I/O, and has one file.
package layout

import "math/bits"

// Offset is a position in the heap, in bytes. Offset 0 is nil.
type Offset uint64

// Size is a length in bytes.
type Size uint64

// Slot numbers a client's place in the heap and in the control file.
type Slot uint16

// Field is the index of a word in a slot's page.
type Field uint16

// Span is a range of the heap.
type Span struct {
	Start Offset
	Size  Size
}

// Plus returns the offset n bytes after o.
func (o Offset) Plus(n Size) Offset { return o + Offset(n) }

// End returns the first offset after the span.
func (s Span) End() Offset { return s.Start.Plus(s.Size) }

// The units of the heap.
const (
	WordSize  Size = 8
	CellSize  Size = 16
	LineSize  Size = 64        // the unit of dirty tracking
	PageSize  Size = 4 << 10   // one slot's page
	ChunkSize Size = 256 << 10 // the unit of Reserve and Punch
	FolioSize Size = 2 << 20   // the most that Linux caches as one piece

	MaxHeapSize Size = 1<<40 + 1<<32 // 1 TiB of data and room for its tables
	MaxSlots         = 8192
	PageFields       = Field(PageSize / WordSize)
)

// The heap is a sparse file. All zeros after the header is an empty store.
//
//	0        header: one page, pmem's own words
//	4 KiB    roots: one page for the packages above
//	8 KiB    backed map: a bit for each chunk that has disk blocks
//	768 KiB  directory: one chunk of cells, for the catalog
//	1 MiB    slot pages, backed a chunk at a time
//	33 MiB   data, the allocator's
const (
	RootsStart     Offset = Offset(PageSize)
	backedStart    Offset = 2 * Offset(PageSize)
	DirectoryStart Offset = 3 * Offset(ChunkSize)
	SlotsStart     Offset = 4 * Offset(ChunkSize)
	DataStart      Offset = SlotsStart + MaxSlots*Offset(PageSize)

	// InitialData is the part of the data region that is backed from creation.
	InitialData Size = 9 * ChunkSize

	MaxChunks     = uint64(MaxHeapSize / ChunkSize)
	SlotsPerChunk = Slot(ChunkSize / PageSize)

	_ = uint(DirectoryStart - backedStart - Offset(MaxChunks/8))
)

// Words of the header that change while the store is in use.
const (
	ExtentWord      Offset = 64 // end of the highest chunk ever backed; only grows
	SlotCountWord   Offset = 72 // slots ever handed out; only grows
	MaxSizeWord     Offset = 80 // cap on the data region in bytes, or 0
	IncarnationWord Offset = 88
	// DirectWord is the last checkpoint that may have written straight to the image.
	DirectWord Offset = 96
	// MaxDiskWord is the cap on the directory in bytes, or 0.
	MaxDiskWord Offset = 104
	// CheckpointWord is the newest checkpoint that may be on disk. No checkpoint copies it.
	CheckpointWord Offset = 128
)

// Chunk numbers a ChunkSize piece of the heap.
type Chunk uint64

// Sizes that follow from those above.
const (
	InitialExtent = DataStart + Offset(InitialData)
	PagesPerChunk = Offset(ChunkSize / PageSize)
	AllLines      = ^uint64(0) // a bit for each line of a page
)

// ChunkOf returns the chunk that holds an offset.
func ChunkOf(at Offset) Chunk { return Chunk(Size(at) / ChunkSize) }

// Start returns the chunk's first offset.
func (c Chunk) Start() Offset { return Offset(c) * Offset(ChunkSize) }

// Span returns the whole chunk.
func (c Chunk) Span() Span { return Span{Start: c.Start(), Size: ChunkSize} }

// Page returns the start of one of the chunk's pages.
func (c Chunk) Page(index Offset) Offset { return c.Start() + index*Offset(PageSize) }

// ChunkWords returns how many words of a bitmap of chunks cover the heap up to end.
func ChunkWords(end Offset) uint64 { return (uint64(ChunkOf(end)) + 63) / 64 }

// PageOf returns the start of the page that holds an offset.
func PageOf(at Offset) Offset { return at &^ Offset(PageSize-1) }

// LineOf returns the bit of an offset's line among the 64 lines of its page.
func LineOf(at Offset) uint64 { return 1 << (Size(at) % PageSize / LineSize) }

// RoundUp returns the least multiple of unit that is not below n.
func RoundUp[T ~uint64](n T, unit Size) T { return (n + T(unit) - 1) / T(unit) * T(unit) }

// Page returns the start of the slot's page.
func (s Slot) Page() Offset { return SlotsStart + Offset(s)*Offset(PageSize) }

// At returns the offset of a word in the slot's page.
func (s Slot) At(f Field) Offset { return s.Page() + Offset(f)*Offset(WordSize) }

// BackedWord returns the word of the backed map that has a chunk's bit.
func BackedWord(c Chunk) Offset { return backedStart + Offset(c/64)*Offset(WordSize) }

// SlotChunks returns how many chunks of slot pages are backed when so many slots have been used.
func SlotChunks(slots Slot) Size { return Size(max((slots+SlotsPerChunk-1)/SlotsPerChunk, 1)) }

// FirstLines returns the bytes of a page that the first adjacent lines cover, and the other lines.
func FirstLines(lines uint64) (from, to int, rest uint64) {
	first := bits.TrailingZeros64(lines)
	end := first + bits.TrailingZeros64(^(lines >> first))
	return first * int(LineSize), end * int(LineSize), lines & (AllLines << end)
}

// FirstPages returns the first adjacent pages of a chunk among those given, and the others.
func FirstPages(c Chunk, pages uint64) (Span, uint64) {
	first := bits.TrailingZeros64(pages)
	count := bits.TrailingZeros64(^(pages >> first))
	return Span{Start: c.Page(Offset(first)), Size: Size(count) * PageSize}, pages & (AllLines << (first + count))
}

// Zeros is never written.
var Zeros [ChunkSize]byte

// IsZero takes at most a chunk.
func IsZero(data []byte) bool { return string(data) == string(Zeros[:len(data)]) }
