package checkpoint

import (
	"cmp"
	"context"
	"errors"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/nvstore/nvstore/pmem/internal/cut"
	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/layout"
)

// group is this process's share of group commit.
type group struct {
	// inside counts the goroutines in Sync, and arrivals those that came since the last commit began.
	inside, arrivals atomic.Int64

	// The rest belongs to the holder of the checkpoint lock.
	expected   int64
	lastCommit time.Duration
}

// Sync makes durable all that came before the call. Callers in all processes share one commit, which one of them runs.
func (c *Checkpointer) Sync(ctx context.Context) error {
	// A checkpointer lets go of its marks only after its commit, so this needs no lock.
	if cut.AllDurable(c.region) {
		return cmp.Or(c.region.Outgrown(), c.store.Present())
	}
	g, progress := &c.group, &c.region.Control.Progress
	wanted := atomic.LoadUint64(&progress.Started) + 1
	g.arrivals.Add(1)
	g.inside.Add(1)
	defer g.inside.Add(-1)
	held, err := c.lock.AcquireUnless(ctx, func() bool { return atomic.LoadUint64(&progress.Finished) >= wanted })
	if !held {
		return err
	}
	defer c.lock.Release()
	g.gather()
	began := time.Now()
	err = c.commit(ctx)
	g.expected, g.lastCommit = c.Syncing(), time.Since(began)
	return err
}

// gather gives the goroutines that the last commit released time to come back.
// Without it they split into two groups that take turns, at half the rate.
func (g *group) gather() {
	if g.arrivals.Load() < g.expected {
		patience := min(g.lastCommit/2, time.Millisecond)
		for start := time.Now(); g.arrivals.Load() < g.expected && time.Since(start) < patience; {
			runtime.Gosched()
		}
	}
	g.arrivals.Store(0)
}

// noteFailure keeps the outcome of the last checkpoint for LastError, and logs the first of a series of failures.
func (c *Checkpointer) noteFailure(err error) {
	switch {
	case err == nil:
		c.failure.Store(nil)
	case !errors.Is(err, fault.ErrClosed) && !errors.Is(err, context.Canceled) && !errors.Is(err, context.DeadlineExceeded):
		failure := err
		if c.failure.Swap(&failure) == nil {
			c.logger.Error("checkpoint failed", "store", c.store.Path, "error", err)
		}
	}
}

// restAfter is how long a store is quiet before its journal shrinks.
const restAfter = time.Second

// Every takes checkpoints until the guard drains. The caller has entered it on its behalf.
func (c *Checkpointer) Every(interval time.Duration) {
	defer c.guard.Leave()
	timer := time.NewTimer(interval)
	defer timer.Stop()
	c.pacer.background.Store(true)
	for {
		hurried := false
		select {
		case <-c.guard.Closing():
			return
		case <-c.pacer.hurry:
			hurried = layout.Size(atomic.LoadUint64(&c.region.Control.Backlog)) >= c.allowance()/4
		case <-timer.C:
		}
		next := interval
		err := fault.Catch(func() error {
			c.store.NoteClockOrigin()
			began := time.Now()
			age := began.Sub(time.Unix(0, int64(atomic.LoadUint64(&c.region.Control.Progress.CutAt))))
			switch {
			case !hurried && age >= 0 && age < interval-interval/8: // somebody else's commit will do
				next -= age
				return nil
			case cut.AllDurable(c.region):
				c.idleAt.Store(began.UnixNano())
				if age >= 0 && age < restAfter {
					return nil
				}
				return c.rest()
			}
			err := c.Sync(context.Background())
			next = max(interval-time.Since(began), interval/8)
			return err
		})
		if err != nil {
			c.noteFailure(err)
		}
		timer.Reset(next)
	}
}

// Syncing returns how many of this process's goroutines are in Sync.
func (c *Checkpointer) Syncing() int64 { return c.group.inside.Load() }

// IdleAt returns when Every last found everything durable, in Unix nanoseconds.
func (c *Checkpointer) IdleAt() int64 { return c.idleAt.Load() }

// Lag is at least the age of the oldest write that is not durable, or 0 if all are.
func (c *Checkpointer) Lag() time.Duration {
	if cut.AllDurable(c.region) {
		return 0
	}
	since := max(int64(atomic.LoadUint64(&c.region.Control.Progress.CutAt)), c.IdleAt())
	return max(time.Since(time.Unix(0, since)), 1)
}

// LastError returns why this process's last checkpoint failed, or nil.
func (c *Checkpointer) LastError() error {
	if failure := c.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}
