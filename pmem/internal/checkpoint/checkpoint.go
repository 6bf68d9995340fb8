// Package checkpoint makes a store's heap survive a power cut.
//
// A checkpoint is a cut of the heap, appended to the journal's log and synced. Whichever process
// holds the checkpoint lock writes it for all, and may die at any point: the next holder writes the
// same place again. When the log is long, a fold moves it into the image.
//
// This file has the order of those things, writer.go writes one checkpoint, sync.go decides who does
// and when, and pace.go keeps checkpoints small where the disk is short.
package checkpoint

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/nvstore/nvstore/pmem/internal/cut"
	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/mapped"
	"github.com/nvstore/nvstore/pmem/internal/peers"
	"github.com/nvstore/nvstore/pmem/internal/store"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// Checkpointer is one process's part in making a store durable.
type Checkpointer struct {
	store  *store.Store
	region *mapped.Region
	lock   *peers.Lock
	guard  *peers.Guard
	logger *slog.Logger

	writer   writer // belongs to the holder of the lock
	group    group
	pacer    pacer
	failure  atomic.Pointer[error]
	idleAt   atomic.Int64  // in Unix nanoseconds
	restedAt layout.Offset // the journal's room when rest last found nothing to do; belongs to Every
}

// New returns the checkpointer of a store that is mapped. lock is the checkpoint lock.
func New(s *store.Store, lock *peers.Lock, guard *peers.Guard, logger *slog.Logger) *Checkpointer {
	return &Checkpointer{
		store: s, region: s.Region, lock: lock, guard: guard, logger: logger, pacer: pacer{hurry: make(chan struct{}, 1)},
		writer: writer{store: s, region: s.Region, logged: map[layout.Chunk]bool{}, cutter: cut.Cutter{Region: s.Region, Guard: guard}},
	}
}

// commit makes durable all that came before it, for the holder of the lock. A fold that
// fails takes nothing from this commit, and fails the next unless it then succeeds.
func (c *Checkpointer) commit(ctx context.Context) error {
	if err := c.makeDurable(ctx); err != nil {
		c.noteFailure(err)
		return err
	}
	c.lock.AnnounceProgress()
	c.noteFailure(c.foldIfDue())
	return nil
}

func (c *Checkpointer) makeDurable(ctx context.Context) error {
	progress := &c.region.Control.Progress
	number, began := atomic.AddUint64(&progress.Started, 1), time.Now()
	// Before, since a newcomer may have taken over what is left of the files. After, since the commit may have gone nowhere.
	if err := cmp.Or(c.region.Outgrown(), c.store.Present()); err != nil {
		return err
	}
	if !cut.AllDurable(c.region) {
		if err := cmp.Or(c.checkpoint(ctx), c.store.Present()); err != nil {
			return err
		}
	}
	atomic.StoreUint64(&progress.CutAt, uint64(began.UnixNano()))
	atomic.StoreUint64(&progress.Finished, number)
	return nil
}

// LacksRoom reports whether a commit failed because its checkpoint is too large for the disk.
func LacksRoom(err error) bool { return errors.Is(err, errLogFull) }

// mostAttempts turns writers that outrun every attempt into an error rather than a hang.
const mostAttempts = 32

// checkpoint commits one cut. When passes pile up beyond the journal's room, it drops them,
// empties the log and starts over behind the gate. If the marked lines lack room even then, they stay marked.
func (c *Checkpointer) checkpoint(ctx context.Context) error {
	progress := &c.region.Control.Progress
	for attempt := 0; ; attempt++ {
		if atomic.LoadUint64(&progress.Folding) != 0 || attempt > 0 && progress.Position().End > format.LogStart {
			if err := c.Fold(nil); err != nil {
				return err
			}
		}
		err := c.writer.attempt(ctx, attempt > 0)
		if !LacksRoom(err) || attempt == mostAttempts || c.writer.lacked != 0 && progress.Position().End == format.LogStart {
			return err
		}
		if err := c.guard.Cancelled(ctx); err != nil {
			return err
		}
	}
}

const (
	// longestLap bounds the log that a restore replays and a fold holds Sync up for.
	longestLap layout.Size = 64 << 20
	// shortLap is the time within which a log that fills up may outgrow the journal's bound, if the disk has
	// plenty of room. A fold writes a page for each changed line, so random writes need long laps.
	shortLap = 4 * time.Second
)

// foldIfDue folds a log that has used half the journal's bound, and shrinks a journal that is no longer needed.
func (c *Checkpointer) foldIfDue() error {
	shared, backed := c.region.Control, c.region.BackedSize()
	end, bound := shared.Progress.Position().End, c.store.JournalBound(backed, c.region.Slots())
	oversized := store.Oversized(c.region.JournalRoom().End(), bound)
	if end < bound/2 && !oversized {
		return nil
	}
	age := time.Since(time.Unix(0, int64(atomic.LoadUint64(&shared.LapBegan))))
	busy := age >= 0 && age < shortLap && c.allowance() >= 4*longestLap
	if busy && c.writer.scattered() && layout.Size(end) < min(layout.Size(format.JournalFor(backed))/2, longestLap) {
		return nil
	}
	return c.foldUnlessRead(oversized && (!busy || end <= bound))
}

// foldUnlessRead puts a fold off while a reader that cannot take a cut is copying the image.
func (c *Checkpointer) foldUnlessRead(shrink bool) error {
	if free, err := c.store.Image.TryLock(system.Exclusive); !free && err == nil {
		return nil
	}
	c.store.Image.Unlock()
	if err := c.Fold(nil); err != nil || !shrink {
		return err
	}
	return c.store.ShrinkJournal()
}

// rest shrinks the journal of a store that has gone quiet.
func (c *Checkpointer) rest() error {
	if c.region.JournalRoom().End() == c.restedAt || !c.lock.TryAcquire() {
		return nil
	}
	defer c.lock.Release()
	if c.store.JournalOversized() {
		if err := cmp.Or(c.region.Outgrown(), c.store.Present()); err != nil {
			return err
		}
		if err := c.foldUnlessRead(true); err != nil || c.store.JournalOversized() {
			return err
		}
	}
	c.restedAt = c.region.JournalRoom().End()
	return nil
}

// Fold empties the log. The caller holds the checkpoint lock.
func (c *Checkpointer) Fold(change func(*format.Superblock)) error {
	progress := &c.region.Control.Progress
	// Once the new superblock may be on disk, a commit to the old lap could be
	// lost. So whoever finds this flag folds again before it commits.
	atomic.StoreUint64(&progress.Folding, 1)
	next, err := c.store.FoldLog(progress.Position(), change)
	if err != nil {
		return err
	}
	progress.Advance(next)
	c.writer.pages, c.writer.lines = 0, 0
	atomic.StoreUint64(&c.region.Control.LapBegan, uint64(time.Now().UnixNano()))
	atomic.StoreUint64(&progress.Folding, 0)
	return nil
}

// Punch gives back the disk of chunks that the heap already has as unbacked. The caller holds the lock.
func (c *Checkpointer) Punch(ctx context.Context, holes []layout.Span) error {
	// After these two no checkpoint needs the chunks, and no record can refill them.
	err := c.commit(ctx)
	if LacksRoom(err) {
		// No checkpoint reads the heap, so its share of the chunks can go first.
		wanted := cmp.Or(c.writer.lacked, c.region.JournalRoom().End())
		lendErr := c.store.LendToJournal(holes, min(wanted+wanted/8, format.JournalFor(c.region.BackedSize())))
		if err = c.commit(ctx); err != nil {
			err = errors.Join(err, lendErr)
		}
	}
	if err != nil {
		return err
	}
	if err := c.Fold(nil); err != nil {
		return err
	}
	atomic.StoreUint64(&c.region.Control.LoanLost, 0)
	// The journal goes first, since on a full XFS a punch fails and a truncation does not.
	shrinkErr := c.store.ShrinkJournal()
	for _, hole := range holes {
		if err := c.store.Punch(hole); err != nil {
			return err
		}
	}
	return shrinkErr
}

// MarkClean syncs the heap itself, so that the next Open trusts it even after a reboot.
// The caller has synced or lacked the room to, holds the open lock, and is the only process attached.
func (c *Checkpointer) MarkClean(ctx context.Context) error {
	return c.lock.While(ctx, func() error {
		// Another process may have written and died since the caller's sync.
		err := c.commit(ctx)
		ahead, checkpoint := LacksRoom(err) && c.store.CanOverwriteImage(), c.region.Control.Progress.Position().Checkpoint
		if ahead { // the heap itself becomes the next checkpoint
			checkpoint++
			atomic.StoreUint64(c.region.Word(layout.CheckpointWord), checkpoint)
		} else if err != nil {
			return err
		}
		bookended, err := c.store.BookendHeap(checkpoint)
		if err != nil {
			return err
		}
		if err := system.SyncMapping(c.region.Bytes(layout.Span{Size: layout.Size(c.region.Extent())})); err != nil {
			return c.store.Distrust(err)
		}
		if err := c.store.Heap.Sync(); err != nil {
			return c.store.Distrust(err)
		}
		closed := func(state format.HeapState) func(*format.Superblock) {
			return func(b *format.Superblock) { b.State, b.Checkpoint, b.Bookended = state, checkpoint, bookended }
		}
		if ahead {
			if err := c.Fold(closed(format.HeapAhead)); err != nil {
				return err
			}
			if err := c.store.OverwriteImage(checkpoint); err != nil {
				return err
			}
		}
		if err := c.Fold(closed(format.HeapClean)); err != nil {
			return err
		}
		c.store.RemoveOpenedFile()
		_ = c.store.ShrinkJournal() // the store is closed either way, and the next Open tries again
		return nil
	})
}
