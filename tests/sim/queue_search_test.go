package sim

// No call shows when a chore is done. So the model of a job's whole life is the set of all the
// ledgers that the history so far can have left. Before each call it adds those that chores lead
// to, and drops those with a chore that the call must have done. A history is legal while one is left.

import (
	"errors"
	"fmt"
	"slices"

	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/nvlist"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

// callNumber is a call's place among its driver's. Number 0 stands for any chore.
type callNumber uint8

// lifeCall is what the rules know of a call.
type lifeCall struct {
	*event
	driver *lifeDriver
	number callNumber
	queue  int
	// What it does first: finish the queue's batches and endings; also its timers; also the leases of the dead.
	files, keepsUp, thorough bool
	// final marks the reading that ends a trial, after all upkeep.
	final bool

	returned              bool
	lasted                timer
	holder                pmem.Process
	deadBefore, deadAfter []pmem.Process
}

func (c *lifeCall) endsBefore(other *lifeCall) bool { return c.end < other.begin }

func (c *lifeCall) hours() timer { return timer{c.lasted.first, min(c.lasted.last, c.driver.hour)} }

// now bounds when a call took effect. Others may finish the round of one that was killed.
func (c *lifeCall) now() hour {
	if c.returned {
		return c.lasted.last
	}
	return c.driver.hour
}

// outlives reports whether another call's process may have died before this one took effect, and follows whether it surely had.
func (c *lifeCall) outlives(other *lifeCall) bool {
	return !c.returned || slices.Contains(c.deadAfter, other.holder)
}

func (c *lifeCall) follows(other *lifeCall) bool { return slices.Contains(c.deadBefore, other.holder) }

// current returns the first queue's settings. A trial changes them at most once.
func (q *lifeDriver) current(l *ledger) *jobs.Settings { return &q.settings[min(l.configured, 1)] }

// changing reports whether some call that saw the old settings may have been running when another began.
func (q *lifeDriver) changing(l *ledger, c *lifeCall) bool {
	return l.configured != 0 && slices.ContainsFunc(q.calls[1:], func(old *lifeCall) bool {
		return !q.calls[l.configured].endsBefore(old) && !old.endsBefore(c)
	})
}

// choices takes a step through each combination of its choices, like an odometer.
type choices struct {
	wheels []struct{ at, size int }
	used   int
}

func (c *choices) choose(size int) int {
	if c.used++; c.used > len(c.wheels) {
		c.wheels = append(c.wheels, struct{ at, size int }{0, size})
	}
	return c.wheels[c.used-1].at
}

func (c *choices) next() bool {
	for c.used = 0; len(c.wheels) > 0; c.wheels = c.wheels[:len(c.wheels)-1] {
		last := &c.wheels[len(c.wheels)-1]
		if last.at++; last.at < last.size {
			return true
		}
	}
	return false
}

func (q *lifeDriver) entangled() bool { return q.has(withDrops) || q.settings[0].MaxRetained != 0 }

// related adds to some jobs all whose chores can matter to them. The chores of the rest can wait.
func (q *lifeDriver) related(set jobSet) jobSet {
	if set != 0 && q.entangled() {
		return everyJob
	}
	for before := jobSet(0); set != before; {
		before = set
		for i := range q.plans {
			for k := range q.plans {
				a, b := &q.plans[i], &q.plans[k]
				if set.has(i) && (a.key != 0 && a.key == b.key || a.group != 0 && a.group == b.group || a.tick != 0 && b.tick != 0 || a.after.has(k) || b.after.has(i)) {
					set |= 1 << k
				}
			}
		}
	}
	return set
}

// maxLedgers bounds the work on one history.
const maxLedgers = 100_000

// withChores returns the ledgers that a call on some jobs may meet.
func (q *lifeDriver) withChores(all []ledgerNumber, c *lifeCall, touched jobSet) (met []ledgerNumber) {
	touched = q.related(touched) & (1<<len(q.plans) - 1)
	shelf := q.shelf
	shelf.beginVisits(all)
	r, after, overdue := &shelf.scratch[0], &shelf.scratch[1], false
	*r = rules{lifeDriver: q, by: q.calls[0]}
	offer := func(must bool, do func(*rules)) {
		overdue, *after = overdue || must && r.seen == q.current(&r.ledger), *r
		do(after)
		if n := shelf.number(&after.ledger); shelf.visit(n) {
			all = append(all, n)
		}
	}
	for at := 0; at < len(all) && q.searched < maxLedgers; at++ {
		r.ledger, overdue = shelf.ledgers[all[at]], false
		for version := range min(r.configured, 1) + 1 { // a chore may have begun long ago
			r.seen = &q.settings[version]
			for i := range touched.all {
				r.chores(i, c, offer)
			}
		}
		if q.searched++; !overdue {
			met = append(met, all[at])
		}
	}
	return met
}

// accept is the model of a call.
func (q *lifeDriver) accept(before contents, c *lifeCall, touched func(*rules) jobSet, step func(*rules) bool) (contents, bool) {
	r, set, ledgers := &q.shelf.scratch[2], jobSet(0), unpack(before)
	*r = rules{lifeDriver: q, by: c, choices: new(choices)}
	for _, n := range ledgers {
		r.ledger = q.shelf.ledgers[n]
		r.seen = q.current(&r.ledger)
		set |= touched(r)
	}
	var after []ledgerNumber
	for _, n := range q.withChores(ledgers, c, set) {
		for more := true; more; more = r.next() {
			r.ledger = q.shelf.ledgers[n]
			if r.seen = q.current(&r.ledger); r.configured != 0 && !q.calls[r.configured].endsBefore(c) && r.choose(2) == 1 {
				r.seen = &q.settings[0]
			}
			if !step(r) {
				continue
			}
			if r.ledger == q.shelf.ledgers[n] {
				after = append(after, n)
			} else {
				after = append(after, q.shelf.number(&r.ledger))
			}
		}
	}
	if q.searched >= maxLedgers {
		return before, true
	}
	return pack(after), len(after) > 0
}

// glimpse is a job as users see it. The zero value is no job.
type glimpse struct {
	present, boxed bool
	state          jobs.State
	attempts       uint8
}

func (s glimpse) String() string {
	switch {
	case s.boxed:
		return "boxed"
	case s.present:
		return fmt.Sprintf("%s/%d", stateNames[s.state], s.attempts)
	}
	return "none"
}

var stateNames = [...]string{"ready", "delayed", "running", "dead", "blocked", "completed", "cancelled"}

func (r *rules) fits(i int, s glimpse) bool {
	if j := &r.jobs[i]; !s.present {
		return s.boxed == (j.standing == isBoxed) && (j.standing <= isBoxed || j.standing >= wasCompleted)
	}
	return r.shows(i, s.state) && r.jobs[i].attempts == s.attempts
}

// read sees the jobs as they are, and again after all upkeep.
func (q *lifeDriver) read(x *op.Client) (all contents, _ error) {
	if q.trial == nil {
		return pack([]ledgerNumber{firstLedger}), nil
	}
	// Upkeep must agree with the simulated processes on which jobs have signposts.
	h := x.M.Heap().Attach(func() {})
	defer h.Kill()
	x = must(session.Anonymous(h, recovery.Kinds()))
	defer x.M.Release()
	queues := q.open(x)
	for pass := range q.glimpses {
		for range 3 * pass { // the upkeep of one queue can make work for the other's
			check(errors.Join(queues[0].Upkeep(x), queues[1].Upkeep(x)))
		}
		q.glimpses[pass] = q.see(x, queues)
	}
	for i := range q.plans {
		all = append(all, item{q.plans[i].name, q.glimpses[0][i].String()}, item{"then", q.glimpses[1][i].String()})
	}
	q.searched = 0
	return all, nil
}

func (q *lifeDriver) see(x *op.Client, queues [2]*jobs.Queue) (all [maxJobs]glimpse) {
	note := func(i int, s glimpse) {
		if all[i] != (glimpse{}) {
			failf("job %s is there twice", q.plans[i].name)
		}
		all[i] = s
	}
	for _, queue := range queues {
		check(queue.Verify(x))
		for state := range jobs.State(len(stateNames)) {
			check(queue.Scan(x, state, jobs.Position{}, func(seen *jobs.Seen) bool {
				check(seen.Damage)
				note(q.identify(seen.Record, must(seen.Element.AppendTo(nil))), glimpse{present: true, state: state, attempts: uint8(seen.Attempts)})
				return true
			}))
		}
	}
	for i := range q.plans {
		if _, err := nvlist.NewMap().Get(x, q.box, []byte(q.plans[i].name), nil); !errors.Is(err, op.ErrNotFound) {
			check(err)
			note(i, glimpse{boxed: true})
		}
	}
	return all
}

// allows holds the model against the last read.
func (q *lifeDriver) allows(model, _ contents) bool {
	ledgers, r := unpack(model), &rules{lifeDriver: q}
	for pass, seen := range q.glimpses {
		reading := &lifeCall{event: &event{end: never}, driver: q, final: pass == 1, lasted: timer{q.hour * hour(pass), q.hour}}
		for left := jobSet(1<<len(q.plans) - 1); left != 0; {
			set := q.related(left&-left) & left
			ledgers, left = slices.DeleteFunc(q.withChores(ledgers, reading, set), func(n ledgerNumber) bool {
				r.ledger = q.shelf.ledgers[n]
				return r.where(func(i int, _ *jobEntry) bool { return set.has(i) && !r.fits(i, seen[i]) }) != 0
			}), left&^set
		}
	}
	if q.searched >= maxLedgers {
		q.trial.counts.undecided++
		return true
	}
	return len(ledgers) > 0
}
