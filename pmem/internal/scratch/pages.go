package scratch

import (
	"context"
	"fmt"
	"hash/crc32"
	"sync/atomic"

	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// Touch notes that the pages from first to last may be written without a mark.
func (h *Heap) Touch(first, last layout.Offset) {
	for page := layout.PageOf(first); page <= last; page = page.Plus(layout.PageSize) {
		word, bit := &h.touched[layout.ChunkOf(page)], uint64(1)<<(layout.Size(page)%layout.ChunkSize/layout.PageSize)
		if word.Load()&bit == 0 {
			word.Or(bit)
		}
	}
}

// TouchUnmarked touches what clients write without a mark.
func (h *Heap) TouchUnmarked() {
	for slot := range h.Slots() {
		h.Touch(slot.Page(), slot.Page())
		at := layout.Offset(atomic.LoadUint64(&h.Control.Slots[slot].At))
		h.Touch(at, at)
	}
}

// WrittenPages returns a bit for each page of a chunk that is touched or marked.
func (h *Heap) WrittenPages(c layout.Chunk) uint64 {
	pages := h.touched[c].Load()
	if h.Control.DirtyChunks.Has(c) || h.Control.TakenChunks.Has(c) {
		for index := range layout.PagesPerChunk {
			if marks := h.Marks(c.Page(index)); atomic.LoadUint64(&marks.Dirty)|atomic.LoadUint64(&marks.Taken) != 0 {
				pages |= 1 << index
			}
		}
	}
	return pages
}

// Wipe zeroes a chunk, and returns the pages that needed it.
func (h *Heap) Wipe(c layout.Chunk) uint64 {
	written := h.WrittenPages(c)
	for pages := written; pages != 0; {
		var span layout.Span
		span, pages = layout.FirstPages(c, pages)
		clear(h.Bytes(span))
	}
	return written
}

// Writable prepares a span within one chunk of a private copy to be filled.
func (h *Heap) Writable(span layout.Span) ([]byte, error) {
	if layout.Size(span.End()) > h.Size {
		return nil, fmt.Errorf("%w: the store outgrew its private copy", fault.ErrFull)
	}
	if c := layout.ChunkOf(span.Start); h.touched[c].Load() == 0 {
		if err := h.Allocate(c.Span()); err != nil {
			return nil, err
		}
	}
	h.Touch(span.Start, span.End()-1)
	return h.Bytes(span), nil
}

// Fill writes whole pages of one chunk into a private copy. Zeros take no memory.
func (h *Heap) Fill(at layout.Offset, data []byte) error {
	for ; len(data) != 0; at, data = at.Plus(layout.PageSize), data[layout.PageSize:] {
		if layout.IsZero(data[:layout.PageSize]) && (layout.Size(at) >= h.Size || h.touched[layout.ChunkOf(at)].Load()>>(layout.Size(at)%layout.ChunkSize/layout.PageSize)&1 == 0) {
			continue
		}
		page, err := h.Writable(layout.Span{Start: at, Size: layout.PageSize})
		if err != nil {
			return err
		}
		copy(page, data)
	}
	return nil
}

// Become empties the heap, and copies into it another that nobody is writing.
func (h *Heap) Become(other *Heap) error {
	h.Reset()
	for c := range layout.ChunkOf(other.Extent()) {
		for pages := other.WrittenPages(c); pages != 0; {
			var span layout.Span
			span, pages = layout.FirstPages(c, pages)
			if err := h.Fill(span.Start, other.Bytes(span)); err != nil {
				return err
			}
		}
	}
	return nil
}

// Apply writes a record into a private copy.
func (h *Heap) Apply(r format.Record) error {
	page, err := h.Writable(layout.Span{Start: r.Page, Size: layout.PageSize})
	if err == nil {
		r.ApplyTo(page)
	}
	return err
}

// AdmitAll makes the header and the backed map of a salvaged copy admit all that it holds.
func (h *Heap) AdmitAll(end layout.Offset) {
	*h.Word(layout.ExtentWord) = uint64(end)
	slots := min(h.Load(layout.SlotCountWord), layout.MaxSlots)
	for slot := range layout.Slot(layout.MaxSlots) {
		if h.touched[layout.ChunkOf(slot.Page())].Load()>>(slot%layout.SlotsPerChunk)&1 != 0 {
			slots = max(slots, uint64(slot)+1)
		}
	}
	*h.Word(layout.SlotCountWord) = slots
	for c := layout.ChunkOf(layout.InitialExtent); c < layout.ChunkOf(end); c++ {
		if h.touched[c].Load() != 0 {
			*h.Word(layout.BackedWord(c)) |= 1 << (c % 64)
			h.Touch(layout.BackedWord(c), layout.BackedWord(c))
		}
	}
}

// SaveTo durably writes a private heap into an empty file.
func (h *Heap) SaveTo(ctx context.Context, f *system.File) error {
	if err := f.Truncate(h.Extent()); err != nil {
		return err
	}
	for run, backed := range h.Runs(layout.Span{Size: layout.Size(h.Extent())}) {
		if !backed {
			continue
		}
		if err := f.Allocate(run); err != nil {
			return err
		}
		for c := layout.ChunkOf(run.Start); c < layout.ChunkOf(run.End()); c++ {
			if err := ctx.Err(); err != nil {
				return err
			}
			for pages := h.WrittenPages(c); pages != 0; {
				var span layout.Span
				span, pages = layout.FirstPages(c, pages)
				if err := f.Write(span.Start, h.Bytes(span)); err != nil {
					return err
				}
			}
		}
	}
	return f.Sync()
}

// Fingerprint digests all that a crash would leave in the heap, but for
// the dirty marks. A simulator uses it to tell which crash points differ.
func (h *Heap) Fingerprint() (sum uint64) {
	add := func(word uint64) { sum = (sum ^ sum>>29 ^ word) * 0x9e37_79b9_7f4a_7c15 }
	h.TouchUnmarked()
	for c := range layout.ChunkOf(h.Extent()) {
		for pages := h.WrittenPages(c); pages != 0; {
			var span layout.Span
			span, pages = layout.FirstPages(c, pages)
			add(uint64(crc32.ChecksumIEEE(h.Bytes(span))))
		}
	}
	for slot := range h.Slots() {
		add(uint64(h.Holder(slot)))
		for _, hazard := range h.Control.Slots[slot].Hazards {
			add(hazard)
		}
	}
	return sum
}
