package jobs

import (
	"fmt"
	"math"
	"time"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/tally"
)

// State is a job's state, as users know it.
type State uint8

// The states.
const (
	Ready State = iota
	Delayed
	Running
	Dead
	Blocked
	Completed
	Cancelled
	stateCount
)

func errNoState(s State) error { return fmt.Errorf("%w: there is no state %d", op.ErrUnsupported, s) }

func (j *job) state() State {
	switch {
	case j.list != staged:
		return lists[j.list].state
	case j.is(waits):
		return Blocked
	case j.Due != 0:
		return Delayed
	}
	return Ready
}

// dueForUsers is a job's Due as the wall clock now runs. For a running job it is the lease's end, and for a ready one 0.
func (c *call) dueForUsers(j *job) Instant {
	switch j.list {
	case leased:
		return c.Clock.Wall() + Instant(time.Duration(j.Due)-c.Clock.Steady())
	case delayed, detached:
		if now := c.Clock.Wall() + Instant(j.remaining(c.Clock)); j.Due.until(now).Abs() > time.Second {
			return now
		}
	case fresh, ready, grouped:
		return 0
	}
	return j.Due
}

// Stats are a queue's counts, as package queue documents them.
type Stats struct {
	Ready, Delayed, Running, Dead       int
	Enqueued, Delivered, Acked, Removed uint64
	Oldest                              time.Duration
	Paused                              bool
	Blocked, Completed, Cancelled       int
	Expired, Dropped                    uint64
	Waiting                             time.Duration
}

// Unfinished counts the jobs that are ready, delayed, blocked or running. Under concurrent
// change it may count too many, never too few.
func (q *Queue) Unfinished(x *op.Client) (count int, err error) {
	err = q.run(x, func(c *call) error {
		return c.do(func() error { count = c.unfinished(); return nil })
	})
	return count, err
}

// Stats returns the counts, and writes nothing. A job that is due to change its
// state counts in the old one until Upkeep.
func (q *Queue) Stats(x *op.Client) (stats Stats, err error) {
	err = q.run(x, func(c *call) error {
		return c.doBare(func() error {
			stats = c.counts()
			stats.Oldest, stats.Waiting = c.ages()
			return nil
		})
	})
	return stats, err
}

// counts returns one instant, unless the queue is too busy to be seen still.
func (c *call) counts() (stats Stats) {
	const tries = 100
	t := c.tally()
	read := [...]tally.Counter{issued, skipped, deliveries, acked, returned, removed, inDelayed, inDead, inBlocked, inCompleted, inCancelled}
	versions := func() (all [len(read)]uint64) {
		for i, counter := range read {
			all[i] = t.Version(counter)
		}
		return all
	}
	for range tries {
		before := versions()
		stats = Stats{
			Acked: t.Read(acked), Removed: t.Read(removed), Delayed: int(t.Read(inDelayed)), Dead: int(t.Read(inDead)),
			Blocked: int(t.Read(inBlocked)), Completed: int(t.Read(inCompleted)), Cancelled: int(t.Read(inCancelled)),
			Expired: t.Read(expired), Dropped: t.Read(dropped),
		}
		ended, delivered, gaps := stats.Acked+t.Read(returned), t.Read(deliveries), t.Read(skipped)
		stats.Delivered, stats.Paused, stats.Enqueued = delivered/2, delivered%2 != 0, t.Read(issued)-gaps
		stats.Running = max(0, int(stats.Delivered-ended))
		stats.Ready = max(0, int(stats.Enqueued-stats.Acked-stats.Removed)-stats.Dead-stats.Delayed-stats.Running-stats.Blocked)
		if versions() == before {
			break
		}
	}
	return stats
}

// ages returns how long ago the oldest ready job was enqueued, and the longest that one
// has been ready. Ready is in order of serial, so for that it looks at the first few of
// each priority, and at the first group's turn. A damaged job has no age, and is for Receive to report.
func (c *call) ages() (oldest, waiting time.Duration) {
	const firstFew = 32
	now, j, hazards := c.Clock.Wall(), &c.job, c.x.HazardMark()
	enqueued, since := now, now
	see := func() { enqueued, since = min(enqueued, j.Enqueued), min(since, j.readySince()) }
	if c.x.Observe(func() error { return c.findFront(j) }) == nil {
		see()
	}
	for from := (place{}); ; {
		c.x.ReuseHazards(hazards)
		if c.x.Observe(func() error { return c.seek(j, readyPart, from) }) != nil || j.shelf < from.shelf || j.shelf == math.MaxUint64 {
			return enqueued.until(now), since.until(now)
		}
		first := j.place()
		if from = (place{shelf: j.shelf, order: 1}); j.order != 0 {
			from = place{shelf: j.shelf + 1}
		}
		for i := 0; i < firstFew && j.shelf == first.shelf && j.order == first.order; i++ {
			if see(); j.cursor.Next() != nil || c.load(j, readyPart) != nil {
				break
			}
		}
	}
}
