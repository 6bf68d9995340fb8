package pmem

import (
	"context"
	"fmt"

	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// Backed reports whether the chunk that holds an offset has disk blocks.
func (h *Heap) Backed(at Offset) bool { return h.region.Backed(at) }

// ReadAhead starts to read the chunks that a span touches from the disk, unless they are in memory.
func (h *Heap) ReadAhead(span Span) { h.region.ReadAhead(span) }

// Reserve gives whole chunks disk blocks, unless they have them. A chunk that was
// never written reads as zeros, and any other as anything. It takes no lock, and
// a crash leaves at worst blocks that the next Reserve of those chunks finds in place.
func (m *Memory) Reserve(span Span) error { return m.reserve(span, system.Prefault) }

// folioHeadroom is the free disk below which the heap grows only as far as it must.
const folioHeadroom = 32 * FolioSize

// ReserveFolio is Reserve for FolioSize bytes, at a multiple of that, which will be
// written in order. It saves a page fault for each page but one. From then on
// they must be punched all at once.
func (m *Memory) ReserveFolio(at Offset) error {
	h, span := m.heap, Span{Start: at, Size: FolioSize}
	if h.store == nil {
		return m.Reserve(span)
	}
	if h.store.Room() < folioHeadroom {
		return fmt.Errorf("%w on the disk to grow ahead of need", ErrFull)
	}
	if err := m.reserve(span, func([]byte) {}); err != nil {
		return err
	}
	h.store.Heap.CacheAsOneFolio(span)
	system.Prefault(h.region.Bytes(span))
	return nil
}

// prefaultLimit keeps a huge reservation from being paged in long before it is written.
const prefaultLimit = 16 * ChunkSize

func (m *Memory) reserve(span Span, touch func([]byte)) error {
	h := m.heap
	if span.Size == 0 {
		return nil
	}
	if span.End() < span.Start || Size(span.End()) > h.region.Size {
		if h.store != nil && span.End() > span.Start && Size(span.End()) <= MaxHeapSize {
			return system.PastMapping(h.region.Size, ErrFull)
		}
		return fmt.Errorf("%w: the heap holds at most %d bytes", ErrFull, h.region.Size-Size(DataStart))
	}
	if h.store != nil && span.Size > FolioSize {
		if err := h.checkpointer.AdmitRewrite(span); err != nil {
			return err
		}
	}
	start := layout.ChunkOf(max(span.Start, DataStart)).Start()
	for run, backed := range h.region.Runs(Span{Start: start, Size: Size(max(layout.RoundUp(span.End(), ChunkSize), start) - start)}) {
		if backed {
			continue
		}
		if limit := Size(h.Load(layout.MaxSizeWord)); limit != 0 && Size(run.End()-DataStart) > limit {
			return fmt.Errorf("%w under the size cap of %d bytes; drain the store or raise the cap", ErrFull, limit)
		}
		if err := h.allocate(run); err != nil {
			return err
		}
		if h.store != nil {
			touch(h.region.Bytes(Span{Start: run.Start, Size: min(run.Size, prefaultLimit)}))
		}
		for extent := m.Load(layout.ExtentWord); extent < uint64(run.End()); extent = m.Load(layout.ExtentWord) {
			m.CAS(layout.ExtentWord, extent, uint64(run.End()))
		}
		m.setBacked(run, true)
	}
	return nil
}

func (h *Heap) allocate(span Span) error {
	if h.store == nil {
		return h.volatile.Allocate(span)
	}
	return h.store.Allocate(span)
}

func (m *Memory) setBacked(span Span, backed bool) {
	for c, end := layout.ChunkOf(span.Start), layout.ChunkOf(span.End()); c < end; {
		count := min(end-c, 64-c%64)
		if mask := layout.AllLines >> (64 - count) << (c % 64); backed {
			m.Update(layout.BackedWord(c), mask, 0)
		} else {
			m.Update(layout.BackedWord(c), 0, mask)
		}
		c += count
	}
}

// Punch returns whole chunks to the filesystem. The caller owns them, in the
// heap, from before the call until after it. Whatever the outcome, they need a
// Reserve before their next use, and Punch may be repeated. The chunks of
// InitialData stay backed. It costs a checkpoint and a fold, so batch the spans.
// ErrFull says that the checkpoint lacked room. The chunks' lines then no longer count towards one, so punch more.
func (m *Memory) Punch(ctx context.Context, spans []Span) error {
	h := m.heap
	var holes []Span
	for _, span := range spans {
		start, end := max(layout.RoundUp(span.Start, ChunkSize), layout.InitialExtent), layout.ChunkOf(min(span.End(), h.Extent())).Start()
		if start < end {
			holes = append(holes, Span{Start: start, Size: Size(end - start)})
		}
	}
	if len(holes) == 0 {
		return nil
	}
	if h.store != nil {
		return h.guard.Use(func() error {
			return h.checkpointLock.While(ctx, func() error {
				// A crash after this leaves chunks that count as unbacked but still have blocks.
				for _, hole := range holes {
					m.setBacked(hole, false)
				}
				return h.checkpointer.Punch(ctx, holes)
			})
		})
	}
	for _, hole := range holes {
		m.setBacked(hole, false)
		for c := layout.ChunkOf(hole.Start); c < layout.ChunkOf(hole.End()); c++ {
			h.volatile.Wipe(c)
		}
	}
	return nil
}
