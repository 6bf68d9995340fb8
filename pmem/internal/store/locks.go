package store

// A store uses the kernel locks of three whole files. The directory's is the open lock, the
// heap's is shared by all who are attached, and the image's by readers that ask folds to wait.

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"time"

	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/mapped"
	"github.com/nvstore/nvstore/pmem/internal/peers"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// LockOpen takes the open lock, which orders creating, restoring, attaching and detaching.
func (s *Store) LockOpen(ctx context.Context) error {
	wait := peers.PatienceOf(ctx)
	for pause := 50 * time.Microsecond; ; pause = min(2*pause, peers.Poll) {
		if locked, err := s.Directory.TryLock(system.Exclusive); locked || err != nil {
			return err
		}
		if err := cmp.Or(ctx.Err(), wait.Err()); err != nil {
			return fmt.Errorf("waiting for %s to finish opening, closing or copying %s: %w", s.opener(), s.Path, err)
		}
		time.Sleep(pause)
	}
}

// UnlockOpen gives the open lock up.
func (s *Store) UnlockOpen() { s.Directory.Unlock() }

// opener names the holder of the open lock.
func (s *Store) opener() string {
	if control, err := s.openFile(format.ControlName, os.O_RDONLY); control != nil && err == nil {
		summary, err := mapped.ReadSummary(control)
		if info := summary.Opener.Info(); cmp.Or(err, control.Close()) == nil && info.PID != 0 {
			return info.String()
		}
	}
	if pid := s.Directory.LockHolder(); pid != 0 {
		return fmt.Sprintf("pid %d", pid)
	}
	return "another process"
}

// OthersAttached reports whether any other opening holds the heap's lock. It
// gives up this one's share. The caller holds the open lock.
func (s *Store) OthersAttached() (bool, error) {
	if s.Heap == nil {
		return false, nil
	}
	alone, err := s.Heap.TryLock(system.Exclusive)
	s.Heap.Unlock()
	return !alone, err
}

// CountAsAttached takes a share of the heap's lock, until Close or death.
func (s *Store) CountAsAttached() error {
	locked, err := s.Heap.TryLock(system.Shared)
	if err == nil && !locked {
		return fmt.Errorf("store is %w: another program has locked its heap file", fault.ErrInUse)
	}
	return err
}
