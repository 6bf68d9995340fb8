package pmem

import (
	"time"

	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/mapped"
	"github.com/nvstore/nvstore/pmem/internal/store"
)

// Stats describes a store. Those of a private copy describe the store as it was copied.
type Stats struct {
	Backed  Size // heap bytes that have disk blocks
	MaxSize Size // the cap on the data region, or 0
	MaxDisk Size // the cap on the directory, or 0
	// MaxMeta is the part of MaxDisk that is left to the caller's files in meta/.
	MaxMeta Size

	// The disk that each file takes.
	HeapDisk, ImageDisk, JournalDisk, ControlDisk Size

	Checkpoint uint64 // the last durable one
	// Lag is at least the age of the oldest write that is not durable, or 0 if all are.
	Lag time.Duration
	// Checkpointer is inside a checkpoint now, or 0.
	Checkpointer Process
	// LastError is why this process's last checkpoint failed, or nil.
	LastError error

	Processes []ProcessInfo // those attached
	// Unclosed, in a copy from OpenPrivate, says that the store is in use or was not
	// closed, so that its heap may be ahead of its last checkpoint.
	Unclosed bool
}

// Stats describes the store now. After Close it has only LastError.
func (h *Heap) Stats() (stats Stats) {
	if h.origin != nil {
		return h.origin.stats
	}
	err := h.guard.Use(func() error {
		stats = h.stats()
		return nil
	})
	if err != nil {
		return Stats{LastError: err}
	}
	return stats
}

func (h *Heap) stats() Stats {
	stats := heapStats(h.region)
	if h.store == nil {
		return stats
	}
	stats.measure(h.store)
	stats.Checkpoint = h.region.Control.Progress.Position().Checkpoint
	stats.Lag, stats.LastError = h.checkpointer.Lag(), h.checkpointer.LastError()
	if holder := h.checkpointLock.Holder(); h.peers.Alive(holder) {
		stats.Checkpointer = holder
	}
	stats.Processes = h.peers.Attached()
	return stats
}

// heapStats returns the part of Stats that the heap itself records.
func heapStats(r *mapped.Region) Stats {
	stats := Stats{Backed: r.BackedSize(), MaxSize: Size(r.Load(layout.MaxSizeWord)), MaxDisk: Size(r.Load(layout.MaxDiskWord))}
	if stats.MaxDisk != 0 {
		stats.MaxMeta = store.MetaShare(stats.MaxDisk)
	}
	return stats
}

func (stats *Stats) measure(s *store.Store) {
	_, stats.HeapDisk = s.Heap.Measure()
	_, stats.ImageDisk = s.Image.Measure()
	_, stats.JournalDisk = s.Journal.Measure()
	_, stats.ControlDisk = s.Control.Measure()
}
