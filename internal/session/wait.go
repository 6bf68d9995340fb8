package session

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// recheckInterval bounds a wait whose waker stalled between its commit and its wake-up.
const recheckInterval = 500 * time.Millisecond

// Await calls try until it reports that it is done, sleeping on a channel in
// between. So that an idle store stays unwritten, try should read before it writes.
func (s *Store) Await(ctx context.Context, channel pmem.Channel, try func() (done bool)) error {
	for ctx.Err() == nil {
		if try() {
			return nil
		}
		ticket := s.heap.Watch(channel)
		if try() {
			return nil
		}
		if err := s.heap.Wait(ctx, ticket, recheckInterval); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// Absent reports whether an error says that a source had nothing to take.
func Absent(err error) bool { return errors.Is(err, op.ErrEmpty) || errors.Is(err, op.ErrNotFound) }

// AwaitSource runs a removal from an end, waiting while there is nothing to take.
func (s *Store) AwaitSource(ctx context.Context, from op.End, remove func() error) error {
	var err error
	first := true
	waited := s.Await(ctx, from.Channel(), func() bool {
		if !first && Absent(s.Look(nil, func(x *op.Client) error { return x.Probe(from) })) {
			return false
		}
		first, err = false, remove()
		return !Absent(err)
	})
	if waited != nil {
		return waited
	}
	return err
}

// Walk returns an iterator over what scan yields, each converted by copyOut. An
// error is yielded last.
func Walk[T any](s *Store, c *op.Container, scan op.ScanFunc, copyOut func(*op.Element) (T, error)) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		stopped := false
		err := s.Visit(func(x *op.Client) error {
			return x.Do(func() (err error) {
				if err = x.Enter(c); err != nil {
					return err
				}
				scan(x, c, func(e *op.Element) bool {
					var item T
					if item, err = copyOut(e); err == nil {
						err = s.Confirm()
					}
					if err == nil {
						stopped = !yield(item, nil)
					}
					if err == nil && s.closing.Err() != nil {
						err = pmem.ErrClosed
					}
					return err == nil && !stopped
				})
				return err
			})
		})
		if err == nil && !stopped {
			err = s.Confirm() // of what was not there
		}
		if err != nil && !stopped {
			var none T
			yield(none, err)
		}
	}
}
