package jobs

// This file ends jobs that have waited too long: past a time of their own, or the
// queue's MaxAge. Upkeep removes them, and a receive never delivers one that it has missed.

import (
	"math"
)

// Expired is the last error of a job that was not run in time.
const Expired = "expired before it could run"

var expiry = cancellation{keep: true, reason: Expired, counter: expired}

func (c *call) expiryKey(j *job) []byte {
	c.sought = expiryTable.key(c.sought, uint64(j.Expires), j.ID.Origin, j.ID.Serial)
	return c.sought
}

// planNoExpiry removes a job's timer, unless that went off while it was running or dead.
func (c *call) planNoExpiry(j *job) error {
	if j.Expires == 0 {
		return nil
	}
	return unless(c.planDropNote(c.expiryKey(j)), errNothing)
}

// overdue reports whether a job may no longer be delivered.
func (c *call) overdue(j *job) bool {
	if j.Expires == 0 && c.settings.MaxAge == 0 {
		return false
	}
	now := c.Clock.Wall()
	return j.Expires != 0 && j.Expires <= now || c.settings.MaxAge != 0 && j.Enqueued.after(c.settings.MaxAge) <= now
}

func (c *call) sweepExpiries() (timeLeft, error) {
	return c.sweepTimers(expiryTable, upkeepLimit, func(_ Instant, rest reader) error {
		j := &c.job
		if err := c.find(j, ID{rest.word(), rest.word()}); err != nil || !j.list.waiting() || j.list == staged {
			return unless(err, errNothing)
		}
		return c.planDiscard(j, expiry)
	})
}

// sweepAged goes by serial, which is the order of age unless the clock has been set.
func (c *call) sweepAged() (wait timeLeft, err error) {
	j := &c.job
	for range upkeepLimit {
		wait = never
		err := c.doChore(func() error {
			if c.settings.MaxAge == 0 {
				return errNothing
			}
			if err := c.findOldest(j); err != nil {
				return err
			}
			if wait = timeLeft(c.Clock.Wall().until(j.Enqueued.after(c.settings.MaxAge))); wait > 0 {
				return errNothing
			}
			return nil
		}, func() error { return c.planDiscard(j, expiry) })
		if err != nil {
			return wait, unless(err, errNothing)
		}
	}
	return 0, nil
}

// findOldest finds the waiting job with the least serial: the first of fresh, of blocked,
// of some shelf of ready or of some index. It is part of an attempt.
func (c *call) findOldest(j *job) error {
	hazards, least, in := c.x.HazardMark(), uint64(math.MaxUint64), listCount
	var failure error
	consider := func(l list, serial uint64, err error) {
		if c.x.ReuseHazards(hazards); err == nil && serial < least {
			least, in = serial, l
		} else if err = unless(err, errNothing); err != nil {
			failure = err
		}
	}
	err := c.findFront(j)
	consider(fresh, j.ID.Serial, err)
	if err = c.seek(j, parkedPart, firstPlace(blocked)); err != nil || j.list == blocked {
		consider(blocked, j.ID.Serial, err)
	}
	for _, l := range [...]list{delayed, grouped, ready} {
		if err = c.findNote(&c.note, lists[l].index.key(c.sought), 1); err == nil {
			j.ID.Serial = c.note.serial()
		}
		consider(l, j.ID.Serial, err)
	}
	for shelf := rank(narrowPriority); shelf <= rank(-narrowPriority); shelf = max(shelf, j.shelf) + 1 {
		err = c.seek(j, readyPart, place{shelf: shelf})
		if consider(ready, j.ID.Serial, err); err != nil {
			break
		}
	}
	if failure != nil {
		return failure
	} else if in == listCount {
		return errNothing
	}
	if err = c.findIn(j, in, least); nothing(err) {
		return c.vanished(lists[in].part, big.AppendUint64(nil, least))
	}
	return err
}
