package pmem

import (
	"cmp"
	"context"
	"errors"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/edsrzf/mmap-go"

	"github.com/nvstore/nvstore/pmem/internal/clone"
	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/peers"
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
	r, err := newReader(dir)
	if err != nil {
		return nil, err
	}
	err = fault.Catch(func() error { return r.read(ctx, source) })
	return r.finish(cmp.Or(err, r.store.Close()))
}

// Glance lends a private copy, as from OpenPrivate, to a function that is brief
// and reads little. If nobody has the store open and its heap is trusted, pages
// are copied only as they are written, and Open waits meanwhile.
func Glance(ctx context.Context, dir string, look func(*Heap)) error {
	r, err := newReader(dir)
	if err != nil {
		return err
	}
	r.lazy = true
	release := r.store.Close
	err = fault.Catch(func() error { return r.read(ctx, SourceCurrent) })
	if !r.overlaid {
		err, release = cmp.Or(err, release()), func() error { return nil }
	}
	private, err := r.finish(err)
	if err == nil {
		err = cmp.Or(fault.Catch(func() error { look(private); return nil }), private.Close(ctx))
	}
	return cmp.Or(err, release())
}

// reader makes a private copy of a store, to which its Heap is not attached.
type reader struct {
	*Heap
	files clone.Loader
	// lazy allows the copy to be an overlay, and overlaid says that it is.
	lazy, overlaid bool
}

func newReader(dir string) (*reader, error) {
	h, err := openDirectory(dir, Options{})
	if err != nil {
		return nil, err
	}
	return &reader{Heap: h, files: clone.Loader{Store: h.store}}, nil
}

// finish opens the copy, and hands it the origin and rollback that reading found.
func (r *reader) finish(err error) (*Heap, error) {
	if r.files.Copy == nil {
		return nil, err
	}
	private, err := finishPrivate(&volatile{Heap: r.files.Copy}, r.origin, err)
	if err == nil {
		private.rollback = r.rollback
	}
	return private, err
}

func (r *reader) read(ctx context.Context, source Source) (err error) {
	s := r.store
	if err := s.Find(ctx, os.O_RDONLY); err != nil {
		return err
	}
	found, err := s.Assess(false)
	if err != nil && (source == SourceCurrent || errors.Is(err, ErrNewerFormat)) {
		return err
	}
	if err != nil {
		if err := s.RefuseNewer(); err != nil {
			return err
		}
	}
	usable := err == nil && found.KeepControl
	if usable {
		if err := s.Map(found.Header.Extent, mmap.RDONLY, mmap.RDONLY); err != nil {
			return err
		}
		r.bindStore(nil)
	}
	if found.Live && usable {
		// Counting as attached keeps the control file in place without holding up Open and Close.
		if err := s.CountAsAttached(); err != nil {
			return err
		}
		s.UnlockOpen()
	}
	switch {
	case source == SourceCheckpoint && found.Superblock.State == format.HeapAhead:
		err = r.files.HeapFile(ctx, false)
	case source == SourceCheckpoint || source == SourceCurrent && found.Cause != 0:
		err = r.files.Checkpoint(ctx, source == SourceCheckpoint)
	case r.lazy && !found.Live:
		r.overlaid = true
		if err = r.files.Overlay(found.Header.Extent); usable {
			r.origin = r.originOf(r.region.Holders())
		}
	case usable && (found.Live || source == SourceCurrent):
		err = r.readMapped(ctx)
	default:
		err = r.files.HeapFile(ctx, source == SourceHeap)
	}
	if err != nil {
		return err
	}
	if found.Cause != 0 {
		r.rollback = Rollback{Checkpoint: found.Log.Checkpoint, Cause: found.Cause}
	}
	if r.origin == nil {
		r.origin = &origin{stats: heapStats(r.files.Copy.Region)}
		r.origin.stats.Checkpoint = found.Log.Checkpoint
		r.origin.stats.measure(s)
	}
	stats := &r.origin.stats
	stats.Unclosed = found.Superblock.State != format.HeapClean
	// To copy a live store the reader joins its processes, but it is no user of the store.
	if usable {
		stats.Processes = slices.DeleteFunc(stats.Processes, func(info ProcessInfo) bool { return info.Process == r.Process() })
		if stats.Checkpointer == r.Process() {
			stats.Checkpointer = 0
		}
	}
	return nil
}

func (r *reader) readMapped(ctx context.Context) error {
	if err := r.files.Start(r.Extent(), r.region.BackedSize()); err != nil {
		return err
	}
	quiet, err := r.copier(r.files.Copy, &r.origin).IfQuiet(ctx)
	if quiet || err != nil {
		return err
	}
	joined, err := r.join(ctx)
	if err != nil {
		return err
	}
	if joined {
		return r.copier(r.files.Copy, &r.origin).Live(ctx)
	}
	// Give the writers time to commit what came before this call.
	progress := &r.region.Control.Progress
	wanted := atomic.LoadUint64(&progress.Started) + 1
	for start := time.Now(); atomic.LoadUint64(&progress.Finished) < wanted && time.Since(start) < 5*defaultCheckpointInterval && ctx.Err() == nil; {
		time.Sleep(peers.Poll)
	}
	if err := r.files.Checkpoint(ctx, false); err != nil {
		return err
	}
	r.origin = r.originOf(r.region.Holders())
	return nil
}

// join becomes one of the control file's processes, if the file may be written.
func (r *reader) join(ctx context.Context) (bool, error) {
	if joined, err := r.store.Join(ctx); !joined || err != nil {
		return false, err
	}
	defer r.store.UnlockOpen()
	r.bindStore(nil)
	return true, r.peers.Register()
}
