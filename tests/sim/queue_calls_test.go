package sim

// The calls of a job's whole life, each with its step in the rules.

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

func (q *lifeDriver) call(d *dice) call {
	// An anonymous client can make only calls that have no model.
	for q.trial.clients[d.client].name != "" {
		var drawn call
		var ok bool
		switch n := d.IntN(40); {
		case n < 8:
			drawn, ok = q.enqueue(d)
		case n < 17:
			drawn, ok = q.receive(d), true
		case n < 28:
			drawn, ok = q.onLease(d)
		case n < 35:
			drawn, ok = q.onJob(d)
		case n < 36:
			drawn, ok = q.purge(d), true
		case n < 38:
			drawn, ok = q.manage(d)
		default:
			return q.look(d)
		}
		if ok {
			return drawn
		}
	}
	return q.look(d)
}

// action is a call in the driver's terms.
type action struct {
	name string
	lifeCall
	run func(*op.Client, [2]*jobs.Queue) reply
	// touched has the jobs that step looks at, and alsoTouched more that depend on the ledger or the reply.
	touched     jobSet
	alsoTouched func(*rules, reply) jobSet
	step        func(*rules, reply) bool
}

func (q *lifeDriver) dead(h *pmem.Heap) (all []pmem.Process) {
	for process := range q.handles {
		if !h.Alive(process) {
			all = append(all, process)
		}
	}
	return all
}

func (q *lifeDriver) perform(a *action) call {
	c := &a.lifeCall
	drawn := call{name: a.name, model: unchanged, run: func(x *op.Client) reply {
		h, commits := x.M.Heap(), x.Commits()
		c.driver, c.number, c.holder = q, callNumber(len(q.calls)), h.Process()
		for _, client := range q.trial.clients {
			if client.x == x {
				c.event = client.current
			}
		}
		q.calls, c.lasted, c.deadBefore = append(q.calls, c), timer{q.hour, lastHour}, q.dead(h)
		defer func() { c.lasted.last = q.hour }()
		r := a.run(x, q.queues(x))
		if c.returned, c.deadAfter = true, q.dead(h); x.Commits() != commits {
			verb, _, _ := strings.Cut(a.name, " ")
			q.trial.counts.met(verb)
		}
		return r
	}}
	if a.step != nil {
		drawn.accepts = func(before contents, got reply) (contents, bool) {
			return q.accept(before, c, func(r *rules) jobSet {
				if a.alsoTouched == nil {
					return a.touched
				}
				return a.touched | a.alsoTouched(r, got)
			}, func(r *rules) bool { return a.step(r, got) })
		}
	}
	return drawn
}

func (q *lifeDriver) anyQueue(d *dice) int {
	if q.has(withDependencies) && d.oneIn(3) {
		return 1
	}
	return 0
}

// look draws a call that changes nothing but the time, and what that makes due.
func (q *lifeDriver) look(d *dice) call {
	queue, state := q.anyQueue(d), jobs.State(oneOf(d, 0, d.IntN(len(stateNames))))
	if d.oneIn(3) {
		return q.list(queue, state)
	}
	return q.upkeep(queue, q.hour < lastHour && (d.oneIn(2) || q.features&(withTicks|withRates) != 0))
}

// upkeep may first let an hour pass.
func (q *lifeDriver) upkeep(queue int, passes bool) call {
	name := "upkeep"
	if passes {
		name = "wait"
	}
	return q.perform(&action{name: name, run: func(x *op.Client, queues [2]*jobs.Queue) reply {
		if passes {
			q.hour = min(q.hour+1, lastHour)
		}
		return status(queues[queue].Upkeep(x))
	}})
}

func (q *lifeDriver) list(queue int, state jobs.State) call {
	return q.perform(&action{name: "list", run: func(x *op.Client, queues [2]*jobs.Queue) reply {
		return status(queues[queue].Scan(x, state, jobs.Position{}, func(seen *jobs.Seen) bool {
			x.M.Load(q.box.Entry) // a step, so that others can run while the element is in use
			check(seen.Damage)
			q.identify(seen.Record, must(seen.Element.AppendTo(nil)))
			return true
		}))
	}})
}

func (q *lifeDriver) manage(d *dice) (call, bool) {
	switch {
	case q.has(withConfigure) && d.oneIn(2):
		return q.configure(), true
	case !q.has(withTicks):
		return call{}, false
	case q.unscheduled || d.oneIn(2):
		return q.schedule(), true
	}
	q.unscheduled = true // or a schedule that was set slowly could begin with a tick that an earlier one has had
	return q.perform(&action{
		name: "unschedule", touched: 1,
		run:  func(x *op.Client, queues [2]*jobs.Queue) reply { return status(queues[0].Unschedule(x, "hourly")) },
		step: func(r *rules, got reply) bool { r.nextTick = 0; return got.err == nil },
	}), true
}

func (q *lifeDriver) configure() call {
	return q.perform(&action{
		name: fmt.Sprintf("configure %+v", q.change),
		run:  func(x *op.Client, queues [2]*jobs.Queue) reply { return status(queues[0].Configure(x, q.change)) },
		step: func(r *rules, got reply) bool {
			if r.configured == 0 && (r.by.committed || !r.by.returned || r.settings[0] == r.settings[1]) {
				r.configured, r.loose = r.by.number, true
			}
			return got.err == nil && r.configured != 0
		},
	})
}

func (q *lifeDriver) schedule() call {
	return q.perform(&action{
		name: fmt.Sprint("schedule ", &q.plans[0], " catching up on ", q.catchUp), touched: 1,
		run: func(x *op.Client, queues [2]*jobs.Queue) reply {
			return status(queues[0].SetSchedule(x, q.definition(queues)))
		},
		step: func(r *rules, got reply) bool {
			if hours := r.by.hours(); r.nextTick == 0 {
				r.nextTick = hours.first + 1 + hour(r.choose(int(hours.last-hours.first)+1))
			}
			return got.err == nil
		},
	})
}

// hasPlaces reports whether the trial can have another job. Where each job's fate bears on all the others, there are fewer.
func (q *lifeDriver) hasPlaces() bool {
	return len(q.plans) < maxJobs && (len(q.plans) < 7 || !q.entangled())
}

// newJobs plans up to so many more jobs.
func (q *lifeDriver) newJobs(d *dice, count int) (set jobSet) {
	for ; count > 0 && q.hasPlaces(); count-- {
		set |= 1 << len(q.plans)
		q.plans = append(q.plans, q.newPlan(d, q.anyQueue(d)))
	}
	return set
}

func (q *lifeDriver) describe(set jobSet) (text string) {
	for i := range set.all {
		text += " " + q.plans[i].String()
	}
	return text
}

// pick returns any job that passes a test, or -1.
func (q *lifeDriver) pick(d *dice, test func(*jobPlan) bool) int {
	order := d.Perm(len(q.plans))
	if at := slices.IndexFunc(order, func(i int) bool { return test(&q.plans[i]) }); at >= 0 {
		return order[at]
	}
	return -1
}

func (q *lifeDriver) enqueue(d *dice) (call, bool) {
	if i := q.pick(d, func(p *jobPlan) bool { return p.boxed }); i >= 0 && d.oneIn(2) {
		from := op.End{Container: q.box, Key: []byte(q.plans[i].name)}
		return q.enqueueOne("enqueue-from", i, 0, func(x *op.Client, draft *jobs.Draft) error { return jobs.EnqueueFrom(x, draft, from) },
			func(r *rules, err error) (legal, goOn bool) {
				return errors.Is(err, op.ErrNotFound) == (r.jobs[i].standing != isBoxed), r.jobs[i].standing == isBoxed
			}), true
	}
	count := oneOf(d, 1, 1, 1, 2, 3)
	if q.has(withRuns) && !q.has(withDrops) {
		count = oneOf(d, 1, 2, 2, 3, 5)
	}
	set := q.newJobs(d, count)
	if i := len(q.plans) - 1; set == 0 {
		return call{}, false
	} else if set == 1<<i && !d.oneIn(4) {
		return q.enqueueOne("enqueue", i, 0, jobs.Enqueue, nil), true
	}
	return q.commit(d, "enqueue-all", nil, set), true
}

// enqueueOne is a call that makes one job. Source, if not nil, is the step that supplies its body.
func (q *lifeDriver) enqueueOne(verb string, i int, others jobSet, run func(*op.Client, *jobs.Draft) error, source func(*rules, error) (legal, goOn bool)) call {
	p := q.plans[i]
	return q.perform(&action{
		name: verb + q.describe(others|1<<i), touched: others | 1<<i, lifeCall: lifeCall{queue: p.queue, files: p.key != 0},
		run: func(x *op.Client, queues [2]*jobs.Queue) reply {
			draft := p.draft(queues)
			err := run(x, &draft)
			if err == nil {
				q.learn(i, draft.ID)
			}
			return refusal(err)
		},
		step: func(r *rules, got reply) bool {
			switch {
			case errors.Is(got.err, errNoRoom):
				return r.overfull(1)
			case errors.Is(got.err, jobs.ErrDuplicate):
				before := r.ledger
				return !r.takeKey(i) && r.ledger == before
			case source != nil:
				if legal, goOn := source(r, got.err); !legal || !goOn {
					return legal
				}
			}
			if got.err != nil || !r.takeKey(i) {
				return false
			}
			r.jobs[i].born = r.by.number
			r.admit(i)
			return true
		},
	})
}

// commit draws a step that enqueues some jobs, and may ack a lease and write to the map.
func (q *lifeDriver) commit(d *dice, verb string, lease *lifeLease, added jobSet) call {
	var s jobs.Step
	var shared, put, deleted, acked jobSet
	a, needed := &action{}, 0
	if lease != nil {
		s.Lease, acked, a.queue = &lease.Lease, 1<<lease.job, q.plans[lease.job].queue
		needed = a.queue - 1
	}
	if verb == "complete" {
		s.Result = q.plans[lease.job].Body
	}
	if s.OneKey = lease == nil && q.has(withKeys) && added.count() > 1 && d.oneIn(3); s.OneKey {
		verb = "enqueue-with-one-key"
	}
	for i := range added.all {
		p := &q.plans[i]
		if s.OneKey {
			p.queue = 0
			p.setKey(1)
		}
		if p.key != 0 && (s.OneKey || lease != nil && p.key == q.plans[lease.job].key) {
			shared |= 1 << i
		}
		needed += 1 - p.queue
	}
	if q.has(withWrites) && d.oneIn(2) {
		if i := q.pick(d, func(p *jobPlan) bool { return p.boxed }); i >= 0 && d.oneIn(3) {
			deleted, s.Writes = 1<<i, append(s.Writes, jobs.Write{At: op.End{Container: q.box, Key: []byte(q.plans[i].name)}, Take: true})
		}
		put = q.newJobs(d, 1)
		for i := range put.all {
			p := &q.plans[i]
			p.boxed, s.Writes = true, append(s.Writes, jobs.Write{At: op.End{Container: q.box, Key: []byte(p.name)}, Take: d.oneIn(2), Put: true, Value: p.Body})
		}
	}
	a.name, a.touched = verb+lease.String()+q.describe(added), added|put|deleted|acked
	if len(s.Writes) > 0 {
		a.name += "; box" + q.describe(put) + "; unbox" + q.describe(deleted)
	}
	a.run = func(x *op.Client, queues [2]*jobs.Queue) reply {
		for i := range added.all {
			s.Drafts = append(s.Drafts, q.plans[i].draft(queues))
		}
		commits := x.Commits()
		err := queues[a.queue].Commit(x, &s)
		if err == nil && x.Commits() == commits {
			err = jobs.ErrDuplicate
		}
		for n, i := range slices.Collect(added.all) {
			if err == nil && (q.plans[i].key == 0 || shared.has(i)) { // any other may have been left out
				q.learn(i, s.Drafts[n].ID)
			}
		}
		lease.after(err)
		return refusal(err)
	}
	a.step = func(r *rules, got reply) bool {
		missing := r.where(func(i int, j *jobEntry) bool { return deleted.has(i) && j.standing != isBoxed }) != 0
		taken := s.OneKey && r.keys[1].covers != 0
		switch {
		case errors.Is(got.err, errNoRoom):
			return r.overfull(needed)
		case errors.Is(got.err, jobs.ErrLeaseLost):
			return r.mayHaveLost(lease)
		case got.err != nil || missing || taken:
			return errors.Is(got.err, op.ErrNotFound) && missing || errors.Is(got.err, jobs.ErrDuplicate) && taken
		case lease != nil && !r.holds(lease):
			return false
		case lease != nil:
			r.jobs[lease.job].hasResult = s.Result != nil
			r.finish(lease.job, isCompleted, true)
		}
		for i := range added.all {
			if r.jobs[i].born = r.by.number; r.plans[i].key != 0 && !shared.has(i) {
				r.move(i, isStaged)
			} else {
				r.admit(i)
			}
		}
		for i := range (shared & -shared).all {
			for k := range shared.all {
				r.jobs[k].unique = r.plans[i].More.Unique
			}
			if owners := r.keys[r.plans[i].key].covers; owners == 0 || owners&acked != 0 {
				r.ownKey(shared)
			}
		}
		for i := range (put | deleted).all {
			if r.jobs[i].standing = isBoxed; deleted.has(i) {
				r.jobs[i].standing = isAbsent
			}
		}
		return true
	}
	return q.perform(a)
}

func (q *lifeDriver) onJob(d *dice) (call, bool) {
	i := q.pick(d, func(p *jobPlan) bool { return p.id != jobs.ID{} })
	if i < 0 {
		return call{}, false
	}
	if q.has(withDependencies) && q.plans[i].queue == 0 && q.hasPlaces() && d.oneIn(8) {
		return q.transfer(d, i), true
	}
	return q.act(oneOf(d, "get", "get", "get", "cancel", "cancel", "abort", "retry"), i), true
}

func (q *lifeDriver) act(verb string, i int) call {
	p := q.plans[i]
	a := &action{name: verb + " " + p.name, touched: 1 << i, lifeCall: lifeCall{queue: p.queue, keepsUp: true, thorough: true}}
	if verb == "get" {
		return q.get(a, i)
	}
	act := map[string]func(*jobs.Queue, context.Context, *op.Client, jobs.ID) error{
		"cancel": (*jobs.Queue).Cancel, "abort": (*jobs.Queue).Abort, "retry": (*jobs.Queue).Retry,
	}[verb]
	a.run = func(x *op.Client, queues [2]*jobs.Queue) reply {
		return refusal(act(queues[p.queue], context.Background(), x, p.id))
	}
	a.step = func(r *rules, got reply) bool {
		switch s := r.jobs[i].standing; {
		case s <= isStaged || s > isDead:
			return errors.Is(got.err, op.ErrNotFound) && s != isStaged
		case s.running() && verb != "abort":
			return errors.Is(got.err, jobs.ErrRunning)
		case errors.Is(got.err, errNoRoom):
			return s == isDead && r.overfull(1)
		case verb == "retry":
			r.retry(i)
		default:
			r.abort(i, true)
		}
		return got.err == nil
	}
	return q.perform(a)
}

func (q *lifeDriver) get(a *action, i int) call {
	var seen glimpse
	var hasResult bool
	a.run = func(x *op.Client, queues [2]*jobs.Queue) reply {
		found, err := queues[a.queue].Get(x, q.plans[i].id)
		if err != nil {
			return status(err)
		}
		seen, hasResult = glimpse{present: true, state: found.State, attempts: uint8(found.Attempts)}, found.Result != nil
		if q.identify(&found.Record, found.Value) != i || hasResult && string(found.Result) != string(q.plans[i].Body) {
			failf("%s found another's body or result", a.name)
		}
		return reply{items: contents{{"state", seen.String()}}}
	}
	a.step = func(r *rules, got reply) bool {
		return (got.err == nil || errors.Is(got.err, op.ErrNotFound)) && r.fits(i, seen) && r.jobs[i].hasResult == hasResult
	}
	return q.perform(a)
}

func (q *lifeDriver) transfer(d *dice, from int) call {
	i := len(q.plans)
	q.plans = append(q.plans, q.newPlan(d, 1))
	return q.enqueueOne("transfer", i, 1<<from, func(x *op.Client, draft *jobs.Draft) error {
		return jobs.Transfer(x, draft, q.queues(x)[0], q.plans[from].id)
	}, func(r *rules, err error) (legal, goOn bool) {
		if s := r.jobs[from].standing; s.running() {
			return errors.Is(err, jobs.ErrRunning), false
		} else if s <= isStaged || s > isDead {
			return errors.Is(err, op.ErrNotFound) && s != isStaged, false
		}
		r.finish(from, isCancelled, false)
		return true, true
	})
}

// oneOperation is a context that ends when a client has committed, since a call may do that only once.
type oneOperation struct {
	context.Context
	x       *op.Client
	commits uint64
}

func (o oneOperation) Err() error {
	if o.x.Commits() != o.commits {
		return context.Canceled
	}
	return nil
}

func (q *lifeDriver) purge(d *dice) call {
	queue, state := q.anyQueue(d), jobs.State(oneOf(d, 0, d.IntN(len(stateNames))))
	drawn := q.perform(&action{
		name: fmt.Sprint("purge ", queue, " ", stateNames[state]), touched: everyJob, lifeCall: lifeCall{queue: queue, keepsUp: true, thorough: true},
		run: func(x *op.Client, queues [2]*jobs.Queue) reply {
			check(queues[queue].Upkeep(x))
			if count, err := queues[queue].Purge(oneOperation{context.Background(), x, x.Commits()}, x, state); count == 0 {
				return status(errors.Join(err, op.ErrNotFound))
			}
			return reply{numbers: x.Record.Last().Numbers}
		},
		step: func(r *rules, got reply) bool {
			in := r.where(func(i int, j *jobEntry) bool {
				return r.plans[i].queue == queue && j.standing != isStaged && r.shows(i, state)
			})
			if got.err != nil {
				// A job of a group changes lists in the state ready.
				return r.where(func(i int, _ *jobEntry) bool { return in.has(i) && r.stayed(i, r.by) && r.plans[i].group == 0 }) == 0
			}
			candidates := slices.Collect((in & q.mayHave(jobs.ID{Origin: got.numbers[0], Serial: got.numbers[1]})).all)
			if len(candidates) == 0 {
				return false
			}
			if i := candidates[r.choose(len(candidates))]; r.jobs[i].standing.kept() {
				r.forget(i)
			} else {
				r.abort(i, false)
			}
			return true
		},
	})
	drawn.recovered = recoveredNumbers
	return drawn
}
