// Package clone fills a private copy of a heap, for check, snapshots and repair.
//
// A Copier, in this file, copies one instant of a heap that is mapped and may be in use. A Loader,
// in files.go, reads the heap file or the last checkpoint, and can salvage what is damaged.
// Neither changes what the store holds.
package clone

import (
	"cmp"
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nvstore/nvstore/pmem/internal/cut"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/mapped"
	"github.com/nvstore/nvstore/pmem/internal/peers"
	"github.com/nvstore/nvstore/pmem/internal/scratch"
)

// Copier copies one instant of a mapped heap.
type Copier struct {
	From  *mapped.Region
	To    *scratch.Heap
	Guard *peers.Guard
	Lock  *peers.Lock // the checkpoint lock
	// Copied is told who held the slots, as soon as To may be complete. The last call counts.
	Copied func(holders []peers.Process)
}

// privateSink receives a cut into a private copy.
type privateSink struct{ to *scratch.Heap }

func (privateSink) Pause(bool) error { return nil }

func (s privateSink) CopyLines(page layout.Offset, lines uint64, from []byte) error {
	to, err := s.to.Writable(layout.Span{Start: page, Size: layout.PageSize})
	for lines != 0 && err == nil {
		var first, end int
		first, end, lines = layout.FirstLines(lines)
		copy(to[first:end], from[first:end])
	}
	return err
}

// copyChunks copies the chunks whose marks were taken by a given cut or a later one, and counts them.
func (c Copier) copyChunks(ctx context.Context, since uint64) (count int, err error) {
	for chunk := range layout.ChunkOf(c.From.Extent()) {
		if atomic.LoadUint64(c.From.TakenIn(chunk)) < since || !c.From.Backed(chunk.Start()) {
			continue
		}
		if err := cmp.Or(c.Guard.Cancelled(ctx), c.To.Fill(chunk.Start(), c.From.ChunkBytes(chunk))); err != nil {
			return count, err
		}
		count++
	}
	return count, nil
}

// Live copies in bulk with no lock, so that a slow copy holds up no
// checkpoint. A line that changes meanwhile is still marked, or its chunk is
// noted as taken. Only the last of those, and the cut itself, need the lock.
func (c Copier) Live(ctx context.Context) error {
	const fewChunks, mostPasses = 64, 8
	var since uint64
	for range mostPasses {
		started := atomic.LoadUint64(&c.From.Control.Progress.Started)
		count, err := c.copyChunks(ctx, since)
		if err != nil {
			return err
		}
		// A chunk that was never taken from has 0, so no later copy starts there.
		if since = max(started, 1); count <= fewChunks || started == atomic.LoadUint64(&c.From.Control.Progress.Started) {
			break
		}
	}
	for wait := peers.PatienceOf(ctx); ; {
		brief, cancel := context.WithTimeout(ctx, lockPatience)
		err := c.Lock.Acquire(brief)
		if cancel(); err == nil {
			defer c.Lock.Release()
			return c.finishWithLock(ctx, since)
		}
		if c.Guard.Cancelled(ctx) != nil {
			return err
		}
		if quiet, err := c.finishWithoutLock(ctx, since); quiet || err != nil {
			return err
		}
		if c.Lock.TimedOut(&wait) != nil {
			return err
		}
	}
}

// lockPatience is how long a copy waits before it takes the checkpointer for stalled.
const lockPatience = 250 * time.Millisecond

func (c Copier) finishWithLock(ctx context.Context, since uint64) error {
	atomic.AddUint64(&c.From.Control.Progress.Started, 1)
	if _, err := c.copyChunks(ctx, since); err != nil {
		return err
	}
	cutter := cut.Cutter{Region: c.From, Guard: c.Guard}
	cutter.BeginAfterBulkCopy(privateSink{c.To})
	if err := cutter.Run(ctx, false); err != nil {
		return err
	}
	c.Copied(c.From.Holders())
	return nil
}

// finishWithoutLock may not take marks, so its passes cannot shrink. It copies
// all that may have changed in one go, behind the gate.
func (c Copier) finishWithoutLock(ctx context.Context, since uint64) (bool, error) {
	held := cut.Gate{Word: &c.From.Control.Gate}
	defer held.Lower()
	held.Raise()
	time.Sleep(cut.GateSpin)
	return c.copyIfQuiet(func() error {
		unmarked := map[layout.Chunk]bool{0: true}
		for slot, now := range cut.Collect(c.From) {
			unmarked[layout.ChunkOf(layout.Slot(slot).Page())], unmarked[layout.ChunkOf(now.At)] = true, true
		}
		for chunk := range layout.ChunkOf(c.From.Extent()) {
			// A checkpointer notes a chunk as taken before it clears its bit.
			if !unmarked[chunk] && !c.From.Control.DirtyChunks.Has(chunk) && atomic.LoadUint64(c.From.TakenIn(chunk)) < since || !c.From.Backed(chunk.Start()) {
				continue
			}
			held.Renew()
			if err := cmp.Or(c.Guard.Cancelled(ctx), c.To.Fill(chunk.Start(), c.From.ChunkBytes(chunk))); err != nil {
				return err
			}
		}
		return nil
	})
}

// copyIfQuiet runs a whole copy and reports whether nobody wrote meanwhile. It writes nothing shared.
func (c Copier) copyIfQuiet(copyAll func() error) (bool, error) {
	var barrier atomic.Uint64
	before, holders := cut.Collect(c.From), c.From.Holders()
	if err := cmp.Or(copyAll(), c.From.Outgrown()); err != nil {
		return false, err
	}
	barrier.Add(1)
	c.Copied(holders)
	return slices.Equal(before, cut.Collect(c.From)), nil
}

// IfQuiet copies every chunk, and reports whether nobody wrote meanwhile. It needs no write access.
func (c Copier) IfQuiet(ctx context.Context) (bool, error) {
	return c.copyIfQuiet(func() error {
		_, err := c.copyChunks(ctx, 0)
		return err
	})
}

// Scratch copies a heap with no files, whose region is From. It tries until nobody writes meanwhile.
func (c Copier) Scratch(ctx context.Context, from *scratch.Heap) error {
	held := cut.Gate{Word: &c.From.Control.Gate}
	defer held.Lower()
	for {
		quiet, err := c.copyIfQuiet(func() error {
			from.TouchUnmarked()
			for chunk := range layout.ChunkOf(c.From.Extent()) {
				for pages := from.WrittenPages(chunk); pages != 0; {
					var span layout.Span
					span, pages = layout.FirstPages(chunk, pages)
					held.Renew()
					to, err := c.To.Writable(span)
					if err != nil {
						return err
					}
					copy(to, c.From.Bytes(span))
				}
			}
			return nil
		})
		if quiet || err != nil {
			return err
		}
		if err := c.Guard.Cancelled(ctx); err != nil {
			return err
		}
		held.Raise()
	}
}
