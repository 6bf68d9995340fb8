package jobs

// This file is delayed jobs, and detached leases, whose time has come. Each clock's
// timers are on a shelf of their own, in order of time.

import (
	"errors"
	"math"
	"time"

	"github.com/nvstore/nvstore/pmem"
)

// retimeLimit bounds the timers of earlier boots that move to the wall clock in one upkeepInterval.
const retimeLimit = 128

var errNextShelf = errors.New("nothing on this shelf is due")

// sweepDelayed acts on up to upkeepLimit timers. It returns the time until the next, and
// whether a setting of the wall clock could bring that forward.
func (c *call) sweepDelayed() (wait timeLeft, byWall bool, err error) {
	j, now, spare := &c.job, c.Clock.Steady(), 0
	if now >= time.Duration(c.retimeAt.Load()) {
		spare = retimeLimit
	}
	wait = never
	for shelf, limit := uint64(0), upkeepLimit; limit > 0; {
		var left time.Duration
		err := c.doChore(func() error {
			if err := c.seek(j, delayedPart, place{shelf: shelf}); err != nil {
				return err
			}
			if j.shelf < shelf {
				c.disordered(delayedPart)
			}
			// An earlier boot's timers are in the order of its steady clock but end by the wall
			// clock, so the first may hide others that are due. A few at a time are put in order.
			if left = j.remaining(c.Clock); left > 0 && (spare == 0 || !j.outlivedBoot(c.Clock)) {
				return errNextShelf
			}
			return nil
		}, func() error { return c.planTimer(j, left) })
		switch {
		case err == nil && left > 0:
			spare, limit = spare-1, limit-1
			wait, byWall = min(wait, timeLeft(left)), true
			c.retimeAt.Store(int64(now + upkeepInterval))
		case err == nil:
			c.logIfDead(j, LeaseExpired)
			limit--
		case errors.Is(err, pmem.ErrFull) && len(j.Group) != 0:
			return timeLeft(upkeepInterval), byWall, c.sweepPastNewGroups()
		case !errors.Is(err, errNextShelf):
			return wait, byWall, unless(err, errNothing)
		default:
			wait, byWall = min(wait, timeLeft(left)), byWall || j.shelf != c.Clock.Boot() || j.shelf == 0
			if shelf = j.shelf + 1; j.shelf == math.MaxUint64 {
				return wait, byWall, nil
			}
		}
	}
	return 0, byWall, nil
}

// sweepPastNewGroups is for when a full store has no room for the note of a due job's group. It acts
// on the timers that need none: their jobs may be all that can free space. The others keep their order.
func (c *call) sweepPastNewGroups() error {
	const restPerTimer = 20 * time.Microsecond // so that passing them takes about a tenth of the time
	j, began, passed := &c.job, c.Clock.Steady(), 0
	if began < time.Duration(c.passAt.Load()) {
		return nil
	}
	defer func() { c.passAt.Store(int64(began + time.Duration(passed)*restPerTimer)) }()
	for from := (place{}); ; {
		var left time.Duration
		var at place
		err := c.doChore(func() error {
			if err := c.seek(j, delayedPart, from); err != nil {
				return err
			}
			if at, left = j.place(), j.remaining(c.Clock); at.before(from) {
				c.disordered(delayedPart)
			} else if left > 0 {
				return errNextShelf
			}
			if len(j.Group) == 0 || j.is(leads) {
				return nil
			}
			if g, err := c.openGroup(j); err != nil || g.exists {
				return err
			}
			return pmem.ErrFull
		}, func() error { return c.planTimer(j, left) })
		switch {
		case err == nil:
			c.logIfDead(j, LeaseExpired)
		case errors.Is(err, pmem.ErrFull):
			from, passed = place{at.shelf, at.order, at.serial + 1}, passed+1
		case errors.Is(err, errNextShelf) && at.shelf != math.MaxUint64:
			from = place{shelf: at.shelf + 1}
		default:
			return unless(unless(err, errNothing), errNextShelf)
		}
	}
}

// planTimer acts on a job whose time has come or, if it has some left, moves it to the wall clock's timers.
func (c *call) planTimer(j *job, left time.Duration) error {
	switch err := c.planRemove(j); {
	case err != nil:
		return err
	case left > 0:
		j.dueAt(j.Due)
		c.planAlert()
		return c.planInsert(j, j.list)
	case j.list == detached:
		return c.planFail(j, LeaseExpired, false, 0)
	}
	return c.planReady(j, c.Clock.Wall().after(left))
}
