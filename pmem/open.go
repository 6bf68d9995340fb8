package pmem

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math"
	"os"
	"sync/atomic"

	"github.com/edsrzf/mmap-go"

	"github.com/nvstore/nvstore/internal/folder"
	"github.com/nvstore/nvstore/pmem/internal/checkpoint"
	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/peers"
	"github.com/nvstore/nvstore/pmem/internal/store"
)

// Open attaches to the store in a directory. The first process to attach
// restores the last checkpoint if the heap file cannot be trusted, and
// upgrades a store of an older format.
func Open(ctx context.Context, dir string, options Options) (attached *Heap, err error) {
	if options.MaxDisk != 0 && options.MaxDisk < store.LeastMaxDisk {
		return nil, fmt.Errorf("%w: a store needs at least %d MiB", ErrSmallCap, store.LeastMaxDisk>>20)
	}
	h, err := openDirectory(dir, options)
	if err != nil {
		return nil, err
	}
	defer func() {
		if attached == nil { // also if Settle panics
			h.drain()
			err = cmp.Or(err, h.store.Close())
		}
	}()
	if err := fault.Catch(func() error { return h.attach(ctx, options) }); err != nil {
		return nil, err
	}
	if interval := cmp.Or(options.CheckpointInterval, defaultCheckpointInterval); interval > 0 && h.guard.Enter() {
		go h.checkpointer.Every(interval)
	}
	return h, nil
}

// openDirectory returns a Heap that has a store's directory and nothing else yet.
func openDirectory(dir string, options Options) (*Heap, error) {
	s, err := store.OpenDirectory(dir, store.Config{MayCreate: options.Create, Access: folder.Access{Mode: options.Mode}, Machine: options.machine, LeastBound: options.leastBound})
	if err != nil {
		return nil, err
	}
	return &Heap{store: s, guard: peers.NewGuard()}, nil
}

// Find returns nil if a directory holds a store, sound or not.
func Find(ctx context.Context, dir string) error {
	s, err := store.OpenDirectory(dir, store.Config{})
	if err != nil {
		return err
	}
	return cmp.Or(s.Find(ctx, os.O_RDONLY), s.Close())
}

// bindStore is bind for a store that has just been mapped.
func (h *Heap) bindStore(logger *slog.Logger) {
	s, control := h.store, h.store.Region.Control
	h.bind(s.Region, peers.NewRegistry(&control.LastProcess, &control.Processes, &s.Liveness))
	s.Peers = h.peers
	h.checkpointer = checkpoint.New(s, h.checkpointLock, h.guard, logger)
}

func (h *Heap) attach(ctx context.Context, options Options) error {
	s, logger := h.store, cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	if err := s.Find(ctx, os.O_RDWR); err != nil {
		return err
	}
	found, err := s.Assess(options.FromCheckpoint)
	if err != nil {
		return err
	}
	if !found.KeepControl {
		err = s.Renew(ctx, found)
	} else {
		err = s.Map(found.Header.Extent, mmap.RDWR, mmap.RDWR)
	}
	if err == nil && !found.Live {
		if err = s.Upgrade(); err == nil {
			err = s.Begin()
		}
	}
	if err != nil {
		return err
	}
	h.bindStore(logger)
	h.region.Control.Opener = peers.RecordOfSelf()
	defer func() {
		h.region.Control.Opener = peers.Record{}
		s.UnlockOpen()
	}()
	if err := h.peers.Register(); err != nil {
		return err
	}
	if err := s.Journal.UsePersistentMemory(Size(format.JournalFor(h.region.Size))+1<<25, options.forceDAX); err != nil {
		return err
	}
	if err := h.admit(options.Structure, !found.Live); err != nil {
		return err
	}
	if err := h.setCaps(options); err != nil {
		return err
	}
	if h.region.Control.Unsettled != 0 && !found.Live {
		if err := h.recoverSlots(options.Settle, logger); err != nil {
			return err
		}
	}
	return s.CountAsAttached()
}

// setCaps stores the caps that options give.
func (h *Heap) setCaps(options Options) error {
	stored := func(limit Size) Size {
		if limit >= math.MaxInt64 {
			return 0
		}
		return limit
	}
	if options.MaxDisk != 0 {
		if err := h.store.SetMaxDisk(stored(options.MaxDisk)); err != nil {
			return err
		}
	}
	if limit := uint64(stored(options.MaxSize)); options.MaxSize != 0 && limit != h.Load(layout.MaxSizeWord) {
		atomic.StoreUint64(h.region.Word(layout.MaxSizeWord), limit)
		h.region.MarkLines(0, layout.LineOf(layout.MaxSizeWord))
	}
	return nil
}

// recoverSlots hands every slot to a process that is never alive, and has the layer above recover them.
func (h *Heap) recoverSlots(settle func(*Heap) error, logger *slog.Logger) error {
	h.rollback = Rollback{Checkpoint: h.region.Control.RollbackTo, Cause: RollbackCause(h.region.Control.RollbackCause)}
	if h.rollback.Cause != 0 {
		logger.Warn("restored the last checkpoint", "store", h.store.Path, "checkpoint", h.rollback.Checkpoint, "cause", h.rollback.Cause.String())
	}
	h.region.OrphanSlots()
	if settle != nil {
		if err := settle(h); err != nil {
			return err
		}
	}
	atomic.StoreUint64(&h.region.Control.Unsettled, 0)
	return nil
}

// detach makes everything durable. The last process also marks the heap clean.
func (h *Heap) detach(ctx context.Context) error {
	s := h.store
	unsynced := h.checkpointer.Sync(ctx)
	if unsynced != nil && !checkpoint.LacksRoom(unsynced) {
		return unsynced
	}
	if err := s.LockOpen(ctx); err != nil {
		return err
	}
	h.region.Control.Opener = peers.RecordOfSelf()
	defer func() { h.region.Control.Opener = peers.Record{} }()
	if others, err := s.OthersAttached(); others || err != nil {
		return cmp.Or(err, unsynced)
	}
	return h.checkpointer.MarkClean(ctx)
}
