package jobs

// This file walks the jobs of a state. It writes nothing.

import (
	"bytes"
	"cmp"
	"errors"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/nvdeque"
	"github.com/nvstore/nvstore/pmem"
)

// Seen is a job that a walk has met. It is valid until its visitor returns.
type Seen struct {
	*Record
	// Element has the job's value: see Record.Open.
	Element *op.Element
	State   State
	// Damage, if not nil, hides the record.
	Damage error
	// Position is where a later walk of the same jobs can go on from.
	Position Position
}

// AwaitsTurn reports whether the job is behind another of its group. Such jobs come last among the ready ones.
func (s *Seen) AwaitsTurn() bool { return list(s.Position[0]) == grouped }

// Position is a place in a walk. The zero value is its start.
type Position [1 + placeSize]byte

func positionAfter(l list, at place) (p Position) {
	if l == fresh {
		l, at = ready, place{shelf: rank(0), serial: at.serial}
	}
	at.serial++
	at.appendTo(append(p[:0], byte(l)))
	return p
}

// errStop ends a walk whose visitor has had enough.
var errStop = errors.New("stop")

// Scan visits the jobs in a state, from a position on, until visit returns false. Each that
// stays where it is throughout is met once. Ready ones come in the order of delivery, as far as
// groups leave that certain; dead ones in that of enqueue; finished ones in that of finishing.
func (q *Queue) Scan(x *op.Client, state State, from Position, visit func(*Seen) bool) error {
	if state >= stateCount {
		return errNoState(state)
	}
	return q.scanning(x, visit, func(c *call, each visitor) error {
		for _, l := range [...]list{ready, delayed, leased, detached, dead, completed, cancelled, blocked, grouped} {
			start := firstPlace(l)
			if l == list(from[0]) {
				start = placeIn(from[1:])
			}
			var err error
			switch {
			case lists[l].state != state || l < list(from[0]):
			case l == ready:
				err = c.scanReady(start, each)
			case l == detached && c.tally().Read(unindexed) == 0:
				err = c.scanDetached(start.serial, each)
			default:
				err = c.scanList(l, start, each)
			}
			if err != nil {
				return err
			}
		}
		if from != (Position{}) {
			return nil
		}
		return c.scanStaged(func(j *job, damage error) bool {
			return damage == nil && j.state() != state || damage != nil && state != Ready || each(j, damage)
		})
	})
}

// ScanGroup is Scan of the jobs that wait for their turn in one group.
func (q *Queue) ScanGroup(x *op.Client, group string, from Position, visit func(*Seen) bool) error {
	shelf := shelfOf([]byte(group))
	return q.scanning(x, visit, func(c *call, each visitor) error {
		return c.scanList(grouped, place{shelf: shelf, serial: placeIn(from[1:]).serial}, func(j *job, damage error) bool {
			return (damage != nil || j.shelf == shelf) && each(j, damage)
		})
	})
}

type visitor func(j *job, damage error) bool

func (q *Queue) scanning(x *op.Client, visit func(*Seen) bool, walk func(*call, visitor) error) error {
	return q.run(x, func(c *call) error {
		var seen Seen
		var record Record
		return unless(c.doBare(func() error {
			return walk(c, func(j *job, damage error) bool {
				seen = Seen{Record: &record, Element: &j.Element, Damage: damage}
				if record = (Record{}); damage == nil {
					record, seen.State, seen.Position = j.Record, j.state(), positionAfter(j.list, j.place())
					record.Due = c.dueForUsers(j)
				}
				return visit(&seen)
			})
		}), errStop)
	})
}

// walker goes through a sorted part, and finds its place again if the job that it stands on is removed.
type walker struct {
	job
	part part
	from []byte
	open bool
}

// next loads the next element, and returns its damage. At the end it returns errNothing.
func (c *call) next(w *walker, hazards pmem.Hazard) (damage, err error) {
	for retries := (op.Retries{}); ; retries.Count(c.x.M, c.part(w.part).Root) {
		if !w.open || w.cursor.Next() != nil {
			c.x.ReuseHazards(hazards)
			if err := w.cursor.Open(c.x, c.part(w.part), w.from); err != nil {
				return nil, err
			}
		}
		err := w.cursor.Load(&w.Element)
		if w.open = err == nil; errors.Is(err, op.ErrEmpty) {
			return nil, errNothing
		} else if err != nil {
			continue
		}
		if bytes.Compare(w.Element.Key, w.from) < 0 {
			w.open = false
			continue // the job has been replaced where it was; or damage has put it out of order, which Count tells
		}
		damage = w.decode(w.part)
		if w.from = append(w.from[:0], w.Element.Key...); damage == nil {
			at := w.place()
			at.serial++
			w.from = at.appendTo(w.from[:0])
		} else {
			w.from = append(w.from, 0)
		}
		return damage, nil
	}
}

// scanList visits a list that is in a sorted part. A damaged job counts as of the list whose shelf it seems to be on.
func (c *call) scanList(l list, from place, visit visitor) error {
	w, hazards := &walker{part: lists[l].part, from: from.appendTo(nil)}, c.x.HazardMark()
	defer c.x.ReuseHazards(hazards)
	for {
		damage, err := c.next(w, hazards)
		if err != nil {
			return unless(err, errNothing)
		}
		if damage != nil {
			var seeming Record
			if len(w.Element.Key) >= placeSize {
				seeming.shelf = big.Uint64(w.Element.Key)
			}
			w.list = listOf(w.part, &seeming)
		}
		switch {
		case w.list == l && !visit(&w.job, damage):
			return errStop
		case w.list != l && w.part == parkedPart && damage == nil:
			return nil
		}
	}
}

// scanDetached visits detached from a serial on. It goes by the index, since that list lies among any number of delayed jobs.
func (c *call) scanDetached(serial uint64, visit visitor) error {
	j, hazards := new(job), c.x.HazardMark()
	defer c.x.ReuseHazards(hazards)
	for ; serial <= maxSerial; serial++ {
		c.x.ReuseHazards(hazards)
		if err := c.x.Observe(func() error { return c.findNote(&c.note, detachedIndex.serialKey(c.sought, serial), 1) }); err != nil {
			return unless(err, errNothing)
		}
		serial = max(serial, c.note.serial())
		err := c.x.Observe(func() error { return c.findIndexed(j, detached, serial) })
		if o, ok := errors.AsType[*obstacle](err); ok && o.part == delayedPart {
			if !visit(j, o.cause) {
				return errStop
			}
		} else if unless(err, errNothing) != nil {
			return err
		} else if err == nil && j.list == detached && !visit(j, nil) {
			return errStop
		}
	}
	return nil
}

// scanFresh visits fresh from a serial on.
func (c *call) scanFresh(serial uint64, visit visitor) error {
	j, hazards := new(job), c.x.HazardMark()
	defer c.x.ReuseHazards(hazards)
	for retries := (op.Retries{}); ; retries.Count(c.x.M, c.part(freshPart).Root) {
		c.x.ReuseHazards(hazards)
		loaded, err := c.openLine(j, serial)
		for reached := serial == 0; err == nil; loaded = false {
			if !loaded {
				if err = c.line.Move(op.Back, &j.Element); err != nil {
					break
				}
			}
			damage := j.decode(freshPart)
			if reached = reached || damage == nil && j.ID.Serial >= serial; !reached {
				continue
			}
			if retries = (op.Retries{}); damage == nil {
				serial = max(serial, j.ID.Serial+1)
			}
			if !visit(j, damage) {
				return errStop
			}
		}
		if !errors.Is(err, op.ErrRetry) {
			return unless(err, op.ErrEmpty)
		}
		if serial <= c.tally().Read(orderedFrom) && !c.line.Spliced() {
			serial = 0 // the job has been received, and so has every one before it
		}
	}
}

// scanReady merges ready into fresh.
func (c *call) scanReady(from place, visit visitor) error {
	w := &walker{part: readyPart, from: from.appendTo(nil)}
	upTo := func(limit *job) error {
		hazards := c.x.HazardMark()
		defer c.x.ReuseHazards(hazards)
		for w.open = false; ; {
			before := bytes.Clone(w.from)
			damage, err := c.next(w, hazards)
			switch {
			case err != nil:
				return unless(err, errNothing)
			case damage == nil && limit != nil && (limit.Priority > w.Priority || limit.Priority == w.Priority && (w.order != 0 || limit.ID.Serial < w.ID.Serial)):
				w.from = before
				return nil
			case !visit(&w.job, damage):
				return errStop
			}
		}
	}
	var err, failure error
	if from.shelf < rank(0) || from.shelf == rank(0) && from.order == 0 {
		if from.shelf < rank(0) {
			from.serial = 0
		}
		err = c.scanFresh(from.serial, func(j *job, damage error) bool {
			if damage == nil && c.tally().Read(inReady) != 0 {
				failure = upTo(j)
			}
			return failure == nil && visit(j, damage)
		})
	}
	if err = cmp.Or(failure, err); err != nil {
		return err
	}
	return upTo(nil)
}

// scanStaged visits the jobs of batches that are not yet filed.
func (c *call) scanStaged(visit visitor) (err error) {
	defer c.x.ReuseHazards(c.x.HazardMark())
	// The scan starts again from the front if the job that it stands on is replaced.
	j, met := new(job), map[pmem.Span]ID{}
	nvdeque.Deque{}.Scan(c.x, c.part(stagedPart), func(e *op.Element) bool {
		j.Element, j.ID = *e, ID{}
		damage := j.decode(stagedPart)
		item, _ := e.Spans()
		if id, again := met[item]; again && id == j.ID || damage == nil && j.isPlaceholder() {
			return true
		}
		if met[item] = j.ID; !visit(j, damage) {
			err = errStop
		}
		return err == nil
	})
	return err
}
