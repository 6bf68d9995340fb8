package session

import (
	"context"
	"errors"
	"time"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

const (
	// sweepInterval is how long a dead process's operation can await recovery. A
	// sweep costs one system call for each other process.
	sweepInterval = 200 * time.Millisecond
	// Space goes back to the filesystem after it has been free for one to two passes of this.
	sweepsPerTidy = 3
	// trimPatience is how long a stalled checkpointer can keep the janitor from its next sweep.
	trimPatience = time.Second
)

// keepHouse recovers dead clients and gives space back, until Close. Every process runs it.
func (s *Store) keepHouse() {
	ticker := time.NewTicker(sweepInterval)
	defer ticker.Stop()
	var trimmer allocator.Trimmer
	trimming := pmem.WithPatience(s.closing, trimPatience)
	// Tidying goes on for a few passes after the last operation, since other
	// processes free what their idle clients keep only a pass or two later.
	const quietPasses = 4
	activity, passes := uint64(0), quietPasses
	for tick := 1; ; tick++ {
		select {
		case <-s.closing.Done():
			return
		case <-ticker.C:
		}
		if !s.watchFiles() {
			return
		}
		if s.config.Sweep(s); tick%sweepsPerTidy != 0 {
			continue
		}
		s.freeIdleBlocks()
		if now := s.activity(); now != activity {
			activity, passes = now, quietPasses
		}
		if passes == 0 && catalog.NothingToReap(s.heap) {
			continue // even taking a slot would dirty the control file
		}
		_ = s.Visit(func(x *op.Client) error { // with no slot to be had, the next pass tries again
			if s.report("freeing a dropped container", catalog.Reap(x)); passes > 0 && !s.trim(trimming, x, &trimmer) {
				passes--
			}
			return nil
		})
	}
}

// activity changes whenever any client begins an operation, or a slot changes hands.
func (s *Store) activity() (sum uint64) {
	for slot := range s.heap.Slots() {
		sum += backup.Sequence(s.heap, slot) + uint64(s.heap.Holder(slot))
	}
	return sum
}

func (s *Store) trim(ctx context.Context, x *op.Client, trimmer *allocator.Trimmer) (more bool) {
	s.report("giving space back", x.Do(func() (err error) {
		more, err = trimmer.Trim(ctx, x.Arena)
		return err
	}))
	return more
}

// trimNow does not wait for chunks to have been free for a while.
func (s *Store) trimNow(ctx context.Context, x *op.Client) {
	if trimmer := new(allocator.Trimmer); s.trim(ctx, x, trimmer) {
		s.trim(ctx, x, trimmer)
	}
}

func (s *Store) report(task string, err error) {
	if err != nil && !errors.Is(err, context.Canceled) {
		s.config.Logger.Warn(task, "error", err)
	}
}

// freeIdleBlocks frees the blocks kept by clients that have begun nothing since the last call.
func (s *Store) freeIdleBlocks() {
	s.mutex.Lock()
	clients := s.clients()
	s.mutex.Unlock()
	for _, c := range clients {
		if !c.tryBorrow() {
			continue
		}
		sequence := c.x.Record.Sequence()
		if sequence == c.tidiedAt && c.x.Arena.Keeps() {
			s.report("freeing idle blocks", freeKeptBlocks(c.x))
		}
		c.tidiedAt = sequence
		c.giveBack()
	}
}

// finalTrim gives space back now, since no other process is left to do it later.
func (s *Store) finalTrim(ctx context.Context) {
	x, err := Anonymous(s.heap, s.config.Kinds)
	if err != nil {
		return
	}
	s.report("freeing a dropped container", catalog.Reap(x))
	s.trimNow(ctx, x)
	s.report("leaving a slot", Leave(x))
}
