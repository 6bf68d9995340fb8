package sim

// These races are too narrow for a random schedule to meet often. In each, a victim stalls
// at each step of one call while a rival makes a few, and the rules judge the history.

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/jobs"
)

type race struct {
	// The victim stalls in the last of its calls. It then makes those of afterwards, unless it dies.
	victim, rival, afterwards []cue
	dies                      bool
	// lowers says that the group limit starts at 2, and is configured to 1.
	lowers bool
	// lapses says that a key's window is short, and ages that MaxAge is.
	lapses, ages bool
	// pause, if set, is where the rival stands as the victim's call begins.
	pause milestone
	// meanwhile are another client's calls during the victim's last but one. It stalls just after
	// the last has committed, and the victim's last must then succeed.
	meanwhile []cue
	// hurries has the victim go on as soon as the rival has committed. Third, if set, is a batch that draws its serials in between.
	hurries bool
	third   cue
}

// milestone returns a test of whether a client has come to it.
type milestone func(q *lifeDriver, c *client) (reached func() bool)

type cue func(q *lifeDriver, d *dice) call

var races = map[string]race{
	"a job is linked as one that it waits for completes": {
		victim: []cue{adds(2, plainly), receives(2), adds(1, afterTheFirstTwo)}, rival: []cue{acks(0)}, afterwards: []cue{acks(1)},
	},
	"an ack meets a new edge": {
		victim: []cue{adds(2, plainly), receives(2), acks(1), acks(0)}, rival: []cue{adds(1, afterTheFirstTwo)},
	},
	"two batches take their places": {
		// The third client's draw leaves the count of skipped serials as the victim saw it.
		victim: []cue{adds(1, largely), adds(2, plainly)}, rival: []cue{adds(2, plainly)}, pause: untilDrawn,
		hurries: true, third: adds(2, plainly),
	},
	"a job ages behind a slow batch": {victim: []cue{adds(2, plainly)}, ages: true, rival: []cue{adds(1, plainly), waits}},
	"two jobs replace one":           {victim: []cue{adds(1, replacing), adds(1, replacing)}, rival: []cue{adds(1, replacing)}},
	"a successor is staged behind its replacement": {
		victim: []cue{adds(1, replacing), receives(1), handsOn(later)}, rival: []cue{adds(2, replacing)}, hurries: true,
	},
	"a successor takes a lapsed key ahead of a batch": {
		victim: []cue{adds(1, keyed), waits, receives(1), handsOn(later)}, lapses: true, rival: []cue{adds(2, replacing)}, hurries: true,
	},
	"a successor takes a lapsed key under an enqueue": {
		victim: []cue{adds(1, keyed), waits, receives(1), adds(1, replacing)}, lapses: true, rival: []cue{handsOn(later)}, hurries: true,
	},
	"a staged job is replaced under a receive": {
		victim: []cue{receives(1), lists, receives(1)}, rival: []cue{adds(1, replacing)}, pause: untilTimed,
		meanwhile: []cue{adds(1, replacing), receives(1), handsOn(urgently)},
	},
	"a key is freed by the ending of a dead worker": {
		victim: []cue{adds(1, replacing), receives(1), acksAll}, dies: true, rival: []cue{adds(1, replacing)},
	},
	"a limit is raised as a job joins": {
		victim: []cue{adds(1, inAGroup), receives(1), adds(1, inAGroup)}, rival: []cue{configures}, afterwards: []cue{receives(1)},
	},
	"a lower limit meets a leader": {
		victim: []cue{adds(2, inAGroup), receives(1), configures}, lowers: true, rival: []cue{receives(1)}, afterwards: []cue{receives(1)},
	},
	"a job joins as its group runs dry": {
		victim: []cue{adds(2, inAGroup), receives(1), cancels(1), acks(0)}, rival: []cue{adds(1, inAGroup)}, afterwards: []cue{receives(1)},
	},
	"a run is removed under a reader": {victim: []cue{adds(6, plainly), lists}, rival: []cue{receives(6)}},
	"a run is removed under a cancel": {victim: []cue{adds(6, plainly), cancels(2)}, rival: []cue{receives(6), adds(3, plainly)}},
	"a run loses a job to a cancel":   {victim: []cue{adds(5, plainly), receives(5)}, rival: []cue{cancels(2)}},
	"a signpost goes up as its job leaves": {
		victim: []cue{adds(1, plainly), receives(1), receives(1)}, rival: []cue{adds(1, plainly)}, pause: untilCommitted,
	},
}

// adds enqueues jobs that a function describes: one by itself, or several as a batch.
func adds(count int, describe func(*lifeDriver, *jobPlan)) cue {
	return func(q *lifeDriver, d *dice) call {
		set := q.newJobs(d, count)
		for i := range set.all {
			describe(q, &q.plans[i])
		}
		if count == 1 {
			return q.enqueueOne("enqueue", len(q.plans)-1, 0, jobs.Enqueue, nil)
		}
		return q.commit(d, "enqueue-all", nil, set)
	}
}

func plainly(*lifeDriver, *jobPlan)      {}
func inAGroup(_ *lifeDriver, p *jobPlan) { p.group, p.More.Group = 1, "g1" }

func largely(_ *lifeDriver, p *jobPlan) { p.Body = append(p.Body, make([]byte, maxInline)...) }

func keyed(_ *lifeDriver, p *jobPlan) { p.setKey(1) }

func replacing(_ *lifeDriver, p *jobPlan) {
	p.setKey(1)
	p.More.Unique, p.More.Replace = true, true
}

func afterTheFirstTwo(q *lifeDriver, p *jobPlan) {
	p.after, p.More.After = 3, []jobs.ID{q.plans[0].id, q.plans[1].id}
}

func receives(limit int) cue {
	return func(q *lifeDriver, _ *dice) call { return q.receiveUpTo(limit, 0, false) }
}

func acks(lease int) cue {
	return func(q *lifeDriver, _ *dice) call { return q.use("ack", q.leases[lease]) }
}

func cancels(job int) cue {
	return func(q *lifeDriver, _ *dice) call { return q.act("cancel", job) }
}

func acksAll(q *lifeDriver, _ *dice) call    { return q.endAll(isAcking, slices.Clone(q.leases)) }
func configures(q *lifeDriver, _ *dice) call { return q.configure() }
func lists(q *lifeDriver, _ *dice) call      { return q.list(0, jobs.Ready) }
func waits(q *lifeDriver, _ *dice) call      { return q.upkeep(1, true) } // the other queue gets the upkeep

// handsOn forwards the first lease to a job with its key.
func handsOn(describe func(*jobPlan)) cue {
	return func(q *lifeDriver, d *dice) call {
		set := q.newJobs(d, 1)
		p := &q.plans[len(q.plans)-1]
		p.setKey(1)
		p.More.Unique = true
		describe(p)
		return q.commit(d, "forward", q.leases[0], set)
	}
}

func later(p *jobPlan)    { p.Delay = time.Minute }
func urgently(p *jobPlan) { p.Priority = 1 }

// untilTimed is an enqueue's reading of the clock, which comes just before it draws its serials.
func untilTimed(q *lifeDriver, _ *client) func() bool {
	before := q.readings
	return func() bool { return q.readings != before }
}

// untilDrawn is the start of a batch's operation, since the draw is a chore.
func untilDrawn(_ *lifeDriver, c *client) func() bool {
	return func() bool { return c.x != nil && c.x.Record.State() == backup.Pending && !c.x.Record.IsChore() }
}

func untilCommitted(_ *lifeDriver, rival *client) func() bool {
	return func() bool { return rival.x != nil && rival.x.Commits() != 0 }
}

// play reports whether the victim was still in its call after so many steps.
func (r *race) play(t *trial, steps int) (stalled bool) {
	q := lifeOf(t)
	following := func(cues []cue) *client {
		var c *client
		c = t.newClient(true, len(cues), func(d *dice) call { return cues[len(cues)-1-c.left](q, d) })
		return c
	}
	victim, rival := following(slices.Concat(r.victim, r.afterwards)), following(r.rival)
	first, second := t.machine.start(victim.live), t.machine.start(rival.restart)
	reach := func(left int) {
		for victim.left > left {
			first.advance(1)
		}
	}
	reach(len(r.afterwards) + min(len(r.meanwhile), 1))
	run := func(p *process, c *client, until milestone) {
		for reached := until(q, c); !reached(); {
			p.advance(1)
		}
	}
	if r.pause != nil {
		run(second, rival, r.pause)
	}
	if r.meanwhile != nil {
		c := following(r.meanwhile)
		other := t.machine.start(c.live)
		run(other, c, func(*lifeDriver, *client) func() bool {
			return func() bool { return c.x != nil && c.x.Commits() == uint64(len(r.meanwhile)) }
		})
		defer other.finish()
	}
	reach(len(r.afterwards))
	e := victim.current
	first.advance(steps)
	if stalled = e.fate == unknown; stalled && r.dies {
		first.kill()
		victim.killed()
	}
	if r.hurries {
		run(second, rival, untilCommitted)
		if r.third != nil {
			c := following([]cue{r.third})
			third := t.machine.start(c.live)
			run(third, c, untilDrawn)
			defer third.finish()
		}
		first.finish()
	}
	second.finish()
	// The rules would let a call that is still open take effect later than it has.
	if first.finish(); r.meanwhile != nil && e.reply.err != nil {
		failf("%s: %v", e.name, e.reply.err)
	}
	return stalled
}

func TestRaces(t *testing.T) {
	var all []*scenario
	for name := range races {
		all = append(all, &scenario{
			name: name, empty: true,
			kinds: func(d *dice) []*kind {
				d.largePercent = 0
				q := newLifeDriver(d, 0)
				if races[name].lowers {
					q.settings[0].GroupLimit, q.change.GroupLimit, q.settings[1].GroupLimit = 2, 1, 0
				}
				if races[name].lapses {
					q.keysLapse, q.settings[0].KeyWindow = true, time.Minute
				}
				if races[name].ages {
					q.settings[0].MaxAge = time.Minute
				}
				return q.asKinds("queue")
			},
			prepare: func(t *trial, founder *client) { lifeOf(t).prepare(t, founder) },
		})
	}
	eachScenario(t, all, func(t *testing.T, s *scenario, c *counts) {
		m, r := s.machine(t), races[s.name]
		for steps, stalled := 1, true; stalled; steps += max(1, 64/scaled(16)) {
			if err := s.run(m, 1, c, func(t *trial) { stalled = r.play(t, steps) }); err != nil {
				report(t, 1, fmt.Errorf("stalled after %d steps: %w", steps, err))
			}
		}
		requireRan(t, map[string]int{"a stall": c.trials - 1})
	})
}
