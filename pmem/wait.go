package pmem

import (
	"context"
	"time"

	"github.com/nvstore/nvstore/pmem/internal/peers"
)

// Channel names something to wait for. Different channels may share a wake word.
type Channel uint64

// index spreads channels that are aligned offsets or small numbers over the wake words.
func (c Channel) index() uint8 { return uint8(c * 0x9e37_79b9_7f4a_7c15 >> 56) }

// Ticket is a wake word's state when the caller began to watch it.
type Ticket struct {
	channel Channel
	seen    uint32
}

// Watch asks for a wake-up. Call it, test the condition again, then Wait.
func (h *Heap) Watch(c Channel) Ticket {
	if !h.guard.Enter() {
		return Ticket{channel: c}
	}
	defer h.guard.Leave()
	return Ticket{channel: c, seen: h.region.Control.Wakes.Words[c.index()].Watch()}
}

func (h *Heap) waiting() *peers.Waits {
	h.waitsOnce.Do(func() { h.waits = peers.NewWaits(h.guard, &h.region.Control.Wakes, h.Process()) })
	return h.waits
}

// Wait returns nil after a Wake that follows the ticket, after timeout, or for no
// reason. It returns ErrClosed after Interrupt or Close, and the error of an
// ended ctx. A waker can be killed before it wakes, so keep timeout finite.
func (h *Heap) Wait(ctx context.Context, ticket Ticket, timeout time.Duration) error {
	if h.yield(); h.step != nil && h.sync == nil {
		timeout = 0
	}
	if !h.guard.Enter() {
		return ErrClosed
	}
	defer h.guard.Leave()
	waits := h.waiting()
	if timeout > 0 {
		waits.Wait(ctx, ticket.channel.index(), ticket.seen, timeout)
	}
	if waits.Interrupted() {
		return ErrClosed
	}
	return ctx.Err()
}

// Wake wakes the watchers of a channel. It is one load if there are none. The
// write that they wait for must have been a word operation, or followed by a Fence.
func (h *Heap) Wake(c Channel) { h.region.Control.Wakes.Wake(c.index()) }

// WakeAll wakes every watcher, also those whose waker was killed half way.
func (h *Heap) WakeAll() {
	if !h.guard.Enter() {
		return
	}
	defer h.guard.Leave()
	h.region.Control.Wakes.WakeAll()
}

// Interrupt ends this attachment's present and future Waits with ErrClosed.
func (h *Heap) Interrupt() {
	if h.region == nil || !h.guard.Enter() { // an Open that failed may have mapped nothing
		return
	}
	defer h.guard.Leave()
	h.waiting().Interrupt()
}
