package jobs

// This file finds a job by its id.

import (
	"errors"
	"math"

	"github.com/nvstore/nvstore/internal/op"
)

// find loads a job, whatever list it is in, for planRemove or for reading. It is part of
// an attempt. It returns errNothing only if there was an instant with no such job.
//
// It tries the lists in the order that jobs pass through them, so a job that moves on is
// met later. One that moves back can slip past: it leaves leased for delayed, say, just
// after the search of delayed. Every such move changes a counter, so a miss counts only
// if none of them changed. No job enters staged or fresh but by its enqueue.
func (c *call) find(j *job, id ID) error {
	t, hazards := c.tally(), c.x.HazardMark()
	if id.Serial == 0 || id.Serial > t.Read(issued) {
		return errNothing
	}
	backward := func() [3]uint64 { return [...]uint64{t.Version(returned), t.Version(inDead), t.Version(setBack)} }
	var before [3]uint64
	for _, l := range [...]list{staged, fresh, blocked, delayed, grouped, ready, leased, detached, dead, completed} {
		if l == blocked {
			before = backward()
		}
		c.x.ReuseHazards(hazards)
		if err := c.findIn(j, l, id.Serial); err == nil && j.ID != id {
			return errNothing
		} else if !nothing(err) {
			return err
		}
	}
	if c.x.ReuseHazards(hazards); backward() != before {
		return op.ErrRetry
	}
	return errNothing
}

// findIn looks for a serial in one list. For completed, it looks in cancelled too.
func (c *call) findIn(j *job, l list, serial uint64) error {
	t := c.tally()
	if counter := lists[l].counter; counter != none && t.Read(counter) == 0 && (l != completed || t.Read(inCancelled) == 0) {
		return errNothing
	}
	switch l {
	case staged:
		return c.findStaged(j, serial)
	case fresh:
		return c.findFresh(j, serial)
	case blocked, dead:
		return c.seekAt(j, parkedPart, place{shelf: deadShelf + uint64(l-dead), serial: serial})
	case leased:
		return c.findOnShelves(j, leasedPart, 0, math.MaxUint64, serial)
	}
	if err := c.findIndexed(j, l, serial); !nothing(err) {
		return err
	}
	switch {
	case t.Read(unindexed) != 0:
		return c.findByWalking(j, l, serial)
	case l != ready:
		return errNothing
	case c.former(serial):
		return c.findOnShelves(j, readyPart, 0, math.MaxUint64, serial)
	}
	return c.findOnShelves(j, readyPart, rank(narrowPriority), rank(-narrowPriority), serial)
}

func (c *call) findIndexed(j *job, l list, serial uint64) error {
	n := &c.note
	if err := c.findNote(n, lists[l].index.serialKey(c.sought, serial), 8); err != nil {
		return err
	}
	in := n.fields(8)
	err := c.seekAt(j, lists[l].part, place{in.word(), in.word(), serial})
	if nothing(err) && n.cursor.Gone() {
		return op.ErrRetry // it may only have moved within the list
	}
	return err
}

// findOnShelves tries each shelf of a range that has jobs, for one whose order is 0.
func (c *call) findOnShelves(j *job, p part, shelf, last, serial uint64) error {
	for hazards := c.x.HazardMark(); ; c.x.ReuseHazards(hazards) {
		sought := place{shelf: shelf, serial: serial}
		err := c.seek(j, p, sought)
		if unless(err, errNothing) != nil || err == nil && j.place() == sought {
			return err
		}
		if j.cursor.ExpectAbsence(c.sought); err != nil || shelf == last || j.shelf > last {
			return errNothing
		}
		shelf = max(shelf+1, j.shelf)
	}
}

// findByWalking is for a job that may lack its index note.
func (c *call) findByWalking(j *job, l list, serial uint64) error {
	p, retimed := lists[l].part, c.tally().Version(inDelayed)
	err := c.seek(j, p, firstPlace(l))
	for ; err == nil; err = c.load(j, p) {
		if j.ID.Serial == serial {
			return nil
		}
		if l == completed && j.shelf > cancelledShelf {
			return errNothing
		}
		if err := j.cursor.Next(); err != nil {
			return err
		}
	}
	if p == delayedPart && nothing(err) && c.tally().Version(inDelayed) != retimed {
		return op.ErrRetry // its timer may have been set to a place that the walk had passed
	}
	return err
}

// firstPlace is not after any job of a list.
func firstPlace(l list) place {
	switch {
	case l == grouped:
		return place{shelf: firstGroupShelf}
	case lists[l].part == parkedPart:
		return place{shelf: deadShelf + uint64(l-dead)}
	}
	return place{}
}

// findStaged leaves c.line on a job. Staged is nearly always empty.
func (c *call) findStaged(j *job, serial uint64) error {
	if c.length(stagedPart) == 0 {
		return errNothing
	}
	err := c.line.Open(c.x, c.part(stagedPart), op.Front)
	for err == nil {
		if err = c.line.Move(op.Back, &j.Element); err == nil && j.decode(stagedPart) == nil && j.ID.Serial == serial {
			return nil
		}
	}
	if errors.Is(err, op.ErrEmpty) {
		return errNothing
	}
	return err
}

// Found is a job as it was at one instant.
type Found struct {
	Record
	State State
	// Value is the envelope and the body: see Record.Open.
	Value, Result []byte
}

// Get returns a copy of a job, or op.ErrNotFound.
func (q *Queue) Get(x *op.Client, id ID) (found *Found, err error) {
	c := q.borrow(x)
	defer c.giveBack()
	if _, err := c.upkeep(true); err != nil {
		return nil, err
	}
	err = c.do(func() error {
		return x.Observe(func() (err error) {
			if err = c.find(&c.job, id); err == nil {
				found, err = c.copyOut(&c.job)
			}
			return err
		})
	})
	c.surveyIfNeeded(id)
	return found, err
}

// StateOf is Get for the state alone, which it finds without reading the value.
func (q *Queue) StateOf(x *op.Client, id ID) (state State, err error) {
	err = q.run(x, func(c *call) error {
		return c.do(func() error {
			return x.Observe(func() (err error) {
				if err = c.find(&c.job, id); err == nil {
					state = c.job.state()
				}
				return err
			})
		})
	})
	return state, err
}

func (c *call) surveyIfNeeded(id ID) {
	if c.unposted {
		c.survey(id.Serial, math.MaxInt)
	}
}

func (c *call) copyOut(j *job) (_ *Found, err error) {
	found := &Found{State: j.state()}
	found.decode(append([]byte(nil), j.Element.Key...))
	found.Due = c.dueForUsers(j)
	if found.Value, err = j.AppendTo([]byte{}); err != nil || j.list != completed {
		return found, err
	}
	if err = c.findNote(&c.note, c.indexKey(j), placeSize); err == nil && len(c.note.Value.Bytes) > 0 {
		found.Result, err = c.note.AppendTo(nil)
	}
	if j.cursor.Gone() {
		return nil, op.ErrRetry // and its result with it
	}
	return found, unless(err, errNothing)
}
