package jobs

// This file ends leases against their holders' will.

import (
	"errors"
	"math"
	"time"
)

// The last errors of jobs whose workers said nothing.
const (
	HolderDied   = "the worker died"
	LeaseExpired = "the lease expired"
)

const (
	// fewLeases are all looked at by every upkeep.
	fewLeases = 64
	// More are looked at only so often that it takes a tenth of the time, at 30 ns each.
	restPerLease = 300 * time.Nanosecond
)

// reclaimLeases ends the leases that have expired, or whose holders are dead. Leases are in
// order of holder and serial, so that a job can be found among them; so it asks the kernel
// about each holder once, and must look at every lease for those that have expired.
func (c *call) reclaimLeases() (wait timeLeft, err error) {
	j, began, running := &c.job, c.Clock.Steady(), 0
	var every bool
	var lastHolder uint64
	var known, living bool
	wait = timeLeft(upkeepInterval)
	look := func(from *place) error {
		if err := c.seek(j, leasedPart, *from); err != nil {
			return err
		}
		for now := c.Clock.Steady(); ; {
			if j.shelf < from.shelf || j.shelf == from.shelf && j.order == from.order && j.ID.Serial < from.serial {
				c.disordered(leasedPart)
			}
			if *from = j.place(); !known || lastHolder != j.shelf {
				known, lastHolder, living = true, j.shelf, c.alive(j.shelf)
			}
			left := timeLeft(time.Duration(j.Due) - now)
			if !living || left <= 0 {
				return nil
			}
			if wait = min(wait, left); !every {
				return errNextShelf
			}
			if err := j.cursor.Next(); err != nil {
				return err
			}
			if err := c.load(j, leasedPart); err != nil {
				return err
			}
		}
	}
	if err := c.do(func() error { running = c.running(); return nil }); err != nil {
		return never, err
	}
	if every = running <= fewLeases || began >= time.Duration(c.leaseScanAt.Load()); every {
		defer func() {
			wait = max(wait, timeLeft(min(upkeepInterval, time.Duration(max(0, running-fewLeases))*restPerLease)))
			c.leaseScanAt.Store(int64(began + time.Duration(wait)))
		}()
	} else {
		wait = timeLeft(time.Duration(c.leaseScanAt.Load()) - began)
	}
	for from := (place{}); ; {
		err := c.doChore(func() error { return look(&from) }, func() error { return c.planReclaim(j, !living) })
		switch {
		case err == nil:
			c.logIfDead(j, reclaimReason(!living))
		case errors.Is(err, errNextShelf) && from.shelf != math.MaxUint64:
			from = place{shelf: from.shelf + 1}
		case errors.Is(err, errEndings):
			if _, err := c.finishEndings(); err != nil {
				return wait, err
			}
		default:
			return wait, unless(unless(err, errNothing), errNextShelf)
		}
	}
}

// planReclaim ends a lease that a search has found. The attempt stays used.
func (c *call) planReclaim(j *job, holderDied bool) error {
	if err := c.planOverrule(); err != nil {
		return err
	}
	if err := c.planRemove(j); err != nil {
		return err
	}
	j.orphaned = holderDied
	return c.planFail(j, reclaimReason(holderDied), false, 0)
}

func reclaimReason(holderDied bool) string {
	if holderDied {
		return HolderDied
	}
	return LeaseExpired
}
