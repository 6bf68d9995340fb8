package pmem

import (
	"cmp"
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/edsrzf/mmap-go"
)

// Source picks the files that OpenPrivate reads.
type Source uint8

const (
	// SourceCurrent is what Open would use.
	SourceCurrent Source = iota
	// SourceHeap is whatever can be read of the heap file, for salvage.
	SourceHeap
	// SourceCheckpoint is whatever can be read of the image and the journal, for salvage.
	SourceCheckpoint
)

// OpenPrivate is Cut for a store that this process has not opened. It needs no
// write access and leaves the store as it was, with one exception: while others
// are writing it takes part in their control file if it may, to get an instant.
// If it may not, it returns their latest checkpoint.
func OpenPrivate(ctx context.Context, dir string, source Source) (*Heap, error) {
	s, err := openDirectory(dir, Options{})
	if err != nil {
		return nil, err
	}
	r := reader{Heap: newHeap()}
	r.store = s
	err = catchFaults(func() error { return r.read(ctx, source) })
	return finishPrivate(r.private, cmp.Or(err, r.release()))
}

// reader makes a private copy of a store, to which its Heap is not attached.
type reader struct {
	*Heap
	private *Heap
	// lazy allows the copy to be an overlay, and overlaid says that it is.
	lazy, overlaid bool
}

func (r *reader) read(ctx context.Context, source Source) (err error) {
	s := r.store
	if err := s.find(ctx, false, os.O_RDONLY); err != nil {
		return err
	}
	found, err := s.assess(false)
	if err != nil && (source == SourceCurrent || errors.Is(err, ErrNewerFormat)) {
		return err
	}
	usable := err == nil && found.keepControl
	if usable {
		if err := r.mapFiles(found.header.extent, mmap.RDONLY, mmap.RDONLY); err != nil {
			return err
		}
		s.liveness.open(s)
	}
	if found.live && usable {
		// Counting as attached keeps the control file in place without holding up Open and Close.
		if err := s.countAsAttached(); err != nil {
			return err
		}
		unlockFile(s.directory.os)
	}
	switch {
	case source == SourceCheckpoint || source == SourceCurrent && found.cause != 0:
		err = r.readCheckpoint(ctx, source == SourceCheckpoint)
	case r.lazy && !found.live:
		err = r.overlay(ctx, found.header.extent)
	case usable && (found.live || source == SourceCurrent):
		err = r.readMapped(ctx)
	default:
		err = r.readHeap(ctx, source == SourceHeap)
	}
	if err != nil {
		return err
	}
	if found.cause != 0 {
		r.private.rollback = Rollback{Checkpoint: found.log.checkpoint, Cause: found.cause}
	}
	if r.private.origin == nil {
		r.private.origin = &origin{stats: r.private.stats()}
		r.private.origin.stats.Checkpoint = found.log.checkpoint
		s.measureInto(&r.private.origin.stats)
	}
	stats := &r.private.origin.stats
	stats.Unclosed = found.superblock.state != heapClean
	// To copy a live store the reader joins its processes, but it is no user of the store.
	stats.Processes = slices.DeleteFunc(stats.Processes, func(info ProcessInfo) bool { return info.Process == r.process })
	if stats.Checkpointer == r.process {
		stats.Checkpointer = 0
	}
	return nil
}

// start replaces the private copy with an empty one.
func (r *reader) start(ctx context.Context, extent Offset, backed Size) (err error) {
	if r.private != nil {
		if err := r.private.Close(ctx); err != nil {
			return err
		}
	}
	r.private, err = newPrivate(extent, backed, "", filepath.Dir(r.store.path))
	return err
}

func (r *reader) readMapped(ctx context.Context) error {
	if err := r.start(ctx, r.Extent(), r.backedSize()); err != nil {
		return err
	}
	quiet, err := r.copyIfQuiet(r.private, func() error {
		_, err := r.copyChunks(ctx, r.private, 0)
		return err
	})
	if quiet || err != nil {
		return err
	}
	joined, err := r.join(ctx)
	if err != nil {
		return err
	}
	if joined {
		return r.copyLive(ctx, r.private)
	}
	// Give the writers time to commit what came before this call.
	progress := &r.control.progress
	wanted := atomic.LoadUint64(&progress.started) + 1
	for start := time.Now(); atomic.LoadUint64(&progress.finished) < wanted && time.Since(start) < 5*defaultCheckpointInterval && ctx.Err() == nil; {
		time.Sleep(lockPoll)
	}
	if err := r.readCheckpoint(ctx, false); err != nil {
		return err
	}
	r.private.origin = r.originOf(r.holders())
	return nil
}

// join becomes one of the control file's processes, if the file may be written.
func (r *reader) join(ctx context.Context) (bool, error) {
	s := r.store
	writable, _ := s.openFile(controlName, os.O_RDWR) // a refusal is an answer
	if writable == nil {
		return false, nil
	}
	readOnly := s.control
	s.control = writable
	if err := cmp.Or(readOnly.close(), r.mapFiles(r.Extent(), mmap.RDONLY, mmap.RDWR), s.lockOpen(ctx)); err != nil {
		return false, err
	}
	defer unlockFile(s.directory.os)
	s.liveness.open(s)
	return true, r.register()
}

func (r *reader) readHeap(ctx context.Context, salvage bool) error {
	if r.store.heap == nil {
		return damagedFile(heapName, 0, "the file is missing")
	}
	end, err := r.load(ctx, r.store.heap, 0, salvage)
	if err == nil && salvage {
		r.private.mend(end)
	}
	return err
}

// load starts a private copy from a heap or image file, with room up to least
// if that is more. It returns the end of what it has room for.
func (r *reader) load(ctx context.Context, f *file, least Offset, salvage bool) (Offset, error) {
	length, blocks := f.measure()
	length = min(length, MaxHeapSize)
	end := roundUp(max(Offset(length), least, initialExtent), ChunkSize)
	if err := r.start(ctx, end, blocks); err != nil {
		return 0, err
	}
	buffer := make([]byte, ChunkSize)
	var data Span
	for at := Offset(0); at < Offset(length); at = at.Plus(ChunkSize) {
		if data.End() <= at {
			data = nextData(f.os, at)
		}
		if at = max(at, chunkOf(data.Start).start()); at >= Offset(length) {
			break
		}
		if err := f.read(at, buffer); err != nil {
			if !salvage {
				return 0, err
			}
			for page := Offset(0); page < Offset(ChunkSize); page = page.Plus(PageSize) {
				if piece := buffer[page:page.Plus(PageSize)]; f.read(at+page, piece) != nil {
					clear(piece)
				}
			}
		}
		if err := cmp.Or(ctx.Err(), r.private.fill(at, buffer)); err != nil {
			return 0, err
		}
	}
	return end, nil
}

// mend makes the header and the backed map of a salvaged copy admit all that it holds.
func (h *Heap) mend(end Offset) {
	*h.word(extentWord) = uint64(end)
	slots := min(h.Load(slotCountWord), MaxSlots)
	for slot := range Slot(MaxSlots) {
		if h.volatile.touched[chunkOf(slot.Page())].Load()>>(slot%slotsPerChunk)&1 != 0 {
			slots = max(slots, uint64(slot)+1)
		}
	}
	*h.word(slotCountWord) = slots
	for c := chunkOf(initialExtent); c < chunkOf(end); c++ {
		if h.volatile.touched[c].Load() != 0 {
			*h.word(backedWord(c)) |= 1 << (c % 64)
			h.volatile.touch(backedWord(c), backedWord(c))
		}
	}
}

// readCheckpoint copies image and journal. On a live store it asks folds to
// wait, and starts over if one could not.
func (r *reader) readCheckpoint(ctx context.Context, salvage bool) error {
	s := r.store
	if s.image == nil && s.journal == nil {
		return damagedFile(imageName, 0, "the file is missing, and so is the journal")
	}
	for {
		if s.image != nil {
			_, _ = tryLockFile(s.image.os, lockShared) // only a request
		}
		var before logPosition
		if r.control != nil {
			before = r.control.progress.position()
		}
		err := r.loadCheckpoint(ctx, before, salvage)
		if r.control == nil || ctx.Err() != nil {
			return err
		}
		// A fold that failed or died is harmless: nothing is committed until it is repeated.
		folding := atomic.LoadUint64(&r.control.progress.folding) != 0
		if after := r.control.progress.position(); after.lap == before.lap && (!folding || after == before) {
			return err
		}
	}
}

// loadCheckpoint replays the log up to end, or if that is zero, as far as it goes.
func (r *reader) loadCheckpoint(ctx context.Context, end logPosition, salvage bool) error {
	s := r.store
	beginning := logPosition{lap: end.lap, end: logStart, previous: end.lap}
	if end.lap == 0 || salvage {
		b, _, err := readSuperblock(s.journal)
		beginning = b.logBeginning()
		if end = beginning; err == nil {
			end, err = scanLog(s.journal.os, beginning)
		}
		if err != nil && !salvage {
			return err
		}
	}
	replay := func(visit func(record) error) error {
		if end.end == logStart {
			return nil
		}
		err := replayLog(s.journal.os, beginning, end, func(frame []byte, at Offset) error { return eachRecord(frame, at, visit) })
		if salvage && errors.Is(err, ErrCorrupt) {
			return nil
		}
		return err
	}
	var reached Offset
	err := replay(func(each record) error {
		reached = max(reached, each.page.Plus(PageSize))
		return nil
	})
	if err != nil {
		return err
	}
	if reached, err = r.load(ctx, s.image, reached, salvage); err != nil {
		return err
	}
	if err := replay(r.private.apply); err != nil {
		return err
	}
	if salvage {
		r.private.mend(reached)
		return nil
	}
	// A checkpoint that never committed may have written chunks that this one has unbacked.
	for c := range chunkOf(reached) {
		if !r.private.Backed(c.start()) {
			r.private.wipe(c)
		}
	}
	_, err = decodeHeader((*[headerSize]byte)(r.private.base), imageName)
	return err
}
