package store

// The journal keeps blocks for ordinary checkpoints, up to its bound. A larger checkpoint
// makes it grow for a while. On a full disk the room for that comes from the heap's free chunks.

import (
	"cmp"
	"errors"
	"sync/atomic"

	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
)

// The bound is a sixteenth of the heap, between these.
const (
	leastBound layout.Size = 16 << 20
	mostBound  layout.Size = 128 << 20
)

// JournalBound returns the end of the journal that a heap with so many bytes backed keeps reserved.
// Any checkpoint may hold every slot's page, so those come on top.
func (s *Store) JournalBound(backed layout.Size, slots layout.Slot) layout.Offset {
	bound := min(max(backed/16, cmp.Or(s.LeastBound, leastBound)), mostBound) + layout.SlotChunks(slots)*layout.ChunkSize
	return min(format.LogStart.Plus(bound), format.JournalFor(backed))
}

func (s *Store) bound(more layout.Size) layout.Offset {
	return s.JournalBound(s.Region.BackedSize()+more, s.Region.Slots())
}

// ahead is how far past a need the journal grows, which saves most calls.
func ahead(needed layout.Offset) layout.Offset { return layout.PageOf(min(needed/32, 1<<24)) }

// Oversized reports whether a journal that ends at an offset is worth shrinking to its bound.
func Oversized(end, bound layout.Offset) bool {
	return end > bound+ahead(bound).Plus(2*layout.ChunkSize)
}

// JournalOversized is Oversized for the file as it is.
func (s *Store) JournalOversized() bool {
	return Oversized(layout.Offset(s.Journal.Length()), s.bound(0))
}

// BackJournal gives the journal its bound for the heap, and more bytes of it.
func (s *Store) BackJournal(more layout.Size) error { return s.GrowJournal(s.bound(more)) }

// GrowJournal gives the journal blocks up to an offset.
func (s *Store) GrowJournal(needed layout.Offset) error {
	needed = layout.RoundUp(needed, layout.PageSize)
	for s.Region.JournalRoom().End() < needed {
		if s.extendJournal(needed+ahead(needed)) != nil {
			if err := s.extendJournal(needed); err != nil {
				return err
			}
		}
	}
	return nil
}

// extendJournal may lose a race with another grower or a shrink, and then records nothing.
func (s *Store) extendJournal(end layout.Offset) error {
	have := s.Region.JournalRoom()
	if have.End() >= end {
		return nil
	}
	span := layout.Span{Start: have.End(), Size: layout.Size(end - have.End())}
	err := s.spend(span.Size, func() error { return s.Journal.Allocate(span) })
	if err == nil {
		atomic.CompareAndSwapUint64(&s.Region.Control.JournalRoom, uint64(have), uint64(have.GrownTo(end)))
	}
	return err
}

// ShrinkJournal gives back the room past the bound. The log is empty.
func (s *Store) ShrinkJournal() error {
	bound := s.bound(0)
	if layout.Offset(s.Journal.Length()) <= bound {
		return nil
	}
	shared := s.Region.Control
	shared.Progress.Written = min(shared.Progress.Written, uint64(bound))
	shrink := func() {
		have := s.Region.JournalRoom()
		atomic.StoreUint64(&shared.JournalRoom, uint64(have.ShrunkTo(min(have.End(), bound))))
	}
	shrink()
	err := s.Journal.Truncate(bound)
	shrink()
	return err
}

// LendToJournal moves the heap's blocks under holes to the journal, until that reaches an offset.
// The last checkpoint may still need those chunks, but it reads them from the image. A restore
// needs the blocks back, so they move a folio at a time, and not where they may be lost on the way.
func (s *Store) LendToJournal(holes []layout.Span, wanted layout.Offset) error {
	lost := &s.Region.Control.LoanLost
	if atomic.LoadUint64(lost) != 0 || s.Heap.InReserve() {
		return nil
	}
	for _, hole := range holes {
		for at := hole.Start; at < hole.End() && s.Region.JournalRoom().End() < wanted; {
			piece := layout.Span{Start: at, Size: layout.Size(min(layout.RoundUp(at+1, layout.FolioSize), hole.End()) - at)}
			at = piece.End()
			_, before := s.Heap.Measure()
			if err := s.Heap.Punch(piece); err != nil {
				return err
			}
			if _, after := s.Heap.Measure(); after >= before {
				continue // an earlier call has lent it
			}
			// The filesystem may keep a few of the blocks for its own tables.
			end := s.Region.JournalRoom().End().Plus(piece.Size)
			err := s.extendJournal(end)
			if errors.Is(err, fault.ErrFull) {
				err = s.extendJournal(end - layout.Offset(layout.ChunkSize/8))
			}
			if err != nil {
				atomic.StoreUint64(lost, 1)
				return err
			}
		}
	}
	return nil
}
