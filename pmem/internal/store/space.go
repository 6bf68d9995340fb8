package store

import (
	"fmt"
	"sync/atomic"

	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/mapped"
)

// largeReservation is the size above which Allocate first asks whether the disk has room.
const largeReservation = 16 * layout.ChunkSize

// Allocate finds the disk for a span and for every checkpoint that may hold it.
func (s *Store) Allocate(span layout.Span) error {
	// A large allocation that fails keeps the blocks that it got, so do not start one that must.
	if span.Size > largeReservation && s.Heap.FreeSpace() < 3*span.Size {
		return fmt.Errorf("%w on the disk for %d more bytes and their checkpoints", fault.ErrFull, span.Size)
	}
	if err := s.Region.BackMarks(s.Control, span.End()); err != nil {
		return err
	}
	if err := s.BackJournal(span.Size); err != nil {
		return err
	}
	if err := s.Image.Allocate(span); err != nil {
		return err
	}
	return s.Heap.Allocate(span)
}

// BackSlots is Allocate for the chunk of slots that starts with first.
func (s *Store) BackSlots(first layout.Slot) error {
	if err := mapped.BackSlots(s.Control, first); err != nil {
		return err
	}
	return s.Allocate(layout.Span{Start: first.Page(), Size: layout.ChunkSize})
}

// BackJournal makes the journal's room match the heap, and more bytes of it.
func (s *Store) BackJournal(more layout.Size) error {
	needed := format.JournalFor(s.Region.BackedSize() + more)
	for {
		have := s.Region.JournalRoom()
		if have.End() >= needed {
			return nil
		}
		// Growing ahead saves a call for most chunks.
		end := needed + layout.PageOf(min(needed/32, 1<<24))
		if s.Journal.Allocate(layout.Span{Start: have.End(), Size: layout.Size(end - have.End())}) != nil {
			end = needed
			if err := s.Journal.Allocate(layout.Span{Start: have.End(), Size: layout.Size(end - have.End())}); err != nil {
				return err
			}
		}
		atomic.CompareAndSwapUint64(&s.Region.Control.JournalRoom, uint64(have), uint64(have.GrownTo(end)))
	}
}

// ShrinkJournal gives back the room that the heap no longer needs. The log is empty.
func (s *Store) ShrinkJournal() error {
	needed := format.JournalFor(s.Region.BackedSize())
	if s.Region.JournalRoom().End() <= needed {
		return nil
	}
	s.Region.Control.Progress.Written = min(s.Region.Control.Progress.Written, uint64(needed))
	atomic.StoreUint64(&s.Region.Control.JournalRoom, uint64(s.Region.JournalRoom().ShrunkTo(needed)))
	err := s.Journal.Truncate(needed)
	atomic.StoreUint64(&s.Region.Control.JournalRoom, uint64(s.Region.JournalRoom().ShrunkTo(needed)))
	if err != nil {
		return err
	}
	return s.BackJournal(0)
}

// Punch gives back the blocks of whole chunks that neither the heap nor any checkpoint needs.
func (s *Store) Punch(hole layout.Span) error {
	if err := s.Heap.Punch(hole); err != nil {
		return err
	}
	if err := s.Image.Punch(hole); err != nil {
		return err
	}
	for c := layout.ChunkOf(hole.Start); c < layout.ChunkOf(hole.End()); c++ {
		s.Region.Control.ImagedChunks.Remove(c)
		s.Region.NoteTaken(c)
	}
	return nil
}
