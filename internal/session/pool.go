package session

import (
	"errors"
	"runtime"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// maxPooled leaves most slots to other processes.
const maxPooled = 512

// Run lends a client to a function that makes one or more Do calls: the named
// client if there is one, and otherwise one from the pool. Under AlwaysSync it
// returns once the function's answer is durable.
func (s *Store) Run(c *Client, use func(*op.Client) error) (err error) {
	if s.careful.Load() {
		return s.runCarefully(c, use, binding)
	}
	if c != nil {
		err = c.borrow()
	} else if c = s.tryPool(); c == nil {
		c, err = s.awaitPool()
	}
	if err != nil {
		return err
	}
	defer c.giveBack()
	return use(c.x)
}

// Look is Run for a function whose answer reaches no user, such as a waiter's
// test for work. Under AlwaysSync it syncs only if an operation took effect.
func (s *Store) Look(c *Client, use func(*op.Client) error) error {
	return s.runCarefully(c, use, func(error) bool { return false })
}

// commitsIn lends a client as Run does, and reports whether an operation took effect.
func (s *Store) commitsIn(c *Client, use func(*op.Client) error) (committed bool, err error) {
	if c != nil {
		err = c.borrow()
	} else if c = s.tryPool(); c == nil {
		c, err = s.awaitPool()
	}
	if err != nil {
		return false, err
	}
	defer c.giveBack()
	s.step()
	before := c.x.Commits()
	err = use(c.x)
	return c.x.Commits() != before, err
}

// tryPool starts from a client that depends on the goroutine, so that each tends to keep its own.
func (s *Store) tryPool() *Client {
	pool := *s.pool.Load()
	i := int(uint64(pmem.GoroutineHash()) * uint64(len(pool)) >> 32)
	for range pool {
		if pool[i].tryBorrow() {
			return pool[i]
		}
		if i++; i == len(pool) {
			i = 0
		}
	}
	return nil
}

// awaitPool grows the pool. Past a few clients for each processor, the busy ones
// are mostly descheduled goroutines, so it first lets them run.
func (s *Store) awaitPool() (*Client, error) {
	for tries := 0; s.closing.Err() == nil; tries++ {
		size := len(*s.pool.Load())
		if size < 2*runtime.GOMAXPROCS(0) || tries > 2*yieldsBeforeSleep && size < maxPooled {
			c, err := s.growPool(size)
			if c != nil || err != nil && size == 0 {
				return c, err
			}
		}
		giveWay(tries)
		if c := s.tryPool(); c != nil {
			return c, nil
		}
	}
	return nil, pmem.ErrClosed
}

// growPool returns a new, busy client, unless somebody else is adding or has added one.
func (s *Store) growPool(size int) (c *Client, err error) {
	if !s.growing.CompareAndSwap(false, true) {
		return nil, nil
	}
	defer s.growing.Store(false)
	if len(*s.pool.Load()) != size {
		return nil, nil
	}
	err = s.Hold(func() error {
		x, err := s.anonymous()
		if err != nil {
			return err
		}
		added := &Client{x: x, store: s}
		added.use = busy
		if err = s.adopt(added); err == nil {
			c = added
		}
		return err
	})
	return c, err
}

// anonymous takes a slot. If there is no room for a new one, dead processes may hold some.
func (s *Store) anonymous() (*op.Client, error) {
	x, err := Anonymous(s.heap, s.config.Kinds)
	if errors.Is(err, pmem.ErrFull) || errors.Is(err, pmem.ErrLimit) {
		s.config.Sweep(s)
		return Anonymous(s.heap, s.config.Kinds)
	}
	return x, err
}

// Visit lends a client of its own to a function that may run users' code for as
// long as they like, such as a walk. Close does not wait for it. The function calls
// Confirm before it passes on what it has read.
func (s *Store) Visit(use func(*op.Client) error) error {
	return s.Hold(func() (err error) {
		x, err := s.anonymous()
		if err != nil {
			return err
		}
		defer func() {
			if left := Leave(x); err == nil {
				err = left
			}
		}()
		return use(x)
	})
}
