package jobs

// This file is how a job ends: completed, cancelled or dead; and the keeping of finished jobs.

import (
	"errors"
	"fmt"
	"time"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/tally"
	"github.com/nvstore/nvstore/pmem"
)

// cancellation says how a job that does not complete is to finish.
type cancellation struct {
	// keep has it kept, if the queue has a retention.
	keep bool
	// reason, if not empty, becomes its last error, and counter is a total to add it to.
	reason  string
	counter tally.Counter
	// onlyWaiting spares a dead job.
	onlyWaiting bool
}

// resultRetention is how long a queue that has no retention keeps a job that has a result.
const resultRetention = time.Minute

// planLeave is for a job that has been removed from its list, and is to finish or die.
func (c *call) planLeave(j *job) error {
	if j.list.running() {
		c.count(returned, 1)
	}
	return c.planLetGo(j)
}

// planLetGo gives up what an unfinished job has besides its place.
func (c *call) planLetGo(j *job) error {
	if j.flags == 0 && j.Expires == 0 && len(j.Group) == 0 || j.list == dead {
		return nil
	}
	if err := c.planLeaveGroup(j); err != nil {
		return err
	}
	if err := c.planFreeKey(j); err != nil {
		return err
	}
	return c.planNoExpiry(j)
}

// planCancel is planDiscard of the job that has an id, if that is waiting or dead.
func (c *call) planCancel(j *job, id ID, how cancellation) error {
	switch err := c.find(j, id); {
	case err != nil:
		return err
	case j.list.running():
		return ErrRunning
	case j.list.kept() || j.list == dead && how.onlyWaiting:
		return errNothing
	case j.list == staged && !j.is(sharesKey): // one that has its key may lie behind its replacement, which is filed first
		return errUnfiled
	}
	return c.planDiscard(j, how)
}

// errUnfiled is met only in a full store: whoever looks for a job files the staged ones first.
var errUnfiled = errors.Join(pmem.ErrFull, errors.New("the job's batch cannot be filed until there is space"))

// planDiscard finishes, as cancelled, a job that a search has found.
func (c *call) planDiscard(j *job, how cancellation) error {
	if err := c.planRemove(j); err != nil {
		return err
	}
	return c.planCancelled(j, how)
}

// planCancelled is planDiscard for a job that has been removed.
func (c *call) planCancelled(j *job, how cancellation) error {
	if err := c.planLeave(j); err != nil {
		return err
	}
	c.count(removed, 1)
	if c.count(how.counter, 1); how.reason != "" && how.keep && c.settings.Retention != 0 {
		j.fail(c.Clock.Wall(), how.reason)
	}
	if err := c.planNotice(j.ID, cancelled); err != nil {
		return err
	}
	return c.planFinished(j, cancelled, how.keep && c.settings.Retention != 0, nil)
}

// planCompleted finishes a job whose lease has been removed. Result may be nil.
func (c *call) planCompleted(j *job, result *op.Value) error {
	if err := c.planLetGo(j); err != nil {
		return err
	}
	// See planNotice. Every edge is added by a round that acquires acked, so this needs no claim of its own.
	var watched bool
	c.tally().AddAfter(acked, 1, func() { watched = !c.tally().IsZero(edges) })
	if watched {
		if err := c.planNotice(j.ID, completed); err != nil {
			return err
		}
	}
	return c.planFinished(j, completed, c.settings.Retention != 0 || result != nil, result)
}

func (c *call) planFinished(j *job, as list, keep bool, result *op.Value) error {
	c.x.Wake(c.Departures())
	c.x.Wake(c.EndOf(j.ID))
	if keep {
		// A full store keeps no job, so that it can be drained. But it never drops a result.
		if err := c.planKeep(j, as, result); !errors.Is(err, errNotKept) {
			return err
		}
	}
	c.x.Discard(&j.Element)
	return nil
}

var errNotKept = errors.New("no room to keep the job")

func (c *call) planKeep(j *job, as list, result *op.Value) error {
	j.list, j.Due, j.flags, j.progress = as, c.Clock.Wall(), j.flags&holdsKey, nil
	j.shelf, j.order = firstPlace(as).shelf, uint64(j.Due)
	var err error
	if result != nil {
		err = c.planGive(notesPart, c.indexKey(j), *result)
	} else if err = c.growing(func() error { return c.planGive(notesPart, c.indexKey(j), op.Value{}) }); errors.Is(err, pmem.ErrFull) {
		err = errNotKept
	}
	if err != nil {
		return err
	}
	c.finished = c.finished || c.settings.MaxRetained != 0
	return c.planInsert(j, as)
}

// planBury makes a dead letter of a job that has been through planLeave. The reason, if not empty, is one more failure.
func (c *call) planBury(j *job, reason string) error {
	j.shelf, j.order, j.Due, j.progress = deadShelf, 0, c.Clock.Wall(), nil
	if j.flags &= holdsKey; reason != "" {
		j.fail(j.Due, reason)
	}
	c.x.Wake(c.Departures())
	c.x.Wake(c.EndOf(j.ID))
	return c.planInsert(j, dead)
}

// LogDeath tells the Logger of a dead letter.
func (q *Queue) LogDeath(id ID, attempts int, reason string) {
	if q.Logger != nil {
		q.Logger.Error("a job is dead", "queue", q.Entry.Name, "error", reason, "job", fmt.Sprintf("%x", id.Pack()), "attempt", attempts)
	}
}

// logIfDead is for a job that a chore has just moved.
func (c *call) logIfDead(j *job, reason string) {
	if j.list == dead {
		c.LogDeath(j.ID, int(j.Attempts), reason)
	}
}

// followUp does what the finishing of jobs has made due. If it fails or is killed, upkeep does.
func (c *call) followUp() {
	if c.finished {
		_, _ = c.tellDependants()
		if c.settings.MaxRetained != 0 {
			_, _ = c.evict()
		}
		c.finished = false
	}
}

func (c *call) keptCount() int { return int(c.tally().Read(inCompleted) + c.tally().Read(inCancelled)) }

// evict removes the kept jobs that are too old, or too many, first finished first.
func (c *call) evict() (wait timeLeft, err error) {
	for range upkeepLimit {
		var j *job
		wait = never
		err := c.doChore(func() (err error) {
			retention := c.settings.Retention
			if j, err = c.firstKept(); err != nil {
				return err
			}
			if retention == 0 {
				retention = resultRetention
			}
			if wait = timeLeft(c.Clock.Wall().until(j.Due.after(retention))); wait <= 0 {
				return nil
			}
			limit := c.settings.MaxRetained
			if limit == 0 || c.keptCount() <= limit {
				return errNothing
			}
			// Two clients must not each evict a job for one too many.
			if c.dependOn(inCompleted, inCancelled); c.keptCount() <= limit {
				return errNothing
			}
			return nil
		}, func() error { return c.planEvict(j) })
		if err != nil {
			return wait, unless(err, errNothing)
		}
	}
	return 0, nil
}

func (c *call) firstKept() (first *job, err error) {
	for i, j := range [...]*job{&c.job, &c.rival} {
		l := completed + list(i)
		if c.tally().Read(lists[l].counter) == 0 {
			continue
		}
		if err := c.seek(j, parkedPart, firstPlace(l)); err == nil && j.list == l && (first == nil || j.order < first.order) {
			first = j
		} else if unless(err, errNothing) != nil {
			return nil, err
		}
	}
	if first == nil {
		return nil, errNothing
	}
	return first, nil
}

func (c *call) planEvict(j *job) error {
	c.x.Discard(&j.Element)
	return c.planRemove(j)
}
