package pmem

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/nvstore/nvstore/pmem/internal/clone"
	"github.com/nvstore/nvstore/pmem/internal/peers"
	"github.com/nvstore/nvstore/pmem/internal/scratch"
	"github.com/nvstore/nvstore/pmem/internal/store"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// origin is what a private copy knows of the heap that it came from.
type origin struct {
	holders   []Process
	alive     map[Process]bool
	processes map[Process]ProcessInfo
	stats     Stats
}

// OriginalHolder returns the process that held a slot when this private copy
// was made, or 0, and whether it was alive. On any other heap it tells of now.
func (h *Heap) OriginalHolder(slot Slot) (holder Process, alive bool) {
	switch {
	case h.origin == nil:
		holder = h.Holder(slot)
		return holder, h.Alive(holder)
	case int(slot) < len(h.origin.holders):
		holder = h.origin.holders[slot]
		return holder, h.origin.alive[holder]
	default:
		return peers.Former, false
	}
}

func (h *Heap) originOf(holders []Process) *origin {
	o := &origin{holders: holders, alive: map[Process]bool{}, processes: map[Process]ProcessInfo{}, stats: h.stats()}
	for _, holder := range holders {
		if _, known := o.alive[holder]; !known {
			o.alive[holder] = h.peers.Alive(holder)
			if info, ok := h.peers.Info(holder); ok {
				o.processes[holder] = info
			}
		}
	}
	for _, info := range o.stats.Processes {
		o.processes[info.Process] = info
	}
	return o
}

// Cut returns a private copy of one instant of the heap. It can be written, is
// never durable, and must be closed. It has no hazard pointers, and a dead
// process holds every used slot. A large copy lives in an unlinked temporary file.
func (h *Heap) Cut(ctx context.Context) (*Heap, error) { return h.cut(ctx, "") }

func (h *Heap) cut(ctx context.Context, spillTo string) (*Heap, error) {
	var private *volatile
	var from *origin
	err := h.guard.Use(func() (err error) {
		if h.store == nil && h.region.Size <= Size(DataStart)+scratch.SpillAbove {
			private, err = h.volatile.spare()
		} else {
			private, err = newVolatile(scratch.ForCopy(h.Extent(), h.region.BackedSize(), spillTo, filepath.Dir(h.Dir())))
		}
		if err != nil {
			return err
		}
		if h.store == nil {
			return h.copier(private.Heap, &from).Scratch(ctx, h.volatile.Heap)
		}
		return h.copier(private.Heap, &from).Live(ctx)
	})
	return finishPrivate(private, from, err)
}

// copier returns what copies h into a scratch heap, and notes the copy's origin.
func (h *Heap) copier(to *scratch.Heap, noted **origin) clone.Copier {
	return clone.Copier{
		From: h.region, To: to, Guard: h.guard, Lock: h.checkpointLock,
		Copied: func(holders []Process) { *noted = h.originOf(holders) },
	}
}

// finishPrivate opens a copy, unless making it failed. It may then be nil.
func finishPrivate(private *volatile, from *origin, err error) (*Heap, error) {
	if err != nil {
		if private != nil {
			err = errors.Join(err, private.close())
		}
		return nil, err
	}
	private.OrphanSlots()
	private.Control.Epoch = system.RandomID()
	h := private.open()
	h.origin = from
	return h, nil
}

// Snapshot writes one instant of the heap as a new store, with a new
// incarnation. dest must be absent or empty. An unfinished snapshot is no store.
func (h *Heap) Snapshot(ctx context.Context, dest string) (err error) {
	config := store.Config{MayCreate: true}
	if h.store != nil {
		config.Access, config.Machine = h.store.Folder.Access, h.store.Machine
	}
	if h.guard.Closed() {
		return ErrClosed
	}
	s, err := store.OpenDirectory(dest, config)
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, s.Close()) }()
	if err := s.LockOpen(ctx); err != nil {
		return err
	}
	if vacant, err := s.Vacant(); !vacant {
		return cmp.Or(err, fmt.Errorf("%w: %s is not empty; choose a new directory for the snapshot", fs.ErrExist, s.Path))
	}
	private, err := h.cut(ctx, filepath.Dir(s.Path))
	if err != nil {
		return err
	}
	if err := cmp.Or(s.Create(ctx, private.volatile.Heap), private.Close(ctx)); err != nil {
		return err
	}
	return s.Directory.Sync()
}
