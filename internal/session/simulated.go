package session

// This file is what package nvtest needs of a store, and nothing else does.

import (
	"sync/atomic"
	"time"
)

// Clock is a time that stands still until it is moved.
type Clock interface {
	Now() time.Time
	// Steady is the time since the clock was made.
	Steady() time.Duration
	// Boot changes at each power cut, and is never 0.
	Boot() uint64
	// Skip is told that nothing but time is awaited. It reports whether it has moved the clock on.
	Skip(time.Duration) bool
}

func (s *Store) step() {
	if s.config.Step != nil {
		s.config.Step()
	}
}

// Abandon is Close for a simulated process that has been killed. It writes nothing,
// and returns once no call is using a client, and none can.
func (s *Store) Abandon() {
	s.mutex.Lock()
	s.cancel()
	clients := s.clients()
	s.mutex.Unlock()
	s.heap.Interrupt()
	for _, c := range clients {
		if c.borrow() == nil {
			atomic.StoreUint32(&c.use, closed)
		}
	}
	for tries := 0; s.held(); tries++ {
		giveWay(tries)
	}
}

func (s *Store) held() bool {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	return s.holds > 1
}
