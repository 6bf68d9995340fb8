package queue

import (
	"fmt"
	"time"

	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
)

// Unlimited is the Capacity, MaxAttempts, MaxRetained or GroupLimit, or a Rate's Count, that sets no limit.
const Unlimited = jobs.Unlimited

// None is the MaxAge or Retention that turns it off.
const None time.Duration = jobs.Unlimited

// Options are a queue's settings. They are stored with it, so all processes agree. A
// zero field means the stored value, or for a new queue the default.
type Options struct {
	// Capacity is the most jobs that can be unfinished: blocked, delayed, ready or running.
	// The default is Unlimited.
	Capacity int
	// MaxAttempts is the number of deliveries after which a job that fails is dead. The default is 10.
	MaxAttempts int
	// Lease is how long a live worker can hold a job without extending it. The default is 30 s.
	Lease time.Duration
	// Backoff is the wait after a first failure. It doubles with each further one, up
	// to MaxBackoff, and jitter takes up to half off. The defaults are 1 s and 1 h.
	Backoff, MaxBackoff time.Duration
	// KeyWindow is how long a Key stays taken, from its enqueue. The default is 1 h.
	KeyWindow time.Duration

	// WhenFull is what an enqueue does at the Capacity. The default is WaitForRoom.
	WhenFull WhenFull
	// MaxAge is how long after its enqueue a job that is not running expires. The default is None.
	MaxAge time.Duration
	// Retention is how long a completed or cancelled job is kept, and MaxRetained how many
	// are. The defaults are None and Unlimited.
	Retention   time.Duration
	MaxRetained int
	// GroupLimit is the most jobs of one Group that run at once. The default is 1, at
	// which they also run strictly in order.
	GroupLimit int
	// Rate limits the deliveries of the whole queue, and GroupRate those of each group,
	// over all processes. By default neither is limited.
	Rate, GroupRate Rate
}

// WhenFull is what an enqueue does when its queue is at its Capacity.
type WhenFull uint8

// The choices.
const (
	// WaitForRoom waits, or under NoWait fails with ErrFull.
	WaitForRoom = WhenFull(jobs.WaitForRoom)
	// DropOldest adds the job, and cancels the oldest that is not running.
	DropOldest = WhenFull(jobs.DropOldest)
)

// Rate is Count deliveries for each period, evenly spaced, of which up to Burst can be
// saved up. Per is by default a second, and Burst is Count.
type Rate struct {
	Count int
	Per   time.Duration
	Burst int
}

func (o *Options) settings() jobs.Settings {
	return jobs.Settings{
		Capacity: o.Capacity, MaxAttempts: o.MaxAttempts, Lease: o.Lease, Backoff: o.Backoff, MaxBackoff: o.MaxBackoff,
		KeyWindow: o.KeyWindow, WhenFull: jobs.WhenFull(o.WhenFull), MaxAge: o.MaxAge, Retention: o.Retention,
		MaxRetained: o.MaxRetained, GroupLimit: o.GroupLimit, Rate: jobs.Rate(o.Rate), GroupRate: jobs.Rate(o.GroupRate),
	}
}

// Options returns the queue's settings. Capacity to KeyWindow are never zero; the others are at their defaults.
func (q *Queue) Options() Options {
	_ = q.store.Look(nil, q.jobs.Refresh) // a queue that has been closed or dropped has its last
	s := q.jobs.Settings()
	return Options{
		Capacity: s.Capacity, MaxAttempts: s.MaxAttempts, Lease: s.Lease, Backoff: s.Backoff, MaxBackoff: s.MaxBackoff,
		KeyWindow: s.KeyWindow, WhenFull: WhenFull(s.WhenFull), MaxAge: s.MaxAge, Retention: s.Retention,
		MaxRetained: s.MaxRetained, GroupLimit: s.GroupLimit, Rate: Rate(s.Rate), GroupRate: Rate(s.GroupRate),
	}
}

// Configure changes the options that are set, and keeps the rest. Every process obeys
// from its next call. Leases, backoffs and key windows that have begun keep their ends.
func (q *Queue) Configure(options Options) error {
	if err := q.run(func(x *op.Client) error { return q.jobs.Configure(x, options.settings()) }); err != nil {
		return fmt.Errorf("queue %q: %w", q.Name(), err)
	}
	return nil
}
