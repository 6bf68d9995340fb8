package store

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/edsrzf/mmap-go"

	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/mapped"
	"github.com/nvstore/nvstore/pmem/internal/peers"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// Renew makes the control file anew, after a restore if one is due. A crash
// before the superblock changes repeats it. A crash after that and before the
// last step leaves a sound heap with no control file.
func (s *Store) Renew(ctx context.Context, found Assessment) (err error) {
	if found.Superblock.Epoch == 0 { // never opened: the journal's name may not be durable
		if err := s.Directory.Sync(); err != nil {
			return err
		}
	}
	if s.Control == nil {
		if s.Control, err = s.createFile(format.ControlName); err != nil {
			return err
		}
	}
	if err := s.refuseStragglers(); err != nil {
		return err
	}
	if err := mapped.Invalidate(s.Control); err != nil {
		return err
	}
	if found.Superblock.State != format.HeapClean || found.Cause != 0 {
		if err := s.foldFoundLog(found); err != nil {
			return err
		}
	}
	if found.Cause != 0 {
		if found.Header, err = s.startRestore(); err != nil {
			return err
		}
	}
	if err := mapped.Clear(s.Control, found.Header); err != nil {
		return err
	}
	if err := s.Map(found.Header.Extent, mmap.RDWR, mmap.RDWR); err != nil {
		return err
	}
	if s.evictBesideHoles(); found.Cause != 0 {
		err = s.finishRestore(ctx, found.Log.Checkpoint)
	} else {
		err = s.reallocate()
	}
	if err != nil {
		return err
	}
	if err := s.bookendImage(found.Log.Checkpoint); err != nil {
		return err
	}
	s.startControl(found)
	opened := found.Superblock.Opened
	if found.Superblock.State != format.HeapInUse || found.Cause != 0 {
		if opened, err = s.newOpenedFile(); err != nil {
			return err
		}
	}
	// The mark of a clean close must be durably gone before anybody writes.
	cache, err := s.Machine.CacheOf(s.Heap)
	if err != nil {
		return err
	}
	epoch := system.RandomID()
	var position format.LogPosition
	err = format.UpdateSuperblock(s.Journal, func(b *format.Superblock) {
		b.State, b.Cache, b.Epoch = format.HeapInUse, cache, epoch
		b.Opened, b.Bookended = opened, 0
		position = b.LogBeginning()
	})
	if err != nil {
		return err
	}
	s.Region.Control.Progress.Advance(position)
	atomic.StoreUint64(&s.Region.Control.Epoch, epoch)
	return nil
}

// Begin is the first opener's last step, before anybody writes to the heap.
func (s *Store) Begin() error {
	// Any store that nobody has open may be a copy: an image of a disk keeps even the inodes.
	// The word needs no checkpoint, as whoever opens the store after losing it comes here too.
	atomic.StoreUint64(s.Region.Word(layout.IncarnationWord), system.RandomID())
	s.NoteClockOrigin()
	return s.eraseHeapBookends()
}

// NoteClockOrigin keeps the control file's proof of the boot current, as the clock may be set.
func (s *Store) NoteClockOrigin() {
	if origin, word := s.Machine.ClockOrigin(), &s.Region.Control.ClockOrigin; origin != atomic.LoadUint64(word) {
		atomic.StoreUint64(word, origin)
	}
}

func (s *Store) startControl(found Assessment) {
	shared := s.Region.Control
	shared.Layout, shared.Unsettled, shared.LastProcess = mapped.ControlLayout, 1, uint64(peers.Former)
	shared.MarksBacked = uint64(layout.RoundUp(s.Region.Extent(), mapped.MarksUnit))
	shared.Progress.CutAt = uint64(time.Now().UnixNano())
	s.Region.NoteImaged()
	if length, blocks := s.Journal.Measure(); blocks >= length || s.Journal.Allocate(layout.Span{Size: length}) == nil {
		shared.JournalRoom = uint64(mapped.JournalRoom(0).GrownTo(layout.Offset(length)))
	}
	// A store must open on a full disk. A checkpoint that lacks the room asks again.
	_ = s.BackJournal(0)

	switch {
	case found.Cause != 0:
		shared.RollbackCause, shared.RollbackTo = uint64(found.Cause), found.Log.Checkpoint
		s.Region.MarkLines(0, layout.LineOf(layout.IncarnationWord))
	case found.Superblock.State != format.HeapClean:
		// The marks are lost, so any line may differ from the last checkpoint,
		// which may also need chunks that have since been given up.
		for c := range layout.ChunkOf(s.Region.Extent()) {
			shared.ImagedChunks.Add(c)
			for index := layout.Offset(0); index < layout.PagesPerChunk && s.Region.Backed(c.Start()); index++ {
				s.Region.MarkLines(c.Page(index), layout.AllLines)
			}
		}
	}
}

// evictBesideHoles drops any folio across a hole that another program, such as a backup, has read in.
func (s *Store) evictBesideHoles() {
	evicted := ^layout.Offset(0)
	for run := range s.Region.Runs(layout.Span{Size: layout.Size(s.Region.Extent())}) {
		if folio := run.Start &^ layout.Offset(layout.FolioSize-1); folio != run.Start && folio != evicted {
			s.Heap.Evict(layout.Span{Start: folio, Size: layout.FolioSize})
			evicted = folio
		}
	}
}

// Distrust makes the next Open restore. After a failed sync the kernel may drop
// the heap's pages, and a later sync would succeed without them.
func (s *Store) Distrust(cause error) error {
	atomic.StoreUint64(s.Region.Word(layout.CheckpointWord), 0)
	return errors.Join(cause, format.UpdateSuperblock(s.Journal, func(b *format.Superblock) { b.State = format.HeapDistrusted }))
}
