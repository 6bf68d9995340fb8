package pmem

import (
	"cmp"
	"context"
	"sync"

	"github.com/nvstore/nvstore/internal/folder"
	"github.com/nvstore/nvstore/pmem/internal/checkpoint"
	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/mapped"
	"github.com/nvstore/nvstore/pmem/internal/peers"
	"github.com/nvstore/nvstore/pmem/internal/store"
)

// Heap is one process's attachment to a store. It is safe for concurrent use.
//
// Process, Load, Extent, Slots, Holder, Take, TakeNew, Backed, Incarnation and
// Wake are, like a Memory, for callers that hold Close off. The rest may race it.
type Heap struct {
	region *mapped.Region
	guard  *peers.Guard
	peers  *peers.Registry
	step   func()
	// sync stands for Sync in an attachment from AttachLive.
	sync func()

	metaLock, checkpointLock *peers.Lock

	// Either store and checkpointer are set, or volatile is.
	store        *store.Store
	checkpointer *checkpoint.Checkpointer
	volatile     *volatile

	rollback Rollback
	origin   *origin // of a private copy

	waitsOnce sync.Once
	waits     *peers.Waits
}

// bind makes h one of the processes that share a region.
func (h *Heap) bind(region *mapped.Region, registry *peers.Registry) {
	h.region, h.peers = region, registry
	h.metaLock = peers.NewLock(MetaLock.String(), &region.Control.MetaLock, registry, h.guard)
	h.checkpointLock = peers.NewLock("checkpoint", &region.Control.CheckpointLock, registry, h.guard)
}

// Load reads a word for a caller that holds no slot. The word must never be freed.
func (h *Heap) Load(at Offset) uint64 { return h.region.Load(at) }

// Extent returns the end of the highest chunk that was ever backed.
func (h *Heap) Extent() Offset { return h.region.Extent() }

// Incarnation is random, and changes whenever the store goes back in time or is copied.
// Since a copy cannot always be told, it is drawn again whenever a store that nobody has open is opened.
func (h *Heap) Incarnation() uint64 { return h.Load(layout.IncarnationWord) }

// Epoch tells control files apart, so that a Process which was written down under
// one is not taken for its namesake under another. It changes on a reboot, a
// restore or a copy, and may change whenever nobody has the store open.
func (h *Heap) Epoch() uint64 { return h.region.Control.Epoch }

// Dir returns the absolute path at which the store was opened, or "" if the heap is not a store's own.
func (h *Heap) Dir() string {
	if h.store == nil {
		return ""
	}
	return h.store.Path
}

// Folder returns the store's directory, wherever it is now, or nil if the heap is not a store's own.
func (h *Heap) Folder() *folder.Folder {
	if h.store == nil {
		return nil
	}
	return h.store.Folder
}

// Present returns ErrNoStore once the store's files have been deleted or replaced. Sync and Close then fail too.
func (h *Heap) Present() error {
	if h.store == nil {
		return nil
	}
	return h.guard.Use(h.store.Present)
}

// Rollback reports whether opening went back to a checkpoint. For a heap from
// OpenPrivate it reports whether Open would.
func (h *Heap) Rollback() (Rollback, bool) { return h.rollback, h.rollback.Cause != 0 }

// Sync makes everything before the call survive power loss. Callers in all
// processes share one commit, which one of them runs.
func (h *Heap) Sync(ctx context.Context) error {
	return h.guard.Use(func() error {
		if h.store == nil {
			h.simulateSync()
			return nil
		}
		return h.checkpointer.Sync(ctx)
	})
}

// Close makes everything durable and detaches. No Memory may be in use. If it
// fails, or ctx ends while it waits for another process, it detaches all the
// same, as if this process had been killed. A second Close does nothing.
func (h *Heap) Close(ctx context.Context) (err error) {
	if !h.drain() {
		return nil
	}
	if h.store == nil {
		h.simulateSync()
		return h.volatile.detach(h)
	}
	defer func() { err = cmp.Or(err, h.store.Close()) }()
	return fault.Catch(func() error { return h.detach(ctx) })
}

// drain ends the calls in progress and refuses later ones. Only the first caller gets true.
func (h *Heap) drain() bool {
	h.Interrupt()
	return h.guard.Drain()
}
