package clone

import (
	"cmp"
	"context"
	"errors"
	"path/filepath"
	"sync/atomic"

	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/scratch"
	"github.com/nvstore/nvstore/pmem/internal/store"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// Loader makes a private copy from a store's files.
type Loader struct {
	Store *store.Store
	// Copy is the latest copy, or nil. The caller closes it, even after an error.
	Copy *scratch.Heap
}

// Start replaces Copy with an empty one.
func (l *Loader) Start(extent layout.Offset, backed layout.Size) (err error) {
	if old := l.Copy; old != nil {
		l.Copy = nil
		if err := old.Close(); err != nil {
			return err
		}
	}
	l.Copy, err = scratch.ForCopy(extent, backed, "", filepath.Dir(l.Store.Path))
	return err
}

// Overlay makes Copy a copy-on-write mapping of the heap file. If nobody is
// attached, that stays one instant for as long as the open lock is held.
func (l *Loader) Overlay(extent layout.Offset) error {
	if err := l.Start(extent, 0); err != nil {
		return err
	}
	return system.MapOver(l.Copy.Bytes(layout.Span{Size: layout.Size(extent)}), l.Store.Heap.OS)
}

// HeapFile copies the heap file. To salvage is to skip what cannot be read.
func (l *Loader) HeapFile(ctx context.Context, salvage bool) error {
	if l.Store.Heap == nil {
		return fault.DamagedFile(format.HeapName, 0, "the file is missing")
	}
	end, err := l.load(ctx, l.Store.Heap, 0, salvage)
	if err == nil && salvage {
		l.Copy.AdmitAll(end)
	}
	return err
}

// load starts a private copy from a heap or image file, with room up to least
// if that is more. It returns the end of what it has room for.
func (l *Loader) load(ctx context.Context, f *system.File, least layout.Offset, salvage bool) (layout.Offset, error) {
	length, blocks := f.Measure()
	if length = min(length, layout.MaxHeapSize); length%layout.ChunkSize == layout.LineSize {
		length -= layout.LineSize // the back bookend
	}
	identity := format.IdentityOf(f)
	end := layout.RoundUp(max(layout.Offset(length), least, layout.InitialExtent), layout.ChunkSize)
	if err := l.Start(end, blocks); err != nil {
		return 0, err
	}
	buffer := make([]byte, layout.ChunkSize)
	var data layout.Span
	for at := layout.Offset(0); at < layout.Offset(length); at = at.Plus(layout.ChunkSize) {
		if data.End() <= at {
			data = f.NextData(at)
		}
		if at = max(at, layout.ChunkOf(data.Start).Start()); at >= layout.Offset(length) {
			break
		}
		if err := f.Read(at, buffer); err != nil {
			if !salvage {
				return 0, err
			}
			for page := layout.Offset(0); page < layout.Offset(layout.ChunkSize); page = page.Plus(layout.PageSize) {
				if piece := buffer[page:page.Plus(layout.PageSize)]; f.Read(at+page, piece) != nil {
					clear(piece)
				}
			}
		}
		format.DropBookend(buffer, at, identity)
		if err := cmp.Or(ctx.Err(), l.Copy.Fill(at, buffer)); err != nil {
			return 0, err
		}
	}
	return end, nil
}

// Checkpoint copies image and journal. On a live store it asks folds to
// wait, and starts over if one could not.
func (l *Loader) Checkpoint(ctx context.Context, salvage bool) error {
	s := l.Store
	if s.Image == nil && s.Journal == nil {
		return fault.DamagedFile(format.ImageName, 0, "the file is missing, and so is the journal")
	}
	for {
		if s.Image != nil {
			_, _ = s.Image.TryLock(system.Shared) // only a request
		}
		var before format.LogPosition
		if s.Region != nil {
			before = s.Region.Control.Progress.Position()
		}
		err := l.loadCheckpoint(ctx, before, salvage)
		if s.Region == nil || ctx.Err() != nil {
			return err
		}
		// A fold that failed or died is harmless: nothing is committed until it is repeated.
		folding := atomic.LoadUint64(&s.Region.Control.Progress.Folding) != 0
		if after := s.Region.Control.Progress.Position(); after.Lap == before.Lap && (!folding || after == before) {
			return err
		}
	}
}

// loadCheckpoint replays the log up to end, or if that is zero, as far as it goes.
func (l *Loader) loadCheckpoint(ctx context.Context, end format.LogPosition, salvage bool) error {
	s := l.Store
	beginning := format.LogPosition{Lap: end.Lap, End: format.LogStart, Previous: end.Lap}
	if end.Lap == 0 || salvage {
		b, _, err := format.ReadSuperblock(s.Journal)
		beginning = b.LogBeginning()
		if end = beginning; err == nil {
			end, err = format.ScanLog(s.Journal.OS, beginning)
		}
		if err != nil && !salvage {
			return err
		}
	}
	replay := func(visit func(format.Record) error) error {
		if end.End == format.LogStart {
			return nil
		}
		err := format.ReplayLog(s.Journal.OS, beginning, end, func(frame []byte, at layout.Offset) error { return format.EachRecord(frame, at, visit) })
		if salvage && errors.Is(err, fault.ErrCorrupt) {
			return nil
		}
		return err
	}
	var reached layout.Offset
	err := replay(func(each format.Record) error {
		reached = max(reached, each.Page.Plus(layout.PageSize))
		return nil
	})
	if err != nil {
		return err
	}
	if reached, err = l.load(ctx, s.Image, reached, salvage); err != nil {
		return err
	}
	if err := replay(l.Copy.Apply); err != nil {
		return err
	}
	if salvage {
		l.Copy.AdmitAll(reached)
		return nil
	}
	// A checkpoint that never committed may have written chunks that this one has unbacked.
	for c := range layout.ChunkOf(reached) {
		if !l.Copy.Backed(c.Start()) {
			l.Copy.Wipe(c)
		}
	}
	_, err = format.DecodeHeader((*[format.HeaderSize]byte)(l.Copy.Bytes(layout.Span{Size: format.HeaderSize})), format.ImageName)
	return err
}
