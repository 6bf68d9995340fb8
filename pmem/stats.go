package pmem

import (
	"sync/atomic"
	"time"
)

// Stats describes a store. Those of a private copy describe the store as it was copied.
type Stats struct {
	Backed  Size // heap bytes that have disk blocks
	MaxSize Size // the cap on the data region, or 0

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
	err := h.use(func() error {
		stats = h.stats()
		return nil
	})
	if err != nil {
		return Stats{LastError: err}
	}
	return stats
}

func (h *Heap) stats() Stats {
	stats := Stats{Backed: h.backedSize(), MaxSize: Size(h.Load(maxSizeWord))}
	s, progress := h.store, &h.control.progress
	if s == nil {
		return stats
	}
	s.measureInto(&stats)
	stats.Checkpoint = progress.position().checkpoint
	if !h.allDurable() {
		since := max(int64(atomic.LoadUint64(&progress.cutAt)), s.idleAt.Load())
		stats.Lag = max(time.Since(time.Unix(0, since)), 1)
	}
	if holder := Process(atomic.LoadUint64(&h.control.locks[checkpointLock].holder)); h.alive(holder) {
		stats.Checkpointer = holder
	}
	if failure := s.failure.Load(); failure != nil {
		stats.LastError = *failure
	}
	for index := range h.control.processes {
		p := Process(atomic.LoadUint64(&h.control.processes[index].process))
		if info, ok := h.processInfo(p); ok && h.alive(p) {
			stats.Processes = append(stats.Processes, info)
		}
	}
	return stats
}

func (s *store) measureInto(stats *Stats) {
	_, stats.HeapDisk = s.heap.measure()
	_, stats.ImageDisk = s.image.measure()
	_, stats.JournalDisk = s.journal.measure()
	_, stats.ControlDisk = s.control.measure()
}
