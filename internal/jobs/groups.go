package jobs

// This file is groups. A group's jobs wait in the list grouped, in order of serial, and at
// most one of them leads: only that one is in fresh or ready, where a receive can meet it.
// When the leader is received, or a lease of the group ends, the next job leads if the
// group has room. It takes a new turn, at the back of ready, so groups take turns, and a
// group that has no room is never looked at, however many jobs it has.
//
// At a limit of 1, a job that waits to retry goes on leading, in delayed, so that no
// other passes it. So does a leader that waits for the group's rate.
//
// A group's note counts its running jobs, and changes in the same round as they do. A
// group with no jobs has no note, once its rate has recovered.

import (
	"crypto/sha256"
	"math"

	"github.com/nvstore/nvstore/internal/op"
)

// groupState is the rest of a group's note's key, after its shelf:
//
//	0  running  8 bytes   bit 63: a job leads; bit 62: some may be in grouped
//	8  due      8 bytes   its rate's state, or 0
type groupState struct {
	running uint64
	led     bool
	// queued spares a group that has no backlog the search of a list in which others may have millions.
	queued bool
	due    Instant
}

const groupPrefix = 9

func (s groupState) key(buffer []byte, shelf uint64) []byte {
	if s.led {
		s.running |= 1 << 63
	}
	if s.queued {
		s.running |= 1 << 62
	}
	return groupTable.key(buffer, shelf, s.running, uint64(s.due))
}

func groupStateIn(in reader) groupState {
	running := in.word()
	return groupState{running &^ (3 << 62), running>>63 != 0, running>>62&1 != 0, Instant(in.word())}
}

// group is a group in a plan. Nothing may change the notes between openGroup and planGroup.
type group struct {
	groupState
	shelf  uint64
	name   []byte
	stored groupState
	exists bool
}

// shelfOf is a hash that nobody can aim at, since users' customers often name the groups.
// Two names that did collide would share their limit.
func shelfOf(name []byte) uint64 {
	sum := sha256.Sum256(name)
	return big.Uint64(sum[:]) | firstGroupShelf
}

func (c *call) groupLimit() uint64 {
	switch c.settings.GroupLimit {
	case 0:
		return 1
	case Unlimited:
		return math.MaxUint64
	}
	return uint64(c.settings.GroupLimit)
}

func (c *call) openGroup(j *job) (group, error) { return c.openShelf(j.groupShelf, j.Group) }

func (c *call) openShelf(shelf uint64, name []byte) (group, error) {
	g := group{shelf: shelf, name: name}
	c.sought = groupTable.key(c.sought, shelf)
	err := c.findNote(&c.note, c.sought, groupPrefix)
	if err == nil {
		g.stored, g.name, g.exists = groupStateIn(c.note.fields(groupPrefix)), c.note.Value.Bytes, true
		g.groupState = g.stored
	}
	return g, unless(err, errNothing)
}

// planGroup stores a group's state, and lets a job lead if the group has room. Arriving, if
// not nil, is a job that has become ready; planGroup reports whether that is the one.
func (c *call) planGroup(g *group, arriving *job) (arrivalLeads bool, err error) {
	next, promoted := &c.successor, false
	if !g.led && g.running < c.groupLimit() {
		if g.queued {
			err := c.seek(next, parkedPart, place{shelf: g.shelf})
			if g.queued = err == nil && next.shelf == g.shelf; unless(err, errNothing) != nil {
				return false, err
			} else if !g.queued {
				// A producer that saw the group without room may be adding a job. Were both
				// plans to commit, that job would wait in a group that does not know of it.
				next.cursor.KeepGap()
			}
		}
		// A job that has been out goes before one that joined late, when its delay ended.
		arrivalLeads = arriving != nil && (!g.queued || arriving.ID.Serial < next.ID.Serial || arriving.Deliveries > 0 && next.Deliveries == 0)
		promoted = g.queued && !arrivalLeads
		g.led = arrivalLeads || promoted
	} else if !g.led && (g.queued || arriving != nil) && c.planSameSettings() != nil {
		// The limit may have been raised since this call began, and regroup have been here already.
		c.count(regrouping, 1)
		c.planAlert()
	}
	g.queued = g.queued || arriving != nil && !arrivalLeads
	if err := c.planStoreGroup(g); err != nil || !promoted {
		return arrivalLeads, err
	}
	if err := c.planRemove(next); err != nil {
		return false, err
	}
	next.flags |= leads
	return false, c.planReady(next, c.Clock.Wall()+1) // behind a job that came at this same reading of the clock
}

func (c *call) planStoreGroup(g *group) error {
	n, idle := &c.note, g.running == 0 && !g.led
	if g.due != 0 && (c.settings.GroupRate.Count == 0 || g.due <= c.Clock.Wall()) {
		g.due = 0
	}
	switch {
	case g.exists && g.groupState == g.stored && (!idle || g.due != 0):
		if err := n.cursor.Keep(); err != nil {
			return err
		}
	case idle && g.due == 0 && !g.exists:
		n.cursor.KeepGap()
	default:
		if g.exists {
			if err := n.cursor.Remove(); err != nil || idle && g.due == 0 {
				return err
			}
		}
		c.sought, c.given.Value = g.key(c.sought, g.shelf), op.Small(g.name)
		if err := n.cursor.Insert(c.sought, &c.given.Value); err != nil {
			return err
		}
	}
	if idle && g.due != 0 {
		return c.planAddNote(restTable.key(c.sought, uint64(g.due), g.shelf), op.Value{})
	}
	return nil
}

// planJoin adds a job that has become ready to its group.
func (c *call) planJoin(j *job, newest bool) error {
	g, err := c.openGroup(j)
	if err != nil {
		return err
	}
	return c.planJoinOpen(j, &g, newest)
}

func (c *call) planJoinOpen(j *job, g *group, newest bool) error {
	switch first, err := c.planGroup(g, j); {
	case err != nil:
		return err
	case !first:
		j.shelf, j.order = g.shelf, 0
		return c.planInsert(j, grouped)
	}
	if j.flags |= leads; newest && j.Priority == 0 {
		j.Due = 0
		return c.planInsert(j, fresh)
	}
	return c.planReady(j, j.Due)
}

// leave takes a job that was removed from its list out of its group's state.
func (g *group) leave(j *job) {
	if j.list.running() {
		g.running = max(g.running, 1) - 1
	}
	if j.is(leads) {
		g.led = false
	}
	j.flags &^= leads
}

// planLeaveGroup is for a job that has been removed, and will not come back by itself.
func (c *call) planLeaveGroup(j *job) error {
	if len(j.Group) == 0 || !j.list.running() && !j.is(leads) {
		return nil
	}
	g, err := c.openGroup(j)
	if err == nil {
		g.leave(j)
		_, err = c.planGroup(&g, nil)
	}
	return err
}

// planReturnToGroup is for a job whose lease has ended. It is to be ready or, if its timer is set, delayed.
func (c *call) planReturnToGroup(j *job, timed bool) error {
	g, err := c.openGroup(j)
	if err != nil {
		return err
	}
	if g.leave(j); !timed {
		return c.planJoinOpen(j, &g, false)
	}
	if c.groupLimit() == 1 && !g.led && g.running == 0 {
		j.flags, g.led = j.flags|leads, true
	}
	if _, err := c.planGroup(&g, nil); err != nil {
		return err
	}
	return c.planDelay(j)
}

// planStartInGroup counts a job that is being leased. It returns errHeldBack if the group's
// limit has been lowered, or its rate is spent, since the job began to lead.
func (c *call) planStartInGroup(j *job, limited bool) error {
	if err := c.planSameSettings(); err != nil {
		return err
	}
	g, err := c.openGroup(j)
	if err != nil {
		return err
	}
	if limited && g.running >= c.groupLimit() {
		return errHeldBack
	}
	if rate := c.settings.GroupRate; rate.Count != 0 {
		due, wait := rate.spend(g.due, c.Clock.Wall())
		if g.due = due; wait > 0 {
			return errHeldBack
		}
	}
	g.leave(j)
	g.running++
	_, err = c.planGroup(&g, nil)
	return err
}

// planHoldBack moves a leader that planStartInGroup would refuse out of the way, or returns errNothing.
func (c *call) planHoldBack(j *job) error {
	g, err := c.openGroup(j)
	if err != nil {
		return err
	}
	if c.count(setBack, 1); g.running >= c.groupLimit() {
		g.leave(j)
		return c.planJoinOpen(j, &g, false)
	}
	if rate := c.settings.GroupRate; rate.Count != 0 {
		if _, wait := rate.spend(g.due, c.Clock.Wall()); wait > 0 {
			j.dueAfter(c.Clock, wait)
			return c.planDelay(j)
		}
	}
	return errNothing
}

// planReview gives a group the leader that it has room for, and drops its note if it needs none.
func (c *call) planReview(shelf uint64, name []byte) error {
	g, err := c.openShelf(shelf, name)
	if err == nil {
		_, err = c.planGroup(&g, nil)
	}
	return err
}

// sweepRests forgets the empty groups whose rates have recovered.
func (c *call) sweepRests() (timeLeft, error) {
	return c.sweepTimers(restTable, upkeepLimit, func(_ Instant, rest reader) error { return c.planReview(rest.word(), nil) })
}

// regroup reviews, after a change of limit, each group that nobody leads.
func (c *call) regroup() (timeLeft, error) {
	var asked uint64
	if err := c.do(func() error { asked = c.tally().Read(regrouping); return nil }); err != nil {
		return never, err
	}
	err := c.eachNote(groupTable.key(nil), 1, func(key, name []byte) error {
		in := reader{rest: key[1:]}
		if shelf := in.word(); !groupStateIn(in).led {
			return c.do(func() error { return c.chore(func() error { return c.planReview(shelf, name) }) })
		}
		return nil
	})
	if err != nil {
		return never, err
	}
	return never, unless(c.do(func() error {
		return c.chore(func() error {
			if c.tally().Read(regrouping) != asked || c.planSameSettings() != nil {
				return errNothing
			}
			c.tally().Set(regrouping, asked, 0)
			return nil
		})
	}), errNothing)
}

// Group is a group that has jobs, or has lately had.
type Group struct {
	Name    string
	Running int
	// Waiting says that a job is ready for the group's next turn, or is waiting to retry.
	Waiting bool
}

// Groups visits the groups, in no useful order, until visit returns an error. It starts after a name, if that is not empty.
func (q *Queue) Groups(x *op.Client, after string, visit func(Group) error) error {
	from := groupTable.key(nil)
	if after != "" {
		from = groupTable.key(nil, shelfOf([]byte(after)), math.MaxUint64, math.MaxUint64)
	}
	return q.run(x, func(c *call) error {
		return c.eachNote(from, 1, func(key, name []byte) error {
			s := groupStateIn(reader{rest: key[min(groupPrefix, len(key)):]})
			return visit(Group{string(name), int(s.running), s.led})
		})
	})
}
