package session

// Under AlwaysSync a caller may act on any answer, so a power cut must take none
// back. Syncing only after this process's own commits would not do: a producer
// that dies between its commit and its sync leaves a job for its retry to find as
// a duplicate, a bookmark to resume from, or a key that is present.

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// ErrNotDurable is returned by an operation that took effect, when the sync after it failed.
var ErrNotDurable = errors.New("operation took effect, but is not yet durable")

// noncommittal errors promise nothing of what the store holds. Waiters repeat a call on the first two.
var noncommittal = []error{op.ErrEmpty, pmem.ErrFull, pmem.ErrCorrupt, pmem.ErrClosed, context.Canceled, context.DeadlineExceeded}

// binding reports whether a call's answer may tell its caller that something is done, or already there.
func binding(answer error) bool {
	return answer == nil || !slices.ContainsFunc(noncommittal, func(kind error) bool { return errors.Is(answer, kind) })
}

func (s *Store) runCarefully(c *Client, use func(*op.Client) error, binds func(answer error) bool) error {
	if err := s.deleted(); err != nil {
		return err
	}
	committed, answer := s.commitsIn(c, use)
	switch {
	case !s.config.AlwaysSync:
	case committed:
		if err := s.sync(s.Patient()); err != nil {
			return errors.Join(answer, fmt.Errorf("%w: %w", ErrNotDurable, err))
		}
	case binds(answer):
		// The answer is withheld: the caller would take it for durable.
		if err := s.Confirm(); err != nil {
			return err
		}
	}
	return answer
}

// Confirm, under AlwaysSync, makes durable all that has been read so far. It
// writes nothing if that is durable already.
func (s *Store) Confirm() error {
	if err := s.deleted(); err != nil || !s.config.AlwaysSync {
		return err
	}
	if err := s.sync(s.Patient()); err != nil {
		return fmt.Errorf("making what was read durable: %w", err)
	}
	return nil
}

// Sync makes everything before the call survive power loss.
func (s *Store) Sync(ctx context.Context) error {
	if s.closing.Err() != nil {
		return pmem.ErrClosed
	}
	return s.sync(ctx)
}

// sync is the heap's Sync. If the checkpoint lacks room, it gives back the free chunks now,
// which makes the checkpoint smaller and the journal longer.
func (s *Store) sync(ctx context.Context) error {
	err := s.heap.Sync(ctx)
	// Another trimmer may hold the chunks, and be about to do the same.
	for attempt := 0; attempt < 4 && errors.Is(err, pmem.ErrFull); attempt++ {
		time.Sleep(time.Duration(attempt) * 10 * time.Millisecond)
		_ = s.Visit(func(x *op.Client) error { // the next Sync tells how it went
			s.trimNow(ctx, x)
			return nil
		})
		err = s.heap.Sync(ctx)
	}
	return err
}

// watchFiles makes every later call fail once the store has been deleted. Waiters
// find out at their next look, and a producer stops filling a store that nobody can open.
func (s *Store) watchFiles() (present bool) {
	err := s.heap.Present()
	if errors.Is(err, pmem.ErrNoStore) {
		s.deletion.Store(&err)
		s.careful.Store(true)
		s.config.Logger.Error("the store is gone", "error", err)
	}
	return err == nil
}

// deleted returns what watchFiles has found, until Close.
func (s *Store) deleted() error {
	if err := s.deletion.Load(); err != nil && s.closing.Err() == nil {
		return *err
	}
	return nil
}
