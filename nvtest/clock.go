package nvtest

import (
	"sync"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
)

// Clock is the time in a test's store: that of delays, backoffs, leases, expiry, keys, rates and
// schedules. It stands still until it is moved. Contexts, and so a handler's Timeout and
// a pool's Grace, go by the real time. It is safe for concurrent use.
type Clock struct {
	heap  *pmem.Heap
	start time.Time
	// skips says that the clock moves by itself when receivers wait for nothing else.
	skips bool

	mutex     sync.Mutex
	elapsed   time.Duration
	powerCuts uint64
}

func newClock(heap *pmem.Heap, start time.Time) *Clock {
	if start.IsZero() {
		start = time.Now()
	}
	return &Clock{heap: heap, start: start.Round(0)}
}

// ClockOf returns the clock of a store that this package has opened. It panics on any other.
func ClockOf(st *nvstore.Store) *Clock {
	clock, ours := (*session.Store)(st).Config().Clock.(storeClock)
	if !ours {
		panic("nvtest: the store goes by the real time, since it is not from this package")
	}
	return clock.Clock
}

// Now returns the time.
func (c *Clock) Now() time.Time { return c.start.Add(storeClock{c}.Steady()) }

// Advance moves the time on, at a stroke, and wakes the calls and pools that wait. A job that
// is running loses its lease if that is passed, as when its process is stopped for so long.
func (c *Clock) Advance(by time.Duration) {
	if by < 0 {
		panic("nvtest: a clock cannot go back")
	}
	c.mutex.Lock()
	c.elapsed += by
	c.mutex.Unlock()
	c.heap.WakeAll()
}

func (c *Clock) reboot() {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.powerCuts++
}

// storeClock is a Clock as a session.Clock, whose methods users do not need.
type storeClock struct{ *Clock }

func (c storeClock) Steady() time.Duration {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	return c.elapsed
}

func (c storeClock) Boot() uint64 {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	return 1 + c.powerCuts
}

func (c storeClock) Skip(sleep time.Duration) bool {
	if c.skips {
		c.Advance(sleep)
	}
	return c.skips
}
