package jobs

// This file finds a job in fresh, which is a deque so that its ends take constant time.
//
// Fresh is in order of serial, and about one job in 64 has a signpost: a note with the
// offset of its node. A search starts at the last signpost before its serial. Signposts
// are put up after the enqueue, and only in a long deque, so a crash or an older release
// may have left some out; a search that passes such a job puts them up. A signpost goes
// in the same round as its job, so none ever points to a freed node.

import (
	"errors"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

const (
	signpostGap = 64
	// shortLine is a length of fresh that is walked sooner than signposts are kept.
	shortLine = 2 * signpostGap
)

// posted reports whether a serial's job may have a signpost. It is a hash, so that no
// pattern of delays or priorities can leave a long stretch without one.
func (c *call) posted(serial uint64) bool {
	if c.x.M.Simulated() {
		return serial%2 == 0 // a handful of jobs must have signposts too
	}
	return op.Mix(serial)%signpostGap == 0
}

func (c *call) lineIsLong() bool { return c.x.M.Simulated() || c.length(freshPart) > shortLine }

// planUnpost takes down the signpost of a job that leaves fresh. If it has none, the plan
// must fail should a surveyor put one up first.
func (c *call) planUnpost(serial uint64) error {
	if !c.posted(serial) {
		return nil
	}
	err := c.findNote(&c.note, signpostTable.serialKey(c.sought, maxSerial-serial), 8)
	if nothing(err) {
		c.note.cursor.KeepGap()
		return nil
	} else if err != nil {
		return err
	}
	return c.planRemoveNote(&c.note)
}

// openLine puts c.line on a job of fresh whose serial is not above a given one, and loads
// it, or else on the front anchor. It reports which.
func (c *call) openLine(j *job, serial uint64) (onJob bool, err error) {
	if err := c.line.Open(c.x, c.part(freshPart), op.Front); err != nil || serial < c.tally().Read(orderedFrom) {
		return false, err
	}
	n := &c.note
	defer c.x.ReuseHazards(c.x.HazardMark())
	if err := c.findNote(n, signpostTable.serialKey(c.sought, maxSerial-serial), 1); err != nil {
		return false, unless(err, errNothing)
	}
	in := n.fields(8)
	node := pmem.Offset(in.word())
	if err := c.line.Jump(node, func() bool { return !n.cursor.Gone() }, &j.Element); err != nil {
		return false, err
	}
	if j.decode(freshPart) == nil && j.ID.Serial != maxSerial-n.serial() && c.x.Plan.Valid() {
		pmem.Damaged(node, "a signpost leads to another job")
	}
	return true, nil
}

// walkLine visits the jobs of fresh that may have a serial, and some before them, until visit says to stop.
func (c *call) walkLine(j *job, serial uint64, visit func(damage error) (stop bool)) error {
	beyond := max(serial+1, c.tally().Read(orderedFrom))
	loaded, err := c.openLine(j, serial)
	for first := true; err == nil; first = false {
		if !first || !loaded {
			if err = c.line.Move(op.Back, &j.Element); err != nil {
				break
			}
		}
		damage := j.decode(freshPart)
		if damage == nil && j.ID.Serial >= beyond {
			return nil
		}
		c.unposted = c.unposted || damage == nil && c.posted(j.ID.Serial) && (!first || !loaded)
		if visit(damage) {
			return nil
		}
	}
	return unless(err, op.ErrEmpty)
}

// findFresh leaves c.line on a job, or returns errNothing, or the damage of a job that may be it.
func (c *call) findFresh(j *job, serial uint64) error {
	result := errNothing
	err := c.walkLine(j, serial, func(damage error) bool {
		switch {
		case damage != nil:
			result = damage
		case j.ID.Serial == serial:
			result = nil
		case serial >= c.tally().Read(orderedFrom):
			result = errNothing // the damage, if any, came before a lower serial
		}
		return result == nil
	})
	if err != nil {
		return err
	}
	return result
}

// findFront leaves c.line on the first job of fresh.
func (c *call) findFront(j *job) error {
	err := c.line.Open(c.x, c.part(freshPart), op.Front)
	if err == nil {
		err = c.line.Move(op.Back, &j.Element)
	}
	if errors.Is(err, op.ErrEmpty) {
		return errNothing
	} else if err != nil {
		return err
	}
	if err := j.decode(freshPart); err != nil {
		return newObstacle(freshPart, nil, err)
	}
	return nil
}

// survey puts up the missing signposts on the way to a serial, looking at up to limit
// jobs. Only speed depends on it, so it gives up at any trouble.
func (c *call) survey(serial uint64, limit int) {
	for j := &c.rival; limit > 0; {
		err := c.doBare(func() error {
			if !c.lineIsLong() || serial < c.tally().Read(orderedFrom) {
				return errNothing
			}
			c.unposted = false
			err := c.walkLine(j, serial, func(error) bool { limit--; return c.unposted || limit == 0 })
			if err != nil || !c.unposted {
				return errNothing
			}
			c.x.BeginChore()
			c.x.Priority = allocator.Growing
			return c.x.ComposeOnce(func() error {
				if err := c.line.Keep(); err != nil {
					return err
				}
				return c.planGive(notesPart, signpostTable.serialKey(c.sought, maxSerial-j.ID.Serial, uint64(c.line.Node())), op.Value{})
			})
		})
		if err != nil && !errors.Is(err, op.ErrRetry) && !errors.Is(err, op.ErrExists) || err == nil && j.ID.Serial == serial {
			break
		}
	}
	c.unposted = false
}

// surveyAfter is survey for a producer that has added so many jobs to fresh, up to a serial.
func (c *call) surveyAfter(serial uint64, count int) {
	if count > 1 || c.posted(serial) {
		c.survey(serial, count+16*signpostGap)
	}
}

// dropSignposts takes them all down, for when one may be wrong. Guard adds to each plan.
func (c *call) dropSignposts(guard func() error) error {
	for {
		err := c.doBare(func() error {
			return c.chore(func() error {
				if err := guard(); err != nil {
					return err
				}
				return c.planDropNote(signpostTable.key(c.sought))
			})
		})
		if err != nil {
			return unless(err, errNothing)
		}
	}
}
