package jobs

// This file gets a damaged element out of the way of those behind it.

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// obstacle is the damage of an element that has a key in a sorted part, or is the first of a deque.
type obstacle struct {
	part  part
	key   []byte
	cause error
	// nameless is set once its record is known to be unreadable.
	nameless bool
}

func (o *obstacle) Error() string { return o.cause.Error() }
func (o *obstacle) Unwrap() error { return o.cause }

func newObstacle(p part, key []byte, cause error) *obstacle {
	if p.kind() != op.Kind(sorted) {
		key = nil
	}
	return &obstacle{part: p, key: bytes.Clone(key), cause: cause}
}

// setAside answers the error of a Do. If that met an obstacle, it moves a job to the dead
// letters, or drops any other element, so that the next try gets past.
func (c *call) setAside(err error) error {
	o, ok := errors.AsType[*obstacle](err)
	if !ok {
		return err
	}
	try := func() error {
		return c.doBare(func() error { return c.chore(func() error { return c.planSetAside(o) }) })
	}
	failure := try()
	if errors.Is(failure, errUnposted) {
		// The job's serial is lost, so its signpost, if it has one, cannot be told.
		if failure = c.dropSignposts(func() error { return nil }); failure == nil {
			o.key = []byte{}
			failure = try()
		}
	}
	if nothing(failure) && len(o.key) != 0 {
		// Its key may be too damaged to search for, but a first element needs none.
		o.key = nil
		failure = try()
	}
	if failure != nil || !o.part.holdsJobs() {
		return o.cause
	}
	if o.nameless && o.part >= readyPart {
		c.dropStrayIndex()
	}
	return fmt.Errorf("%w; the job has been moved to the dead letters", o.cause)
}

// dropStrayIndex walks the index for the note of a job whose record was unreadable.
func (c *call) dropStrayIndex() {
	for _, t := range [...]table{delayedIndex, readyIndex, groupedIndex, detachedIndex, keptIndex} {
		_ = c.eachNote(t.key(nil), 1, func(key, _ []byte) error {
			return unless(c.doBare(func() error {
				return c.chore(func() error {
					// If the note is removed after this, with its job, the plan fails.
					if err := c.planDropNote(key); err != nil {
						return err
					}
					if fits, err := c.indexFits(key); fits || err != nil {
						return errNothing
					}
					return nil
				})
			}), errNothing)
		})
	}
}

var errUnposted = errors.New("the signposts must come down first")

func (c *call) planSetAside(o *obstacle) error {
	j, key := &c.job, o.key
	if len(key) == 0 {
		key = nil
	}
	hazards := c.x.HazardMark()
	if err := c.x.Observe(func() error { return c.x.TakeDamaged(op.End{Container: c.part(o.part), Key: key}, &j.Element) }); err != nil {
		return err
	}
	nameless := j.VerifyKey() != nil || (o.part.holdsJobs() || o.part == windowsPart) && j.decode(o.part) != nil
	switch o.nameless = nameless; {
	case !nameless && j.Verify() == nil:
		return errNothing // somebody else has done it
	case nameless && o.part == freshPart && o.key == nil:
		return errUnposted
	case nameless || !o.part.holdsJobs():
		seen, _ := j.Spans()
		err := c.x.TakeDamaged(op.End{Container: c.part(o.part), Key: key}, &j.Element)
		if taken, _ := j.Spans(); err != nil || taken != seen {
			return op.ErrRetry
		}
		if !o.part.holdsJobs() || !c.rename(j, o) {
			c.x.Discard(&j.Element)
			return nil
		}
	default:
		id := j.ID
		c.x.ReuseHazards(hazards)
		if err := c.planTakeDamaged(j, o.part, id); err != nil {
			return err
		}
	}
	if o.part == leasedPart {
		c.count(reclaimed, 1)
	}
	j.room = op.MaxKey // the reason is worth the reserve
	return c.planBury(j, o.cause.Error())
}

// planTakeDamaged removes a job whose record is sound, and lets its group go on.
func (c *call) planTakeDamaged(j *job, p part, id ID) (err error) {
	if p == freshPart || p == stagedPart {
		if err = c.planTakeFront(j, p); err == nil && j.ID != id {
			err = op.ErrRetry
		}
	} else if err = c.seekAt(j, p, j.place()); err == nil {
		err = c.planRemove(j)
	}
	if err != nil {
		return err
	}
	return c.planLeave(j)
}

// rename makes a new job of an element whose record cannot be read, and counts the old one as
// never enqueued. It does not, and says so, if the job had finished.
func (c *call) rename(j *job, o *obstacle) bool {
	switch o.part {
	case readyPart:
		c.lessen(inReady)
	case delayedPart:
		c.lessen(inDelayed)
	case leasedPart:
		c.count(returned, 1)
	case parkedPart:
		if len(o.key) >= placeSize {
			l := listOf(parkedPart, &Record{shelf: big.Uint64(o.key)})
			if l != grouped {
				c.lessen(lists[l].counter)
			}
			if l.kept() {
				return false
			}
		}
	}
	c.count(skipped, 1)
	j.Record = Record{ID: ID{c.origin(), c.tally().Add(issued, 1) + 1}, Enqueued: c.Clock.Wall()}
	return true
}

// vanished answers the absence of a job that was just found or counted. It has gone
// since, unless damage has put it out of order, and then it is missed for ever.
func (c *call) vanished(p part, key []byte) error {
	const patience = 1000 // a sound job would have to leave and return at each try
	if string(key) != c.missed {
		c.missed, c.misses = string(key), 0
	}
	if c.misses++; c.misses == patience {
		c.misses = 0
		c.disordered(p)
	}
	return op.ErrRetry
}

func (c *call) disordered(p part) {
	pmem.Damaged(c.part(p).Root, "a queue's jobs are out of order, or miscounted")
}
