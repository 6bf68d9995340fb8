package store

import (
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/mapped"
)

// Allocate finds the disk for a span, in the heap and in the image.
func (s *Store) Allocate(span layout.Span) error {
	return s.allocate(span, s.Region.MarksToBack(span.End()), func() error { return s.Region.BackMarks(s.Control, span.End()) })
}

// allocate also runs backControl, which gives the control file at most so many bytes.
func (s *Store) allocate(span layout.Span, control layout.Size, backControl func() error) error {
	return s.spend(2*span.Size+control, func() error {
		if err := backControl(); err != nil {
			return err
		}
		if err := s.BackJournal(span.Size); err != nil {
			return err
		}
		if err := s.Image.Allocate(span); err != nil {
			return err
		}
		return s.Heap.Allocate(span)
	})
}

// BackSlots is Allocate for the chunk of slots that starts with first.
func (s *Store) BackSlots(first layout.Slot) error {
	span := layout.Span{Start: first.Page(), Size: layout.ChunkSize}
	// Under a cap, a chunk that was found early must not be asked for again once the store is full.
	if s.Region.SlotsBacked(first) {
		return nil
	}
	err := s.allocate(span, mapped.SlotsControlSize, func() error { return mapped.BackSlots(s.Control, first) })
	if err == nil {
		s.Region.NoteSlotsBacked(first)
	}
	return err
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
