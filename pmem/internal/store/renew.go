package store

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/edsrzf/mmap-go"

	"github.com/nvstore/nvstore/pmem/internal/fault"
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
	// The log is empty. The journal may have blocks that the heap lent it, or that format 1 reserved.
	if s.JournalOversized() {
		if err := s.ShrinkJournal(); err != nil {
			return err
		}
	}
	if s.evictBesideHoles(); found.Cause != 0 {
		err = s.finishRestore(ctx, found.Log.Checkpoint)
		if errors.Is(err, fault.ErrFull) && s.Journal.Truncate(format.LogStart.Plus(layout.FolioSize)) == nil {
			err = s.finishRestore(ctx, found.Log.Checkpoint) // a store with a short journal can at least be drained
		}
	} else {
		err = s.reallocate()
	}
	if err == nil && found.Superblock.State == format.HeapAhead {
		err = s.OverwriteImage(found.Log.Checkpoint)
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
	shared.LapBegan = shared.Progress.CutAt
	if length, blocks := s.Journal.Measure(); blocks >= length || s.Journal.Allocate(layout.Span{Size: length}) == nil {
		shared.JournalRoom = uint64(mapped.JournalRoom(0).GrownTo(layout.Offset(length)))
	}
	// A store must open on a full disk. A checkpoint that lacks the room asks again.
	_ = s.BackJournal(0)

	if found.Cause == 0 && found.Superblock.State == format.HeapInUse {
		s.markDifferences()
		return
	}
	if s.Region.NoteImaged(s.Region.AppendBacked(nil)); found.Cause != 0 {
		shared.RollbackCause, shared.RollbackTo = uint64(found.Cause), found.Log.Checkpoint
		s.Region.MarkLines(0, layout.LineOf(layout.IncarnationWord))
	}
}

// markDifferences makes again the marks that were lost with a control file. The image holds the
// last checkpoint, with no log. To mark every line would ask for a journal as large as the heap.
func (s *Store) markDifferences() {
	r, imaged := s.Region, make([]byte, layout.ChunkSize)
	for c := range layout.ChunkOf(r.Extent()) {
		var word [layout.WordSize]byte
		needed := c.Start() < layout.InitialExtent || s.Image.Read(layout.BackedWord(c), word[:]) != nil || word[c%64/8]>>(c%8)&1 != 0
		if needed {
			r.Control.ImagedChunks.Add(c)
		}
		if !r.Backed(c.Start()) {
			continue
		}
		// What the image has in a chunk that it does not need may never have been synced.
		known, now := needed && s.Image.Read(c.Start(), imaged) == nil, r.ChunkBytes(c)
		for at := layout.Size(0); at < layout.ChunkSize; at += layout.LineSize {
			if line := c.Start().Plus(at); !known || string(now[at:][:layout.LineSize]) != string(imaged[at:][:layout.LineSize]) {
				r.MarkLines(layout.PageOf(line), layout.LineOf(line))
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
