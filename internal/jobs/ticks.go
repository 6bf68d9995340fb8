package jobs

// This file makes the jobs of schedules. One round moves a schedule's timer on and enqueues
// the tick's job, so each tick makes exactly one, whoever tries and whoever dies. The timer
// only moves forward, so a clock that is set back repeats no tick; unless that is by over
// a day, which is taken for a correction.

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/internal/op"
)

const (
	// missedAfter is how late a tick can be and not count as missed, unless the next has come.
	missedAfter = time.Minute
	// correction is how far back the clock must go for schedules to start again from it.
	correction = 24 * time.Hour
)

// sweepTicks makes the jobs of up to upkeepLimit ticks. One for which the queue or the store has no room stays due.
func (c *call) sweepTicks() (timeLeft, error) {
	for range upkeepLimit {
		var s *Schedule
		var orphan []byte
		wait, corrected := never, false
		err := c.do(func() error {
			return c.x.Observe(func() (err error) {
				n, now := &c.note, c.Clock.Wall()
				if err := c.findNote(n, tickTable.key(c.sought), 1); err != nil {
					return err
				}
				in := n.fields(1)
				due, key := Instant(in.word()), slices.Clone(n.Key)
				corrected = now.after(correction) < Instant(c.tally().Read(lastTick))*Instant(time.Second)
				if wait = timeLeft(now.until(due)); wait > 0 {
					return errNothing
				}
				timer := n.cursor
				if next, err := c.findSchedule(n, string(in.rest)); unless(err, errNothing) != nil {
					return err
				} else if timer.Gone() {
					return op.ErrRetry
				} else if err != nil || next != due {
					orphan = key
					return nil
				}
				if s, err = decodeSchedule(n.Key, n.Value.Bytes); err != nil {
					orphan = key // so that it is reported once
				}
				return err
			})
		})
		switch {
		case orphan != nil:
			err = cmp.Or(err, unless(c.do(func() error { return c.chore(func() error { return c.planDropNote(orphan) }) }), errNothing))
		case corrected:
			err = c.restartSchedules()
		case err == nil:
			err = c.tick(s)
		}
		if _, full := errors.AsType[AtCapacity](err); full {
			return timeLeft(upkeepInterval), nil
		} else if nothing(err) {
			return wait, nil
		} else if err != nil {
			return never, err
		}
	}
	return 0, nil
}

// tick moves a schedule that is due on by one job, unless somebody else does first.
func (c *call) tick(s *Schedule) error {
	series, _ := s.Timing.Series() // decodeSchedule has checked it
	now := c.Clock.Wall()
	at := InstantOf(series.Latest(s.Next.Time(), now.Time(), max(1, s.CatchUp)))
	d, skip := s.DraftAt(c.Queue, at), s.CatchUp == SkipMissed && at.until(now) > missedAfter
	if err := c.prepare(&d); err != nil {
		return err
	}
	err := c.do(func() error {
		if !skip && !c.hasRoom(1) {
			if err := c.x.Observe(func() error { return c.refusal(&d) }); err != nil {
				return err
			}
		}
		c.x.BeginChore()
		if skip {
			c.x.Priority = allocator.Draining
		}
		return c.x.Compose(func() error {
			if err := c.planMoveTimer(s, after(series, at)); err != nil || skip {
				return err
			}
			value, err := c.x.NewValue(d.value())
			if err == nil {
				err = c.planNew(&c.job, &d, value, now)
			}
			return err
		})
	})
	if errors.Is(err, ErrDuplicate) {
		err = c.do(func() error { return c.chore(func() error { return c.planMoveTimer(s, after(series, at)) }) })
	} else if err == nil && !skip {
		c.afterEnqueue(c.job.list, d.ID.Serial, 1)
	}
	return unless(err, errNothing)
}

// planMoveTimer gives a schedule another next tick, if it still has the one that it was read with.
func (c *call) planMoveTimer(s *Schedule, to Instant) error {
	var n note
	if next, err := c.findSchedule(&n, s.Name); err != nil || next != s.Next {
		return cmp.Or(err, errNothing)
	}
	if err := c.planUnschedule(&n, s.Name, s.Next); err != nil {
		return err
	}
	return c.planSchedule(s.Name, to, n.Value)
}

// restartSchedules has every schedule go on from the present, after the clock has been corrected.
func (c *call) restartSchedules() error {
	all, err := c.schedules()
	now := c.Clock.Wall()
	for i := 0; i < len(all) && err == nil; i++ {
		series, _ := all[i].Timing.Series()
		if next := after(series, now); next < all[i].Next {
			err = unless(c.do(func() error { return c.chore(func() error { return c.planMoveTimer(all[i], next) }) }), errNothing)
		}
	}
	if err != nil {
		return err
	}
	return c.do(func() error {
		return c.chore(func() error {
			c.tally().Set(lastTick, c.tally().Read(lastTick), uint64(now/Instant(time.Second)))
			return nil
		})
	})
}
