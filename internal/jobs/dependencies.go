package jobs

// This file is jobs that wait for others, in any queue of the store: its sources.
//
// A job that waits is in blocked, with a countdown: a note that counts the jobs which it still
// waits for. Each of those has an edge, a note in its own queue, that leads back. An edge is
// removed in the round that lowers its countdown, so each counts once, and the round that
// reaches zero makes the job ready.
//
// Neither end can reach any number of others in one round, so each commits to its work
// with one note, and then does it a round at a time. If it is killed, upkeep goes on.
//
//   - A new job has a linking note until it has all its edges. The job that an edge starts
//     from may finish just before the edge is there, and so not see it. So after adding each,
//     the linker looks for that job, and if it has gone, removes the edge itself.
//   - A job that finishes and has edges leaves a notice until they are all removed.

import (
	"cmp"
	"fmt"

	"github.com/nvstore/nvstore/internal/op"
)

// countdown is the rest of a countdown's key, after the serial: how many jobs are still to finish, and how many have been linked.
type countdown struct{ remaining, linked uint64 }

// findCountdown makes the plan depend on the countdown, since planCountdown replaces whichever it then finds.
func (c *call) findCountdown(serial uint64) (countdown, error) {
	if err := c.findNote(&c.note, countdownTable.serialKey(c.sought, serial), 8); err != nil {
		return countdown{}, err
	}
	in := c.note.fields(8)
	return countdown{in.word(), in.word()}, c.note.cursor.Keep()
}

func (c *call) planCountdown(serial uint64, g countdown) error {
	c.sought = countdownTable.serialKey(c.sought, serial, g.remaining, g.linked)
	return c.planPutNote(c.sought, 8, op.Value{})
}

// planBlock puts a new job in blocked.
func (c *call) planBlock(j *job) error {
	e, err := j.envelopeIn()
	if err != nil {
		return err
	}
	count := 0
	for _, source := range e.After {
		count += len(source.Jobs)
	}
	if err := c.planCountdown(j.ID.Serial, countdown{remaining: uint64(count)}); err != nil {
		return err
	}
	if err := c.planAddNote(linkingTable.serialKey(c.sought, j.ID.Serial, j.ID.Origin), op.Value{}); err != nil {
		return err
	}
	c.count(linking, 1)
	c.x.Wake(c.Arrivals())
	j.shelf, j.order = blockedShelf, 0
	return c.planInsert(j, blocked)
}

// envelopeIn reads the envelope of a job that the client protects.
func (j *job) envelopeIn() (e Envelope, err error) {
	if j.envelope > int64(len(j.Value.Bytes)) || !e.decode(j.Value.Bytes[:j.envelope]) {
		return e, newObstacle(lists[j.list].part, j.Element.Key, cmp.Or(j.Verify(), j.badEnvelope()))
	}
	return e, nil
}

// linkAll gives their edges to the jobs that lack some.
func (c *call) linkAll() error {
	found := false
	err := c.eachNote(linkingTable.key(nil), 1, func(key, _ []byte) error {
		in := reader{rest: key}
		serial := in.word() & maxSerial
		found = true
		if err := c.link(ID{in.word(), serial}); err != nil {
			return err
		}
		return unless(c.do(func() error {
			return c.chore(func() error { c.lessen(linking); return c.planDropNote(key) })
		}), errNothing)
	})
	if err != nil || found {
		return err
	}
	return c.forgetLost(linkingTable, linking)
}

// link goes on from the last edge that was added, since whoever added it may not have looked for its job.
func (c *call) link(waiter ID) error {
	var e Envelope
	var from countdown
	err := c.do(func() error {
		return c.x.Observe(func() (err error) {
			j := &c.job
			if err = c.findIn(j, blocked, waiter.Serial); err != nil {
				return err
			}
			if err = j.Verify(); err != nil {
				return newObstacle(parkedPart, j.Element.Key, err)
			}
			if e, err = j.envelopeIn(); err == nil {
				from, err = c.findCountdown(waiter.Serial)
			}
			return err
		})
	})
	index := uint64(0)
	for i := 0; i < len(e.After) && err == nil; i++ {
		s := &e.After[i]
		var q *Queue
		if q, err = c.source(s.Queue, s.identity); nothing(err) {
			return c.abandon(waiter, s.Queue)
		} else if err != nil {
			return err
		}
		err = q.run(c.x, func(source *call) error {
			for _, id := range s.Jobs {
				if index++; index >= from.linked {
					if err := c.linkOne(source, s, edge{id, waiter, c.Entry.Name}, index); err != nil {
						return err
					}
				}
			}
			return nil
		})
	}
	return unless(err, errNothing) // with no countdown, the job waits no more
}

// edge leads from a job to one that waits for it.
type edge struct {
	from, waiter ID
	queue        string // the waiter's
}

func (e *edge) key() []byte {
	return append(edgeTable.serialKey(nil, e.from.Serial, e.from.Origin, e.waiter.Serial, e.waiter.Origin), e.queue...)
}

func edgeIn(key []byte) (e edge) {
	in := reader{rest: key}
	e.from.Serial, e.from.Origin = in.word()&maxSerial, in.word()
	e.waiter.Serial, e.waiter.Origin = in.word(), in.word()
	e.queue = string(in.rest)
	return e
}

// linkOne adds the edge that is so many into its waiter's list, unless that has been done, and looks for its job.
func (c *call) linkOne(source *call, s *Source, e edge, index uint64) error {
	// A job that has finished already needs no edge, and so no space.
	outcome, err := source.outcomeOf(e.from)
	if err != nil {
		return err
	}
	err = c.do(func() error {
		if err := source.enter(); err != nil {
			return err
		}
		return c.chore(func() error {
			g, err := c.findCountdown(e.waiter.Serial)
			if err != nil || g.linked != index-1 {
				return cmp.Or(err, op.ErrExists)
			}
			if g.linked++; outcome.kept() {
				return c.planCountOff(&e, g, outcome)
			}
			if err := c.planCountdown(e.waiter.Serial, g); err != nil {
				return err
			}
			source.count(edgesMade, 1)
			source.count(edges, 1)
			source.dependOn(acked)
			return c.borrowing(func() error {
				if err := c.planAddNote(append(sourceTable.key(nil, s.identity), s.Queue...), op.Value{}); err != nil {
					return err
				}
				return source.planGive(notesPart, e.key(), op.Value{})
			})
		})
	})
	if err == nil && outcome.kept() || unless(err, op.ErrExists) != nil {
		return err
	}
	if outcome, err = source.outcomeOf(e.from); err != nil || !outcome.kept() {
		return err
	}
	return source.resolve(&e, c.Queue, outcome)
}

// outcomeOf returns completed or cancelled for a job that has finished, and else its list.
// One of which nothing is left counts as completed.
func (c *call) outcomeOf(id ID) (outcome list, err error) {
	err = c.do(func() error {
		return c.x.Observe(func() error {
			if err := c.find(&c.job, id); !nothing(err) {
				outcome = c.job.list
				return err
			}
			err := c.findNote(&c.note, noticeTable.serialKey(c.sought, id.Serial, id.Origin), 16)
			if outcome = completed; err == nil {
				outcome = noticeIn(c.note.Key)
			}
			return unless(err, errNothing)
		})
	})
	c.surveyIfNeeded(id)
	return outcome, err
}

// A notice's key ends in a word: 1 if the job completed, and 0 if it was cancelled.
func noticeIn(key []byte) list {
	if key[len(key)-1] == 1 {
		return completed
	}
	return cancelled
}

// planNotice is part of finishing a job.
func (c *call) planNotice(id ID, as list) error {
	// A linker may add an edge after this has seen none, and then find the job still there.
	// Were this plan to commit too, nobody would ever remove that edge.
	if c.dependOn(edgesMade); c.tally().Read(edges) == 0 {
		return nil
	}
	hazards := c.x.HazardMark()
	err := c.findNote(&c.note, edgeTable.serialKey(c.sought, id.Serial, id.Origin), 16)
	if c.x.ReuseHazards(hazards); err != nil {
		return unless(err, errNothing)
	}
	c.count(notices, 1)
	c.finished = true
	return c.planGive(notesPart, noticeTable.serialKey(c.sought, id.Serial, id.Origin, uint64(cancelled-as)), op.Value{})
}

// tellDependants removes the edges of the jobs that have notices, and then those.
func (c *call) tellDependants() (timeLeft, error) {
	var pending bool
	if err := c.do(func() error { pending = c.tally().Read(notices) != 0; return nil }); err != nil || !pending {
		return never, err
	}
	found := false
	err := c.eachNote(noticeTable.key(nil), 1, func(notice, _ []byte) error {
		found = true
		from := append(edgeTable.key(nil), notice[1:min(16, len(notice))]...)
		err := c.eachNote(from, len(from), func(key, _ []byte) error {
			e := edgeIn(key)
			q, err := c.neighbour(e.queue)
			if unless(err, errNothing) != nil {
				return err
			}
			return c.resolve(&e, q, noticeIn(notice))
		})
		if err != nil {
			return err
		}
		// The notice stays while there is an edge: its linker may yet need it.
		return unless(c.do(func() error {
			return c.chore(func() error {
				if err := c.findNote(&c.note, from, len(from)); !nothing(err) {
					return cmp.Or(err, errNothing)
				}
				c.note.cursor.KeepGap()
				c.lessen(notices)
				return c.planDropNote(notice)
			})
		}), errNothing)
	})
	if err != nil || found {
		return never, err
	}
	return never, c.forgetLost(noticeTable, notices)
}

// resolve removes an edge of this queue, if it is still there, and lowers its countdown. The waiter's queue is nil if it has gone.
func (c *call) resolve(e *edge, in *Queue, outcome list) error {
	waiter := cmp.Or(in, c.Queue).borrow(c.x)
	defer waiter.giveBack()
	return unless(c.do(func() error {
		if err := waiter.enter(); err != nil {
			return err
		}
		return c.chore(func() error {
			if err := c.planDropNote(e.key()); err != nil {
				return err
			}
			if c.lessen(edges); in == nil {
				return nil
			}
			g, err := waiter.findCountdown(e.waiter.Serial)
			if err == nil {
				err = waiter.planCountOff(e, g, outcome)
			}
			return unless(err, errNothing)
		})
	}), errNothing)
}

// planCountOff tells a blocked job that one of those it waits for has finished.
func (c *call) planCountOff(e *edge, g countdown, outcome list) error {
	j := &c.job
	if err := c.findIn(j, blocked, e.waiter.Serial); err != nil || j.ID != e.waiter {
		return cmp.Or(err, errNothing)
	}
	if g.remaining--; outcome == completed && g.remaining > 0 {
		return c.planCountdown(j.ID.Serial, g)
	}
	if err := c.planRemove(j); err != nil {
		return err
	}
	if outcome != completed {
		return c.planGiveUp(j, fmt.Sprintf("job %x, which it waited for, was cancelled", e.from.Pack()))
	}
	return c.planUnblock(j, false)
}

// planUnblock is for a job that has been removed from blocked. Unless hurried, it still waits for its own time.
func (c *call) planUnblock(j *job, hurried bool) error {
	now := c.Clock.Wall()
	if j.flags, j.roomForIndex = j.flags&^waits, true; j.Due > now && !hurried {
		j.dueAt(j.Due)
		return c.planDelay(j)
	}
	return c.planReady(j, now)
}

func (c *call) planGiveUp(j *job, reason string) error {
	if err := c.planLeave(j); err != nil {
		return err
	}
	return c.planBury(j, reason)
}
