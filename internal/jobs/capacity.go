package jobs

// This file is a queue's capacity: refusing jobs beyond it, or dropping the oldest.

import (
	"fmt"

	"github.com/nvstore/nvstore/pmem"
)

// AtCapacity is the pmem.ErrFull that finishing one of a queue's jobs cures.
type AtCapacity struct{ *Queue }

func (e AtCapacity) Error() string {
	return fmt.Sprintf("queue %q is at its capacity of %d jobs", e.Entry.Name, e.Settings().Capacity)
}

func (AtCapacity) Unwrap() error { return pmem.ErrFull }

// hasRoom is a first look, so that a producer that waits writes nothing.
func (c *call) hasRoom(count int) bool {
	if c.settings.Capacity == Unlimited || c.unfinished()+count <= c.settings.Capacity {
		return true
	}
	return c.x.Observe(func() error { return c.planRoom(count) }) == nil
}

// planRoom makes the plan depend on there being room for more jobs, or on there being none.
func (c *call) planRoom(count int) error {
	capacity := c.settings.Capacity
	if capacity == Unlimited {
		return nil
	}
	if c.settings.WhenFull == DropOldest && c.running()+count <= capacity {
		return nil // room is made afterwards, so that no job is dropped for one that then fails
	}
	// Only these three can take room away.
	if c.dependOn(issued, skipped, inDead); c.unfinished()+count <= capacity {
		return nil
	}
	if c.dependOn(acked, removed); c.unfinished()+count <= capacity {
		return nil
	}
	return AtCapacity{c.Queue}
}

// Dropped is the last error of a job that made room for a newer one.
const Dropped = "dropped, as the oldest job of a full queue"

func (c *call) hasExcess() bool {
	s := c.settings
	return s.WhenFull == DropOldest && s.Capacity != Unlimited && c.unfinished() > s.Capacity
}

// dropExcess drops the oldest waiting jobs until the queue is within its capacity.
func (c *call) dropExcess() error {
	for j := &c.job; ; {
		err := c.doChore(func() error {
			if !c.hasExcess() {
				return errNothing
			}
			// Only these four can make room. Two clients must not each drop a job for one too many.
			if c.dependOn(acked, removed, inDead, skipped); !c.hasExcess() || c.length(stagedPart) != 0 {
				return errNothing
			}
			return c.findOldest(j)
		}, func() error { return c.planDiscard(j, cancellation{keep: true, reason: Dropped, counter: dropped}) })
		if err != nil {
			return unless(err, errNothing)
		}
	}
}
