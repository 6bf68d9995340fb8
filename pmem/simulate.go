package pmem

// This file is the surface that simulators and tests use, and nothing else does.

import (
	"context"
	"sync/atomic"

	"github.com/nvstore/nvstore/pmem/internal/cut"
	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/scratch"
)

// NewVolatile returns an empty heap of at most size bytes of data, in anonymous memory.
func NewVolatile(size Size) (*Heap, error) {
	v, err := newVolatile(scratch.New(Size(DataStart) + max(size, InitialData)))
	if err != nil {
		return nil, err
	}
	return v.open(), nil
}

// Attach returns another process's attachment to a volatile heap. Its clients
// call step before each access, and its Waits call step and return.
func (h *Heap) Attach(step func()) *Heap {
	other := h.volatile.attach(h.peers.Another())
	other.step = step
	return other
}

// AttachLive is Attach for a process whose goroutines run freely: its Waits do wait.
// Its Sync and Close call sync.
func (h *Heap) AttachLive(step, sync func()) *Heap {
	other := h.Attach(step)
	other.sync = sync
	return other
}

func (h *Heap) simulateSync() {
	if h.sync != nil {
		h.sync()
	}
}

// Writes returns a number that changes as a client takes a slot, leaves it, or begins or
// ends a write. Unlike Fingerprint, it costs the same however much the heap holds.
func (h *Heap) Writes() (sum uint64) {
	for slot := range h.Slots() {
		client := &h.region.Control.Slots[slot]
		at := Offset(atomic.LoadUint64(&client.At)) &^ Offset(CellSize-1)
		for _, word := range [...]uint64{uint64(h.Holder(slot)), atomic.LoadUint64(&client.Count), h.Load(at), h.Load(at.Plus(WordSize))} {
			sum = (sum ^ sum>>29 ^ word) * 0x9e37_79b9_7f4a_7c15
		}
	}
	return sum
}

// Kill makes an attachment to a volatile heap count as dead.
func (h *Heap) Kill() { h.peers.Kill() }

// Reset empties a volatile heap, in time proportional to what was written. Every
// Memory, and every attachment but the one from NewVolatile, must not be used again.
func (h *Heap) Reset() {
	h.volatile.reset()
	h.volatile.owner.peers.Reset()
}

// Fingerprint digests all that a crash would leave in a volatile heap, but for
// the dirty marks. A simulator uses it to tell which crash points differ.
func (h *Heap) Fingerprint() uint64 { return h.volatile.Fingerprint() }

func (h *Heap) yield() {
	if h.step != nil {
		h.step()
	}
}

// SimulateCheckpoint runs the real cut on a volatile heap, calling the attachment's
// step between its accesses, where it may be stalled or killed. It reports whether
// it committed, which it does unless a live attachment is inside another.
func (h *Heap) SimulateCheckpoint() bool {
	h.yield()
	if !h.checkpointLock.TryAcquire() {
		return false
	}
	c := cut.Cutter{Region: h.region, Guard: h.guard, Step: h.step}
	log := simulatedLog{heap: h, frame: make([]byte, format.FrameHeaderSize)}
	c.Begin(&log)
	err := c.Run(context.Background(), false)
	h.yield()
	if err == nil {
		err = log.commit()
	}
	if err != nil {
		panic(err) // anonymous memory has run out
	}
	c.Retire()
	h.yield()
	h.checkpointLock.Release()
	return true
}

// LastCheckpoint returns what a restore would make of the last simulated
// checkpoint, in the form that Cut does. Before the first, that is an empty heap.
func (h *Heap) LastCheckpoint() (*Heap, error) {
	image, err := h.simulatedImage()
	if err != nil {
		return nil, err
	}
	return image.Cut(context.Background())
}

// SimulatePowerCut takes a volatile heap back to its last simulated checkpoint, as a restore
// would. Every attachment but the one from NewVolatile must have been killed.
func (h *Heap) SimulatePowerCut() error {
	image, err := h.simulatedImage()
	if err != nil {
		return err
	}
	if err := h.volatile.Become(image.volatile.Heap); err != nil {
		return err
	}
	h.region.OrphanSlots()
	// It is new, since no process id recurs, and the same whenever the simulation is repeated.
	*h.region.Word(layout.IncarnationWord) = uint64(h.peers.Another().Self)
	return nil
}

func (h *Heap) simulatedImage() (_ *Heap, err error) {
	v := h.volatile
	if v.image == nil {
		v.image, err = NewVolatile(v.Size - Size(DataStart))
	}
	return v.image, err
}

type simulatedLog struct {
	heap  *Heap
	frame []byte
}

func (l *simulatedLog) Pause(bool) error { return nil }

func (l *simulatedLog) CopyLines(page Offset, lines uint64, contents []byte) error {
	l.heap.volatile.Touch(page, page)
	l.frame = format.AppendRecord(l.frame, page, lines, contents)
	return nil
}

func (l *simulatedLog) commit() error {
	image, err := l.heap.simulatedImage()
	if err != nil {
		return err
	}
	return format.EachRecord(l.frame, 0, image.volatile.Apply)
}
