package sqs

import (
	"sync"
	"time"
)

// A sync costs more than a request does, so a busy handler waits a little for more requests to share it.
const (
	// busyGroup is the size from which that is worth the delay.
	busyGroup = 4
	// largestAwaited leaves other requests to run during the sync.
	largestAwaited = 32
	groupPatience  = time.Millisecond
)

// committer has one request sync for a group. The store would group them too, but it spins while it
// gathers, which suits goroutines that come back in microseconds and not clients across a network.
type committer struct {
	sync func() error
	// turn is held by the leader of the group that is gathering or syncing.
	turn sync.Mutex

	mutex sync.Mutex
	open  *commitGroup // whose sync has not begun
	// expected is how many requests the last sync served or kept waiting.
	expected int
}

type commitGroup struct {
	size, awaited  int
	gathered, done chan struct{}
	err            error
}

// commit returns the outcome of a sync that began after the call did.
func (c *committer) commit() error {
	c.mutex.Lock()
	leads := c.open == nil
	if leads {
		c.open = &commitGroup{gathered: make(chan struct{}), done: make(chan struct{})}
	}
	g := c.open
	if g.size++; g.size == g.awaited {
		close(g.gathered)
	}
	c.mutex.Unlock()
	if leads {
		c.lead(g)
	}
	<-g.done
	return g.err
}

func (c *committer) lead(g *commitGroup) {
	c.turn.Lock()
	defer c.turn.Unlock()
	c.mutex.Lock()
	if g.awaited = min(c.expected, largestAwaited); g.awaited >= busyGroup && g.size < g.awaited {
		c.mutex.Unlock()
		select {
		case <-g.gathered:
		case <-time.After(groupPatience):
		}
		c.mutex.Lock()
	}
	c.open = nil
	c.mutex.Unlock()

	g.err = c.sync()

	c.mutex.Lock()
	if c.expected = g.size; c.open != nil {
		c.expected += c.open.size
	}
	c.mutex.Unlock()
	close(g.done)
}
