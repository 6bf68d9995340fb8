// Package scratch is a heap that belongs to no store: a private copy's, or a simulator's.
//
// It lives in anonymous memory or, if large, in an unlinked file, and is never durable. Most of it
// is never written, so it keeps track of the pages that are, and copying, saving or emptying it
// costs only those. This file makes one, and pages.go fills and reads it.
package scratch

import (
	"cmp"
	"errors"
	"fmt"
	"math/bits"
	"os"
	"path/filepath"
	"sync/atomic"

	"github.com/edsrzf/mmap-go"

	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/mapped"
	"github.com/nvstore/nvstore/pmem/internal/peers"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// Heap is a region that belongs to no store.
type Heap struct {
	*mapped.Region
	// Spill is an unlinked file behind the heap, or nil for anonymous memory.
	Spill *system.File
	// touched has, for each chunk, a bit for each page that may hold bytes that no mark shows.
	touched []atomic.Uint64
}

// New returns an empty heap, in anonymous memory, that can grow to size.
func New(size layout.Size) (*Heap, error) { return newHeap(size, size, nil) }

// newHeap makes a heap that can grow to needed, and up to most. It owns spill.
func newHeap(needed, most layout.Size, spill *system.File) (*Heap, error) {
	region, err := mapped.Map(needed, most, false,
		func(size layout.Size) (mmap.MMap, error) { return system.MapScratch(spill, size) },
		func(size layout.Size) (mmap.MMap, error) { return system.MapScratch(nil, size) })
	if err != nil {
		return nil, errors.Join(err, spill.Close())
	}
	size := region.Size
	h := &Heap{Region: region, Spill: spill, touched: make([]atomic.Uint64, layout.RoundUp(size, layout.ChunkSize)/layout.ChunkSize)}
	if spill != nil {
		// Only what is written needs blocks, but all of it may be read.
		if err := cmp.Or(spill.Truncate(layout.Offset(size)), spill.Allocate(layout.Span{Size: layout.Size(layout.SlotsStart) + layout.ChunkSize}), spill.Allocate(layout.Span{Start: layout.DataStart, Size: layout.InitialData})); err != nil {
			return nil, errors.Join(err, h.Close())
		}
	}
	h.format()
	return h, nil
}

// SpillAbove is the largest copy that is kept in anonymous memory.
const SpillAbove layout.Size = 64 << 20

// ForCopy returns an empty heap for a copy. A large one goes to the first
// directory with room: the one preferred, those for temporary files, the last resort.
func ForCopy(extent layout.Offset, backed layout.Size, preferred, lastResort string) (*Heap, error) {
	size := min(layout.RoundUp(layout.Size(extent)+layout.Size(extent)/4+system.PrivateGrowth, mapped.MarksUnit), layout.MaxHeapSize)
	if backed <= SpillAbove {
		return newHeap(layout.Size(extent), size, nil)
	}
	// /var/tmp comes before /tmp, which is often memory.
	for _, dir := range []string{preferred, os.Getenv("TMPDIR"), "/var/tmp", os.TempDir(), lastResort} {
		if !filepath.IsAbs(dir) {
			continue
		}
		spill, err := os.CreateTemp(dir, ".nvstore-copy-")
		if err != nil {
			continue
		}
		// Beside a snapshot, the copy must leave room for the snapshot's own three files.
		needed := backed + backed/8
		if dir == preferred {
			needed *= 4
		}
		file := &system.File{OS: spill, Name: "temporary"}
		if os.Remove(spill.Name()) == nil && file.FreeSpace() >= needed {
			return newHeap(layout.Size(extent), size, file)
		}
		_ = spill.Close() // nothing was written
	}
	return nil, fmt.Errorf("%w for a temporary copy of %d bytes; set TMPDIR to a disk that has it", fault.ErrFull, backed)
}

// format makes a zeroed heap an empty one.
func (h *Heap) format() {
	*h.Word(layout.ExtentWord), *h.Word(layout.IncarnationWord) = uint64(layout.InitialExtent), 1
	h.Touch(0, 0)
}

// Close gives back the memory and the file.
func (h *Heap) Close() error { return errors.Join(h.Unmap(), h.Spill.Close()) }

// Reset empties the heap, in time proportional to what was written.
func (h *Heap) Reset() {
	shared := h.Control
	h.TouchUnmarked()
	clear(shared.Slots[:h.Slots()])
	end := h.Extent()
	for c := range layout.ChunkOf(end) {
		for pages := h.Wipe(c); pages != 0; pages &= pages - 1 {
			*h.Marks(c.Page(layout.Offset(bits.TrailingZeros64(pages)))) = mapped.PageMarks{}
		}
	}
	clear(h.touched[:layout.ChunkOf(end)])
	clear(shared.DirtyChunks[:layout.ChunkWords(end)])
	clear(shared.TakenChunks[:layout.ChunkWords(end)])
	shared.Gate, shared.MetaLock, shared.CheckpointLock = 0, peers.LockWord{}, peers.LockWord{}
	h.format()
}

// Allocate finds the disk for a span, if the heap is in a file.
func (h *Heap) Allocate(span layout.Span) error {
	if h.Spill == nil {
		return nil
	}
	return h.Spill.Allocate(span)
}
