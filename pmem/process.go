package pmem

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/nvstore/nvstore/pmem/internal/peers"
)

// Process identifies one opening of a store. An id is never issued twice by one
// control file, and 0 is nobody.
type Process = peers.Process

// ProcessInfo describes one opening of a store: its Process, its Host, and its PID in its own namespace.
type ProcessInfo = peers.ProcessInfo

// Process returns this attachment's id.
func (h *Heap) Process() Process { return h.peers.Self }

// Alive reports whether the kernel still holds a process's lock. When it
// cannot tell, as after Close, it says yes: nobody is wrongly taken for dead.
func (h *Heap) Alive(p Process) bool {
	if !h.guard.Enter() {
		return true
	}
	defer h.guard.Leave()
	return h.peers.Alive(p)
}

// Describe names a process for a message. On a private copy it names those of the store that was copied.
func (h *Heap) Describe(p Process) string {
	if h.origin != nil {
		if info, ok := h.origin.processes[p]; ok {
			return info.String()
		}
	}
	if !h.guard.Enter() {
		return fmt.Sprintf("process #%d", p)
	}
	defer h.guard.Leave()
	return h.peers.Describe(p)
}

// LockName names a lock that the processes of a store share. None guards container data.
type LockName uint8

// MetaLock guards the metadata directory.
const MetaLock LockName = 0

func (n LockName) String() string {
	if n == MetaLock {
		return "metadata"
	}
	return "checkpoint"
}

// Lock excludes all other goroutines and processes until unlock is called or
// this process dies. If ctx ends first, the error names the holder.
func (h *Heap) Lock(ctx context.Context, name LockName) (unlock func(), err error) {
	if name != MetaLock {
		return nil, fmt.Errorf("there is no lock %d", name)
	}
	err = h.guard.Use(func() error { return h.metaLock.Acquire(ctx) })
	if err != nil {
		return nil, err
	}
	var unlocked atomic.Bool
	return func() {
		if !unlocked.Swap(true) && h.guard.Enter() {
			defer h.guard.Leave()
			h.metaLock.Release()
		}
	}, nil
}
