package jobs

// This file makes every transition that time or a death has made due, and finishes what
// killed processes have committed to. No process is in charge: Receive calls it when it
// is needed, and so does whoever looks at the queue. With nothing to do it writes nothing.

import (
	"cmp"
	"math"
	"time"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/tally"
	"github.com/nvstore/nvstore/pmem"
)

const (
	// upkeepInterval is how long a holder's death, or a jump of the wall clock, can go
	// unnoticed by a process that receives. It costs a system call for each holder.
	upkeepInterval = 150 * time.Millisecond
	// upkeepLimit bounds what one duty does at a time, so that a million timers which fall due together delay no one receive.
	upkeepLimit = 256
	// longestSleep bounds the sleep of a receiver that has nothing to look after.
	longestSleep = 5 * time.Second
)

// timeLeft is how long it will be until a duty has more to do.
type timeLeft time.Duration

const never = timeLeft(math.MaxInt64 / 4)

// duties are what upkeep does besides filing and the delayed jobs, in order. Each has a
// quick test of whether it may have anything to do.
var duties = [...]struct {
	needed func(c *call, timers bool) bool
	do     func(*call) (timeLeft, error)
	// prompt has it done whenever a timer has been set, and not only at each upkeepInterval.
	prompt bool
}{
	{nonzero(endings), (*call).finishEndings, true},
	{func(c *call, _ bool) bool { return c.running() != 0 }, (*call).reclaimLeases, false},
	{nonzero(regrouping), (*call).regroup, true},
	{hasTimers, (*call).sweepTicks, true},
	{hasTimers, (*call).sweepExpiries, false},
	{hasTimers, (*call).sweepRests, false},
	{func(c *call, _ bool) bool { return c.settings.MaxAge != 0 }, (*call).sweepAged, false},
	{func(c *call, _ bool) bool { return c.hasExcess() }, func(c *call) (timeLeft, error) { return never, c.dropExcess() }, false},
	{nonzero(linking), func(c *call) (timeLeft, error) { return never, c.linkAll() }, false},
	{nonzero(notices), (*call).tellDependants, false},
	{nonzero(inBlocked), (*call).visitSources, false},
	{func(c *call, _ bool) bool { return c.keptCount() != 0 }, (*call).evict, false},
	{func(c *call, _ bool) bool { return c.length(windowsPart) != 0 }, func(c *call) (timeLeft, error) { return never, c.forgetKeys(upkeepLimit) }, false},
}

func nonzero(counter tally.Counter) func(*call, bool) bool {
	return func(c *call, _ bool) bool { return c.tally().Read(counter) != 0 }
}

func hasTimers(_ *call, timers bool) bool { return timers }

// outlook is what a process's last upkeep found. Its times are on the steady clock.
type outlook struct {
	// version is that of inDelayed before it began.
	version uint64
	// dueAt is when upkeep is next needed, and thoroughAt when it must do every duty.
	dueAt, thoroughAt time.Duration
	// calmUntil is dueAt for as long as no job is ready, running or blocked.
	calmUntil time.Duration
	// wallAtZero is the wall clock less the steady one.
	wallAtZero Instant
}

func (c *call) upkeepDue(now time.Duration) bool {
	o := c.outlook.Load()
	return now >= o.dueAt || c.tally().Version(inDelayed) != o.version
}

// Upkeep does all that is due.
func (q *Queue) Upkeep(x *op.Client) error {
	return q.run(x, func(c *call) error {
		for {
			if more, err := c.upkeep(true); !more || err != nil {
				return err
			}
		}
	})
}

// KeepUp is Upkeep if its time has come, for a waiter that does not receive.
func (q *Queue) KeepUp(x *op.Client) error {
	if _, manual := q.Clock.(manualClock); !manual && q.outlook.Load().dueAt > q.Clock.Steady() {
		return nil
	}
	return q.Upkeep(x)
}

// upkeep does a bounded amount of each duty, and reports whether it left some that is due.
func (c *call) upkeep(thorough bool) (more bool, err error) {
	began, last := c.Clock.Steady(), c.outlook.Load()
	next := *last
	if thorough = thorough || began >= last.thoroughAt; thorough {
		next = outlook{thoroughAt: began + upkeepInterval, calmUntil: began + longestSleep, wallAtZero: c.Clock.Wall() - Instant(began)}
	}
	// A full store is no reason not to receive, and one duty's trouble none to neglect the others.
	note := func(trouble error) { err = cmp.Or(err, unless(trouble, pmem.ErrFull)) }
	if err := c.do(func() error { next.version = c.tally().Version(inDelayed); return nil }); err != nil {
		return false, err
	}
	filing := c.file()
	c.stuck = filing != nil
	note(filing)

	var needed [len(duties)]bool
	var timed bool
	note(c.do(func() error {
		timers := !nothing(c.findNote(&c.note, expiryTable.key(c.sought), 0))
		for i := range duties {
			needed[i] = (thorough || duties[i].prompt) && duties[i].needed(c, timers)
		}
		timed = c.tally().Read(inDelayed) != 0 || c.running() != 0
		return nil
	}))
	for i := range duties {
		if needed[i] {
			wait, trouble := duties[i].do(c)
			c.stuck = c.stuck || i == 0 && trouble != nil
			note(trouble)
			at := began + time.Duration(wait)
			more, next.thoroughAt, next.calmUntil = more || wait == 0, min(next.thoroughAt, at), min(next.calmUntil, at)
		}
	}
	if next.dueAt = next.thoroughAt; timed {
		wait, byWall, trouble := c.sweepDelayed()
		note(trouble)
		more, next.dueAt = more || wait == 0, min(next.dueAt, began+time.Duration(wait))
		if next.calmUntil = min(next.calmUntil, began+time.Duration(wait)); byWall {
			next.calmUntil = next.dueAt
		}
	}
	c.followUp()
	c.outlook.Store(&next)
	return more, err
}

// Patience returns how long a receiver that has found nothing may sleep, unless it is woken.
func (q *Queue) Patience(x *op.Client) (sleep time.Duration, err error) {
	err = q.run(x, func(c *call) error {
		return c.do(func() error {
			o, t, now := c.outlook.Load(), c.tally(), c.Clock.Steady()
			switch {
			case t.Version(inDelayed) != o.version:
			case c.unfinished() == int(t.Read(inDelayed)) && t.Read(notices) == 0:
				sleep = max(o.calmUntil, o.dueAt) - now
			case c.settings.Rate.Count != 0 && !c.paused() && (c.length(freshPart) != 0 || t.Read(inReady) != 0):
				sleep = min(o.dueAt-now, c.rateWait())
			default:
				sleep = o.dueAt - now
			}
			return nil
		})
	})
	return sleep, err
}

// forgetLost zeroes the counters of a table that is empty. They differ only after damage has cost a note.
func (c *call) forgetLost(t table, these ...tally.Counter) error {
	return unless(c.doChore(func() error {
		if c.dependOn(these...); c.tally().Read(these[0]) == 0 {
			return errNothing
		}
		if err := c.findNote(&c.note, t.key(c.sought), 1); !nothing(err) {
			return cmp.Or(err, errNothing)
		}
		c.note.cursor.KeepGap()
		return nil
	}, func() error {
		for _, counter := range these {
			c.tally().Set(counter, c.tally().Read(counter), 0)
		}
		return nil
	}), errNothing)
}
