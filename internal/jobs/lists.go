package jobs

// This file is the lists that a job can be in, and the removal and insertion that every
// transition is made of. Those two keep the counters and the index in step.

import (
	"errors"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/tally"
	"github.com/nvstore/nvstore/nvlist"
	"github.com/nvstore/nvstore/pmem"
)

// list is where a job is. Several lists can share a part, each on shelves of its own.
type list uint8

// The lists, with what a job's shelf and order are in each.
const (
	fresh     list = iota // jobs of priority 0 that were ready at once, and have not been out; by serial
	staged                // batches that have committed, and are yet to be filed
	ready                 // the priority's rank; 0, or a group's turn
	delayed               // the boot, or 0 for the wall clock; the due time on that clock
	leased                // the holder; 0
	detached              // as delayed, with the end of a lease that no process holds
	dead                  // deadShelf; 0
	completed             // completedShelf; when it finished
	cancelled             // cancelledShelf; likewise
	blocked               // blockedShelf; 0
	grouped               // the group's shelf; 0
	listCount
)

// The shelves of parkedPart. Those from firstGroupShelf up are groups.
const (
	deadShelf uint64 = iota
	completedShelf
	cancelledShelf
	blockedShelf
	firstGroupShelf uint64 = 1 << 63
)

const noIndex = tables

var lists = [listCount]struct {
	part    part
	state   State
	counter tally.Counter
	// index is the table that leads from a serial to its place, where a search by serial could not.
	index table
}{
	fresh:     {freshPart, Ready, none, noIndex},
	staged:    {stagedPart, Ready, none, noIndex},
	ready:     {readyPart, Ready, inReady, readyIndex},
	delayed:   {delayedPart, Delayed, inDelayed, delayedIndex},
	leased:    {leasedPart, Running, none, noIndex},
	detached:  {delayedPart, Running, none, detachedIndex},
	dead:      {parkedPart, Dead, inDead, noIndex},
	completed: {parkedPart, Completed, inCompleted, keptIndex},
	cancelled: {parkedPart, Cancelled, inCancelled, keptIndex},
	blocked:   {parkedPart, Blocked, inBlocked, noIndex},
	grouped:   {parkedPart, Ready, none, groupedIndex},
}

func listOf(p part, r *Record) list {
	switch {
	case p == delayedPart && r.is(isDetached):
		return detached
	case p != parkedPart:
		return [...]list{freshPart: fresh, stagedPart: staged, readyPart: ready, delayedPart: delayed, leasedPart: leased}[p]
	case r.shelf <= blockedShelf:
		return dead + list(r.shelf)
	}
	return grouped
}

func (l list) running() bool { return lists[l].state == Running }
func (l list) kept() bool    { return l == completed || l == cancelled }

// waiting reports whether a list's jobs are unfinished, and not running.
func (l list) waiting() bool { return l != dead && !l.running() && !l.kept() }

// job is a job in a client's hands: one that a search has found, or a new one. Its
// Record then becomes that of the next list.
type job struct {
	Record
	op.Element
	list   list
	cursor nvlist.Cursor
	// room is the size of record that fits the block which the job leaves, and
	// roomForIndex says the same of an index note. See planInsert.
	room         int
	roomForIndex bool
}

// key is the job's deduplication key, and not its element's.
func (j *job) key() []byte { return j.Record.Key }

// dequeSlack is how much longer a deque's links are than a sorted map's.
const dequeSlack = int(pmem.CellSize)

// decode fills in a job from its element.
func (j *job) decode(from part) error {
	j.room, j.roomForIndex = len(j.Element.Key), false
	if err := j.VerifyKey(); err != nil {
		return err
	}
	if !j.Record.decode(j.Element.Key) {
		item, _ := j.Spans()
		return &op.ItemDamage{Damage: pmem.Damage{At: item.Start, What: "a job's record is not valid"}}
	}
	if from == windowsPart {
		return nil
	}
	if j.list = listOf(from, &j.Record); j.list <= staged {
		j.room += dequeSlack
	}
	return nil
}

// seek finds the first job of a sorted part from a place on, or returns errNothing.
func (c *call) seek(j *job, p part, from place) error {
	c.sought = from.appendTo(c.sought[:0])
	if err := j.cursor.Open(c.x, c.part(p), c.sought); err != nil {
		return err
	}
	return c.load(j, p)
}

// load reads the job that a cursor is at.
func (c *call) load(j *job, p part) error {
	if err := j.cursor.Load(&j.Element); errors.Is(err, op.ErrEmpty) {
		return errNothing
	} else if err != nil {
		return err
	}
	if err := j.decode(p); err != nil {
		return newObstacle(p, j.Element.Key, err)
	}
	return nil
}

// seekAt is seek of the job at exactly a place. If there is none, it keeps no hazard pointer.
func (c *call) seekAt(j *job, p part, at place) error {
	hazards := c.x.HazardMark()
	err := c.seek(j, p, at)
	if err == nil && j.place() != at {
		err = errNothing
	}
	if err != nil {
		if nothing(err) {
			j.cursor.ExpectAbsence(c.sought)
		}
		c.x.ReuseHazards(hazards)
	}
	return err
}

// planTakeFront removes the first element of a deque, or returns op.ErrEmpty.
func (c *call) planTakeFront(j *job, p part) error {
	if err := c.x.TakeDamaged(op.End{Container: c.part(p)}, &j.Element); err != nil {
		return err
	}
	if err := j.decode(p); err != nil {
		return newObstacle(p, nil, err)
	}
	if p == freshPart {
		return c.planUnpost(j.ID.Serial)
	}
	return nil
}

// planRemove takes a job that a search has found out of its list. It must then go to
// planInsert, or have its value discarded. Whoever ends a lease counts that.
func (c *call) planRemove(j *job) error {
	if j.list == staged {
		c.dependOn(inReady) // or a receive could miss both it and its replacement: see look
		return c.line.Remove()
	}
	if j.list == fresh {
		if err := c.line.Remove(); err != nil {
			return err
		}
		return c.planUnpost(j.ID.Serial)
	}
	if err := j.cursor.Remove(); err != nil || j.list == leased {
		return err
	}
	c.count(lists[j.list].counter, -1)
	if j.list == blocked {
		return unless(c.planDropNote(countdownTable.serialKey(c.sought, j.ID.Serial)), errNothing)
	}
	if !c.indexed(j) {
		return nil
	}
	err := c.planDropNote(c.indexKey(j))
	if j.roomForIndex = err == nil; nothing(err) {
		c.lessen(unindexed)
		return nil
	}
	return err
}

// narrowPriority bounds the priorities whose jobs are found by trying each.
const narrowPriority = 8

// indexed reports whether a job should have an index note.
func (c *call) indexed(j *job) bool {
	if j.list != ready {
		return lists[j.list].index != noIndex
	}
	wide := j.Priority < -narrowPriority || j.Priority > narrowPriority
	return j.order != 0 || wide && !c.former(j.ID.Serial)
}

// former reports whether a serial was drawn by a release that wrote format 1.
func (c *call) former(serial uint64) bool { return serial < c.tally().Read(firstNew) }

func (c *call) indexKey(j *job) []byte {
	c.sought = lists[j.list].index.serialKey(c.sought, j.ID.Serial, j.shelf, j.order)
	return c.sought
}

// planInsert puts a job, whose place is set, in a list. It leaves the record in c.encoded.
//
// A move may use the reserve only for as many bytes as it frees. Otherwise jobs that keep
// failing in a full store would use it up, and no job could be received. So what does not
// fit the blocks that the job leaves must find ordinary space, or be done without.
func (c *call) planInsert(j *job, to list) error {
	j.list = to
	c.count(lists[to].counter, 1)
	if !to.kept() && c.indexed(j) {
		if err := c.planIndex(j); err != nil {
			return err
		}
	}
	p := lists[to].part
	if c.encoded = j.appendTo(c.encoded[:0]); len(c.encoded) > j.room && c.draining() {
		if err := c.growing(func() error { return c.planGive(p, c.encoded, j.Value) }); !errors.Is(err, pmem.ErrFull) {
			return err
		}
		j.shrink(j.room, c.encoded)
		c.encoded = j.appendTo(c.encoded[:0])
	}
	return c.planGive(p, c.encoded, j.Value)
}

func (c *call) planIndex(j *job) error {
	add := func() error { return c.planAddNote(c.indexKey(j), op.Value{}) }
	if j.roomForIndex || !c.draining() {
		return add()
	}
	err := c.growing(add)
	if errors.Is(err, pmem.ErrFull) {
		c.count(unindexed, 1)
		return nil
	}
	return err
}

// planAlert has receivers, awake or asleep, look at the timers again.
func (c *call) planAlert() {
	c.dependOn(inDelayed)
	c.x.Wake(c.Arrivals())
}

// planReady makes a job ready, as of a time. One that is in a group may have to wait for its turn.
func (c *call) planReady(j *job, since Instant) error {
	if j.Due = since; len(j.Group) != 0 && !j.is(leads) {
		g, err := c.openGroup(j)
		if err != nil {
			return err
		} else if !g.exists {
			return c.borrowing(func() error { return c.planJoinOpen(j, &g, false) }) // for the group's note
		}
		return c.planJoinOpen(j, &g, false)
	}
	j.shelf, j.order = rank(j.Priority), 0
	if j.is(leads) {
		j.order = c.tally().Add(turns, 1) + 1
	}
	c.x.Wake(c.Arrivals())
	return c.planInsert(j, ready)
}

// planDelay puts a job whose timer is set in delayed.
func (c *call) planDelay(j *job) error {
	c.x.Wake(c.Arrivals())
	return c.planInsert(j, delayed)
}
