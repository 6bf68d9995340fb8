package checkpoint

import (
	"context"
	"errors"
	"fmt"
	"math/bits"
	"sync/atomic"

	"github.com/nvstore/nvstore/pmem/internal/cut"
	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/mapped"
	"github.com/nvstore/nvstore/pmem/internal/store"
)

var errLogFull = fmt.Errorf("%w for a checkpoint, so the latest changes are not durable yet", fault.ErrFull)

// writer is the sink that makes a cut durable.
type writer struct {
	store  *store.Store
	region *mapped.Region
	cutter cut.Cutter

	position format.LogPosition // after the frames written so far
	frame    []byte             // the one being filled
	lacked   layout.Offset      // the room that the last attempt knew it needed and could not get, or 0

	backed []uint64 // the backed map just after the cut
	// backlog is the shared one as the latest pass began. Once the cut has ended, that counts lines which it lacks.
	backlog uint64

	// pages and lines count the data that this process has logged since it last folded.
	pages, lines int

	// shadows are the slots' pages as the log has them, so that only the lines
	// that differ are logged. They hold while the log ends with frame shadowed.
	shadows  []*[layout.PageSize]byte
	shadowed uint64

	// While direct is set, pages of chunks that no checkpoint needs go straight
	// to the image. The log overrides the image, so a chunk that this cut has logged stays there.
	logged   map[layout.Chunk]bool
	direct   bool
	writable layout.Offset // the image may be written below it
	runStart layout.Offset
	run      []byte
}

// attempt writes and commits one cut, or fails.
func (w *writer) attempt(ctx context.Context, gated bool) error {
	progress := &w.region.Control.Progress
	w.position = progress.Position()
	if w.shadowed != w.position.Previous {
		clear(w.shadows)
	}
	w.shadowed, w.writable, w.run = 0, 0, w.run[:0]
	w.frame = append(w.frame[:0], layout.Zeros[:format.FrameHeaderSize]...)
	w.cutter.Begin(w)
	number := w.position.Checkpoint + 1
	clear(w.logged)
	if err := w.findRoom(w.chooseDirect()); err != nil {
		return err
	}

	w.beforePass()

	// 1. Cut. A crash leaves frames with no commit, and image pages that nothing needs.
	if err := w.cutter.Run(ctx, gated); err != nil {
		return err
	}
	// Only the lock's holder unbacks chunks. Those that are backed during the sync below may still bypass the next log.
	w.backed = w.region.AppendBacked(w.backed[:0])
	// 2. Make what bypassed the log durable before a commit can refer to it.
	if err := w.writeRun(); err != nil {
		return err
	}
	if w.wroteDirect() {
		if err := w.store.EndImageWrite(0, number); err != nil {
			return err
		}
		if err := w.store.Image.Sync(); err != nil {
			return err
		}
	}
	// 3. From here the commit may reach the disk even if this attempt fails.
	w.region.NoteImaged(w.backed)
	atomic.StoreUint64(w.region.Word(layout.CheckpointWord), number)
	w.frame = w.position.FillPage(w.frame)
	if err := w.writeFrame(number); err != nil {
		return err
	}
	// 4. The commit. After a crash or a failure the marks are still taken, and
	// the next attempt writes the same place again.
	if err := w.store.Journal.Sync(); err != nil {
		return err
	}
	progress.Advance(w.position)
	w.cutter.Retire()
	atomic.AddUint64(&w.region.Control.Backlog, -w.backlog)
	w.shadowed = w.position.Previous
	return nil
}

// DirectChunks is the number of new chunks that repay the image's extra sync.
const DirectChunks = 4

// chooseDirect decides whether the next pass bypasses the log, and returns the number of dirty chunks.
func (w *writer) chooseDirect() (dirty layout.Size) {
	fresh := 0
	for each := range w.region.Control.DirtyChunks.Below(w.region.Extent()) {
		if dirty++; w.mayBypass(each) {
			fresh++
		}
	}
	w.direct = fresh >= DirectChunks || fresh > 0 && w.wroteDirect() && !w.cutter.Short()
	return dirty
}

// wroteDirect reports whether this checkpoint, or an attempt at it that failed, has bypassed the log.
func (w *writer) wroteDirect() bool {
	return w.region.Load(layout.DirectWord) == w.position.Checkpoint+1
}

// beforePass notes the backlog, and announces a bypass of the log in a word whose line the pass copies.
func (w *writer) beforePass() {
	w.backlog = atomic.LoadUint64(&w.region.Control.Backlog)
	if w.direct {
		atomic.StoreUint64(w.region.Word(layout.DirectWord), w.position.Checkpoint+1)
	}
}

func (w *writer) mayBypass(candidate layout.Chunk) bool {
	return w.unneeded(candidate) && !w.logged[candidate]
}

// findRoom grows the journal for the lines that are marked now, so that a cut which cannot fit writes nothing.
func (w *writer) findRoom(dirtyChunks layout.Size) error {
	r := w.region
	if w.lacked = 0; w.position.End.Plus(dirtyChunks*layout.ChunkSize) <= r.JournalRoom().End() {
		return nil
	}
	size := layout.Size(r.Slots()) * layout.Size(format.MaxRecordSize)
	for dirty := range r.Control.DirtyChunks.Below(r.Extent()) {
		if !r.Readable(dirty.Start()) || w.direct && w.unneeded(dirty) {
			continue
		}
		for index := range layout.PagesPerChunk {
			if lines := atomic.LoadUint64(&r.Marks(dirty.Page(index)).Dirty); lines != 0 {
				size += format.RecordHeaderSize + layout.Size(bits.OnesCount64(lines))*layout.LineSize
			}
		}
	}
	size = min(size+size/512, layout.Size(format.JournalFor(r.BackedSize())-format.LogStart)) // frames have headers and padding
	err := w.reach(w.position.End.Plus(size))
	if err != nil {
		w.lacked = w.position.End.Plus(size)
	}
	return err
}

// reach gives the journal room up to an offset. More than every line once is never needed.
func (w *writer) reach(end layout.Offset) error {
	if end <= w.region.JournalRoom().End() {
		return nil
	}
	if end > format.JournalFor(w.region.BackedSize()) {
		return errLogFull
	}
	err := w.store.GrowJournal(end)
	if errors.Is(err, fault.ErrFull) {
		return fmt.Errorf("%w: %w", errLogFull, err)
	}
	return err
}

// unneeded reports whether every checkpoint that may be on disk has a chunk unbacked.
func (w *writer) unneeded(candidate layout.Chunk) bool {
	return candidate.Start() >= layout.InitialExtent && !w.region.Control.ImagedChunks.Has(candidate)
}

func (w *writer) CopyLines(page layout.Offset, lines uint64, contents []byte) error {
	if chunk := layout.ChunkOf(page); w.mayBypass(chunk) {
		if w.direct {
			return w.copyDirect(page, contents)
		}
		w.logged[chunk] = true
	}
	if page == 0 {
		if lines &^= layout.LineOf(format.Front); lines == 0 {
			return nil
		}
	}
	if page >= layout.SlotsStart && page < layout.DataStart {
		if lines, contents = w.shadow(page, lines, contents); lines == 0 {
			return nil
		}
	}
	if len(w.frame)+format.MaxRecordSize > format.MaxFrameSize {
		if err := w.writeFrame(0); err != nil {
			return err
		}
	}
	if page >= layout.DataStart {
		w.pages, w.lines = w.pages+1, w.lines+bits.OnesCount64(lines)
	}
	w.frame = format.AppendRecord(w.frame, page, lines, contents)
	return nil
}

// shadow brings the shadow of a slot's page up to date, and returns it with the lines that changed.
func (w *writer) shadow(page layout.Offset, lines uint64, contents []byte) (uint64, []byte) {
	slot := int(layout.Size(page-layout.SlotsStart) / layout.PageSize)
	for len(w.shadows) <= slot {
		w.shadows = append(w.shadows, nil)
	}
	shadow := w.shadows[slot]
	if shadow == nil {
		shadow = new([layout.PageSize]byte)
		w.shadows[slot] = shadow
		copy(shadow[:], contents)
		return layout.AllLines, shadow[:]
	}
	var changed uint64
	for ; lines != 0; lines &= lines - 1 {
		at := bits.TrailingZeros64(lines) * int(layout.LineSize)
		if was, now := (*[layout.LineSize]byte)(shadow[at:]), (*[layout.LineSize]byte)(contents[at:]); *was != *now {
			*was = *now
			changed |= lines & -lines
		}
	}
	return changed, shadow[:]
}

func (w *writer) copyDirect(page layout.Offset, contents []byte) error {
	if page != w.runStart.Plus(layout.Size(len(w.run))) || layout.Size(len(w.run)) == layout.ChunkSize {
		if err := w.writeRun(); err != nil {
			return err
		}
		w.runStart = page
	}
	w.run = append(w.run, contents...)
	return nil
}

func (w *writer) writeRun() (err error) {
	if len(w.run) == 0 {
		return nil
	}
	run := w.run
	if w.run = run[:0]; w.runStart.Plus(layout.Size(len(run))) > w.writable {
		if w.writable, err = w.store.BeginImageWrite(0); err != nil {
			return err
		}
	}
	return w.store.Image.Write(w.runStart, run)
}

// scattered reports whether a fold would write several times what the log holds.
func (w *writer) scattered() bool { return w.lines < w.pages*int(layout.PageSize/layout.LineSize)/8 }

// Pause does the writing before the gate goes up, so that a short pass needs none.
func (w *writer) Pause(last bool) error {
	w.chooseDirect()
	if w.beforePass(); !last {
		return nil
	}
	if len(w.frame) > format.MaxFrameSize/2 {
		if err := w.writeFrame(0); err != nil {
			return err
		}
	}
	return w.writeRun()
}

// A small commit writes the journal ahead for aheadCommits like it, and at least leastAhead.
// Syncing a block's first write also syncs the filesystem's own tables.
const (
	aheadCommits             = 16
	leastAhead               = layout.ChunkSize
	smallCommit  layout.Size = 128 << 10
)

func (w *writer) writeFrame(checkpoint uint64) error {
	at := w.position.End
	frame := w.position.FinishFrame(w.frame, checkpoint)
	w.frame = frame[:format.FrameHeaderSize]
	if err := w.reach(w.position.End); err != nil {
		return err
	}
	if err := w.store.Journal.Write(at, frame); err != nil {
		return err
	}
	written := &w.region.Control.Progress.Written
	if end, size := w.position.End, layout.Size(len(frame)); end > layout.Offset(*written) && checkpoint != 0 && size < smallCommit && at > format.LogStart.Plus(leastAhead/8) {
		*written = uint64(min(layout.RoundUp(end.Plus(aheadCommits*size), leastAhead), w.region.JournalRoom().End()))
		return w.store.Journal.Zero(layout.Span{Start: end, Size: layout.Size(layout.Offset(*written) - end)})
	}
	return nil
}
