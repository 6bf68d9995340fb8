package peers

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/nvstore/nvstore/pmem/internal/fault"
)

// Guard counts the calls that may be touching an attachment's mappings, so that Close can wait for them.
type Guard struct {
	users  atomic.Int64
	closed atomic.Bool
	// closing ends the waits of those calls. It is nil again once they have left, as Close itself must wait.
	closing chan struct{}
}

// NewGuard returns a guard that admits calls.
func NewGuard() *Guard { return &Guard{closing: make(chan struct{})} }

// Enter keeps the mappings in place until Leave, unless Drain has begun.
func (g *Guard) Enter() bool {
	g.users.Add(1)
	if g.closed.Load() {
		g.Leave()
		return false
	}
	return true
}

func (g *Guard) Leave() { g.users.Add(-1) }

// Use runs work with the mappings in place.
func (g *Guard) Use(work func() error) error {
	if !g.Enter() {
		return fault.ErrClosed
	}
	defer g.Leave()
	return fault.Catch(work)
}

// Cancelled returns the reason to give up long work, if there is one.
func (g *Guard) Cancelled(ctx context.Context) error {
	select {
	case <-g.closing:
		return fault.ErrClosed
	default:
		return ctx.Err()
	}
}

// Drain ends the calls in progress and refuses later ones. Only the first caller gets true.
func (g *Guard) Drain() bool {
	if g.closed.Swap(true) {
		return false
	}
	close(g.closing)
	for g.users.Load() != 0 {
		time.Sleep(50 * time.Microsecond)
	}
	g.closing = nil
	return true
}

// Closing is closed when the calls in progress should give up.
func (g *Guard) Closing() <-chan struct{} { return g.closing }

// Closed reports whether Drain has begun.
func (g *Guard) Closed() bool { return g.closed.Load() }
