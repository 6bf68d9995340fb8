package session

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// Client is a slot that this process holds, with the flag that lends it to one goroutine at a time.
type Client struct {
	use   uint32
	x     *op.Client
	store *Store
	name  string
	// tidiedAt is the sequence that the janitor last saw.
	tidiedAt uint64
	_        [16]byte // so that two clients' flags do not share a line
}

// The values of Client.use.
const (
	idle uint32 = iota
	busy
	closed
)

// Name returns the client's name.
func (c *Client) Name() string { return c.name }

// Store returns the client's store.
func (c *Client) Store() *Store { return c.store }

func (c *Client) tryBorrow() bool {
	return atomic.LoadUint32(&c.use) == idle && atomic.CompareAndSwapUint32(&c.use, idle, busy)
}

// borrow waits for the janitor, or for another goroutine, to be done with the client.
func (c *Client) borrow() error {
	for tries := 0; !c.tryBorrow(); tries++ {
		if atomic.LoadUint32(&c.use) == closed {
			return pmem.ErrClosed
		}
		giveWay(tries)
	}
	return nil
}

const yieldsBeforeSleep = 20

func giveWay(tries int) {
	if tries < yieldsBeforeSleep {
		runtime.Gosched()
	} else {
		time.Sleep(100 * time.Microsecond)
	}
}

// Close gives the slot up. A second Close does nothing.
func (c *Client) Close() error {
	if c.borrow() != nil {
		return nil
	}
	defer func() {
		atomic.StoreUint32(&c.use, closed)
		c.store.mutex.Lock()
		delete(c.store.named, c)
		c.store.mutex.Unlock()
	}()
	c.store.step()
	return Leave(c.x)
}

// Client opens a named client. With create, the name may be new.
func (s *Store) Client(name string, create bool) (c *Client, err error) {
	if err := cmp.Or(backup.CheckName(name), s.deleted()); err != nil {
		return nil, err
	}
	err = s.Hold(func() error {
		x, err := s.takeName(name, create)
		if err != nil {
			return fmt.Errorf("client %q: %w", name, err)
		}
		c = &Client{x: x, store: s, name: name}
		return s.adopt(c)
	})
	if err != nil {
		return nil, err
	}
	return c, nil
}

func (s *Store) takeName(name string, create bool) (*op.Client, error) {
	for deadline := time.Now().Add(s.config.Timeout); ; {
		s.config.Sweep(s)
		x, holder, err := Named(s.heap, s.config.Kinds, name, create)
		if errors.Is(err, ErrInUse) || errors.Is(err, ErrRecovering) && time.Now().After(deadline) {
			return nil, fmt.Errorf("%w by %s", err, s.heap.Describe(holder))
		}
		if !errors.Is(err, ErrRecovering) {
			return x, err
		}
		time.Sleep(rand.N(time.Millisecond))
	}
}

// adopt lists a new client for Close, unless Close has begun.
func (s *Store) adopt(c *Client) error {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	switch {
	case s.closing.Err() != nil:
		return errors.Join(pmem.ErrClosed, Leave(c.x))
	case c.name != "":
		s.named[c] = struct{}{}
	default:
		grown := append(append([]*Client(nil), *s.pool.Load()...), c)
		s.pool.Store(&grown)
	}
	return nil
}

// Forget removes a named client and its outcome.
func (s *Store) Forget(name string) error {
	c, err := s.Client(name, false)
	if errors.Is(err, op.ErrNotFound) {
		return cmp.Or(s.Confirm(), err)
	}
	if err != nil {
		return err
	}
	err = s.Run(c, func(x *op.Client) error {
		return x.Do(func() error {
			x.Record.Forget()
			return nil
		})
	})
	return errors.Join(err, c.Close())
}
