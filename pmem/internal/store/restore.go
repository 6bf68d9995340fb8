package store

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// foldFoundLog folds a log that no control file vouches for. Its last commit may
// be in the page cache alone, even after a sync that failed, so it is written
// again first: the image must never get ahead of the durable log. From here
// on a restore that is due stays due.
func (s *Store) foldFoundLog(found Assessment) error {
	err := format.ReplayLog(s.Journal.OS, found.Superblock.LogBeginning(), found.Log, func(frame []byte, at layout.Offset) error {
		return s.Journal.Write(at, frame)
	})
	if err != nil {
		return err
	}
	if found.Log.End > format.LogStart {
		if err := s.Journal.Sync(); err != nil {
			return err
		}
	}
	_, err = s.FoldLog(found.Log, func(b *format.Superblock) {
		if found.Cause != 0 {
			b.State = format.HeapDistrusted
		}
	})
	return err
}

// startRestore copies the tables that say which other chunks to restore.
func (s *Store) startRestore() (restored format.Header, err error) {
	if restored, err = format.ReadHeader(s.Image, format.ImageName, s.identity); err != nil {
		return restored, err
	}
	if s.Heap == nil {
		if s.Heap, err = s.createFile(format.HeapName); err != nil {
			return restored, err
		}
	}
	for _, f := range []*system.File{s.Heap, s.Image} {
		if err := f.Truncate(restored.Extent); err != nil {
			return restored, err
		}
	}
	return restored, s.restoreSpan(context.Background(), layout.Span{Size: layout.Size(layout.SlotsStart)})
}

// restoreSpan makes a span of the heap equal to the image. Only where both have a hole is there nothing to do.
func (s *Store) restoreSpan(ctx context.Context, span layout.Span) error {
	var piece []byte
	var inImage, inHeap layout.Span
	for at := span.Start; ; at = at.Plus(layout.Size(len(piece))) {
		if inImage.End() <= at {
			inImage = s.Image.NextData(at)
		}
		data := inImage
		if inImage.Start > at {
			if inHeap.End() <= at {
				inHeap = s.Heap.NextData(at)
			}
			if inHeap.Start < inImage.Start {
				data = inHeap
			}
		}
		if at = max(at, data.Start); at >= span.End() {
			return nil
		}
		size := int(min(data.End(), span.End(), at.Plus(layout.ChunkSize)) - at)
		piece = slices.Grow(piece[:0], size)[:size]
		if err := errors.Join(ctx.Err(), s.Image.Read(at, piece)); err != nil {
			return err
		}
		format.DropBookend(piece, at, s.identity)
		if err := s.Heap.Write(at, piece); err != nil {
			return err
		}
	}
}

// finishRestore frees before it copies, so that it works on a full disk.
func (s *Store) finishRestore(ctx context.Context, checkpoint uint64) error {
	runs := s.Region.Runs(layout.Span{Start: layout.SlotsStart, Size: layout.Size(s.Region.Extent() - layout.SlotsStart)})
	for run, backed := range runs {
		if !backed {
			if err := errors.Join(s.Heap.Erase(run), s.Image.Erase(run)); err != nil {
				return err
			}
		}
	}
	for run, backed := range runs {
		if backed {
			if err := s.restoreSpan(ctx, run); err != nil {
				return err
			}
		}
	}
	if err := s.reallocate(); err != nil {
		return err
	}
	// What an abandoned checkpoint wrote must not come back under a chunk that is
	// later taken for zeros. The heap's name may be new.
	if err := errors.Join(s.Image.Sync(), s.Directory.Sync()); err != nil {
		return err
	}
	atomic.StoreUint64(s.Region.Word(layout.CheckpointWord), checkpoint)
	return nil
}

// reallocate reserves again the blocks that a power cut or a sparse copy has lost.
// It looks first, because some filesystems refuse when full even blocks that a file has.
func (s *Store) reallocate() error {
	for _, f := range []*system.File{s.Heap, s.Image} {
		if _, blocks := f.Measure(); blocks >= s.Region.BackedSize() {
			continue
		}
		// A hole in the image costs an error later, but one in the heap would cost a signal.
		if err := s.allocateBacked(f); f == s.Image && errors.Is(err, fault.ErrFull) {
			atomic.StoreUint64(&s.Region.Control.ImageHasHoles, 1)
		} else if err != nil {
			return err
		}
	}
	return nil
}

// allocateBacked gives a file blocks for as many of the backed chunks as it can.
func (s *Store) allocateBacked(f *system.File) (full error) {
	for run, backed := range s.Region.Runs(layout.Span{Size: layout.Size(s.Region.Extent())}) {
		if !backed {
			continue
		}
		if err := f.Allocate(run); errors.Is(err, fault.ErrFull) {
			full = err
		} else if err != nil {
			return err
		}
	}
	return full
}
