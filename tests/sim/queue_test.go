package sim

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

var _ = register(kind{
	name: "queue", lengthy: true,
	spec: func(d *dice) catalog.Spec {
		settings := oneOf(d, jobs.Settings{MaxAttempts: 2}, jobs.Settings{MaxAttempts: jobs.Unlimited, Capacity: oneOf(d, 3, 4, 100)})
		settings.KeyWindow = oneOf(d, time.Minute, keptForEver)
		return jobs.Spec("", must(settings.Complete()))
	},
	drive: func(c *container) driver {
		q := &queueDriver{container: c, handles: map[pmem.Process]*jobs.Queue{}, drafts: map[string]*simDraft{}}
		if c.entry != nil {
			check(json.Unmarshal(c.entry.Settings, &q.settings))
		}
		return q
	},
})

// keptForEver is the window of a queue whose keys collide. In any other they lapse, and never collide.
const keptForEver = 10_000 * time.Hour

// queueDriver is also its queue's clock.
type queueDriver struct {
	*container
	settings jobs.Settings
	elapsed  time.Duration
	handles  map[pmem.Process]*jobs.Queue
	drafts   map[string]*simDraft // by job name
	known    []string             // the jobs whose ids have been returned
	leases   []*simLease
	now      instant
}

// simDraft is a job, and the time of the call that enqueued it.
type simDraft struct {
	*jobs.Draft
	began, ended instant
}

// simLease is a receive, whether or not it got a job. Any client may use its lease, one at a time.
type simLease struct {
	jobs.Lease
	holder   pmem.Process
	earliest time.Duration // that it can expire
	usable   bool
}

func (q *queueDriver) Wall() jobs.Instant    { return jobs.Instant(1e18 + q.elapsed) }
func (q *queueDriver) Steady() time.Duration { return time.Hour + q.elapsed }
func (q *queueDriver) Boot() uint64          { return 1 }

func (q *queueDriver) handle(x *op.Client) *jobs.Queue {
	process := x.M.Heap().Process()
	if q.handles[process] == nil {
		q.handles[process] = must(jobs.Open(x, q.entry, q))
	}
	return q.handles[process]
}

// lapsed returns the leases whose holders are dead and, with expired, those whose time may be up.
func (q *queueDriver) lapsed(h *pmem.Heap, expired bool) (set leaseSet) {
	for i, l := range q.leases {
		if l.holder != 0 && !h.Alive(l.holder) || expired && l.earliest <= q.elapsed {
			set = append(set, i)
		}
	}
	return set
}

// voiding is the leases that could be reclaimed when a call ended, or that can be now if it has not.
type voiding struct {
	*queueDriver
	heap  *pmem.Heap
	final leaseSet
}

// during is for a call to defer: defer v.during(x)().
func (v *voiding) during(x *op.Client) func() {
	v.heap = x.M.Heap()
	return func() { v.final, v.heap = v.set(), nil }
}

func (v *voiding) set() leaseSet {
	if v.heap == nil {
		return v.final
	}
	return v.lapsed(v.heap, true)
}

func (q *queueDriver) read(x *op.Client) (all contents, err error) {
	handle := must(jobs.Open(x, q.entry, q))
	for state, letter := range [...]byte{jobs.Ready: jobReady, jobs.Delayed: jobDelayed, jobs.Running: jobRunning, jobs.Dead: jobDead} {
		check(handle.Scan(x, jobs.State(state), jobs.Position{}, func(seen *jobs.Seen) bool {
			check(errors.Join(seen.Damage, seen.Element.Verify()))
			all = all.setting(jobName(seen.Element.Value.Bytes), jobState{state: letter, attempts: int(seen.Attempts)}.String())
			return true
		}))
	}
	if must(handle.Stats(x)).Paused {
		all = all.setting(pausedItem, "")
	}
	return all, handle.Verify(x)
}

func (q *queueDriver) call(d *dice) call {
	usable := slices.IndexFunc(q.leases, func(l *simLease) bool { return l.usable && !d.oneIn(3) })
	switch n := d.IntN(32); {
	case n < 14 && usable >= 0:
		return q.onLease(d, usable)
	case n < 3 || n >= 14 && n < 20 || len(q.known) == 0 && n < 28:
		return q.enqueue(d)
	case n < 25:
		return q.receive()
	case n < 28:
		return q.onJob(d, oneOf(d, q.known...))
	case n < 30:
		return call{name: "wait", model: unchanged, run: func(x *op.Client) reply {
			q.elapsed += time.Hour
			return status(q.handle(x).Upkeep(x))
		}}
	case n < 31:
		state := jobs.State(d.IntN(4))
		return call{name: "list", model: unchanged, run: func(x *op.Client) reply {
			return status(q.handle(x).Scan(x, state, jobs.Position{}, func(seen *jobs.Seen) bool {
				x.M.Load(q.Entry) // a step, so that others can run while the element is in use
				check(errors.Join(seen.Damage, seen.Element.Verify()))
				return true
			}))
		}}
	}
	paused := d.oneIn(3)
	return call{
		name: fmt.Sprint("pause ", paused),
		run:  func(x *op.Client) reply { return status(q.handle(x).SetPaused(x, paused)) },
		model: func(c contents) (contents, reply) {
			if paused {
				return c.setting(pausedItem, ""), status(nil)
			}
			return c.dropping(pausedItem), status(nil)
		},
	}
}

func (q *queueDriver) newDrafts(d *dice, count int) (drafts []jobs.Draft, names string) {
	drafts = make([]jobs.Draft, count)
	for i := range drafts {
		draft := &drafts[i]
		*draft = jobs.Draft{Body: []byte(d.value()), Priority: oneOf[int32](d, 0, 0, 0, 1, -1), Delay: oneOf(d, 0, 0, 0, time.Minute)}
		name := jobName(draft.Body)
		if d.oneIn(4) {
			draft.Key = name
		}
		q.drafts[name] = &simDraft{Draft: draft, ended: never}
		names += fmt.Sprintf(" %s(%d %v %s)", name, draft.Priority, draft.Delay, draft.Key)
	}
	return drafts, names
}

// submit runs a call that enqueues, and makes its jobs known.
func (q *queueDriver) submit(x *op.Client, drafts []jobs.Draft, run func() error) error {
	q.now++
	for i, began := 0, q.now; i < len(drafts); i++ {
		drafts[i].Queue, q.drafts[jobName(drafts[i].Body)].began = q.handle(x), began
	}
	err := run()
	for i := 0; i < len(drafts) && err == nil; i++ {
		name := jobName(drafts[i].Body)
		q.known, q.drafts[name].ended = append(q.known, name), q.now
	}
	return err
}

func (q *queueDriver) enqueue(d *dice) call {
	drafts, names := q.newDrafts(d, oneOf(d, 1, 1, 2, 3))
	verb, run := "enqueue-all", func(x *op.Client) error { return q.handle(x).Commit(x, &jobs.Step{Drafts: drafts}) }
	if len(drafts) == 1 {
		verb, run = "enqueue", func(x *op.Client) error { return jobs.Enqueue(x, &drafts[0]) }
		if drafts[0].Key != "" && q.settings.KeyWindow == keptForEver {
			drafts[0].Key = d.key()
			names += " " + drafts[0].Key
		}
	}
	return call{
		name: verb + names,
		run:  func(x *op.Client) reply { return refusal(q.submit(x, drafts, func() error { return run(x) })) },
		model: func(c contents) (contents, reply) {
			switch {
			case drafts[0].Key != "" && c.has(notAJob+drafts[0].Key):
				return c, status(jobs.ErrDuplicate)
			case q.overfull(c, len(drafts)):
				return c, status(errNoRoom)
			}
			return q.added(c, drafts), status(nil)
		},
	}
}

var errNoRoom = errors.New("at capacity")

// refusal is status that tells a full queue from a full heap, which the rig excuses.
func refusal(err error) reply {
	if _, full := errors.AsType[jobs.AtCapacity](err); full {
		err = errNoRoom
	}
	return status(err)
}

func (q *queueDriver) receive() call {
	lease, index := &simLease{earliest: q.elapsed + q.settings.Lease}, len(q.leases)
	q.leases = append(q.leases, lease)
	orphans, void := leaseSet(nil), voiding{queueDriver: q}
	return call{
		name: fmt.Sprint("receive as ", index), recovered: recoveredNumbers,
		run: func(x *op.Client) reply {
			defer void.during(x)()
			lease.holder = x.M.Heap().Process()
			if q.handles[lease.holder] == nil {
				// A process that has just opened the queue must find the dead. A receive
				// that they left half done may take effect later.
				orphans = slices.DeleteFunc(q.lapsed(x.M.Heap(), false), func(i int) bool { return q.leases[i].Remaining(q) <= 0 })
			}
			body, err := q.handle(x).Receive(x, &lease.Lease, nil, jobs.Terms{})
			if err != nil {
				return status(err)
			}
			var record jobs.Record
			lease.Record(&record)
			id := record.ID
			if sent := q.drafts[jobName(body)]; sent.ID != id || string(sent.Body) != string(body) {
				failf("job %v came with the body %s", id, brief(string(body)))
			}
			lease.usable = true
			return reply{numbers: [2]uint64{id.Origin, id.Serial}}
		},
		accepts: func(c contents, r reply) (contents, bool) {
			after, legal := q.received(c, jobs.ID{Origin: r.numbers[0], Serial: r.numbers[1]}, index, orphans, void.set())
			return after, legal && (r.err == nil || errors.Is(r.err, op.ErrEmpty))
		},
	}
}

// onLease draws a call on a lease, which may have ended.
func (q *queueDriver) onLease(d *dice, index int) call {
	lease, verb := q.leases[index], oneOf(d, "ack", "ack", "forward", "forward", "nack", "dead-letter", "release", "extend")
	drafts, names := []jobs.Draft(nil), ""
	if verb == "forward" {
		drafts, names = q.newDrafts(d, oneOf(d, 1, 2))
	}
	again, void := verb == "extend" || d.oneIn(4), voiding{queueDriver: q}
	return call{
		name: fmt.Sprintf("%s %d%s", verb, index, names),
		run: func(x *op.Client) reply {
			defer void.during(x)()
			lease.usable = false
			err := q.submit(x, drafts, func() error { return useLease(x, q.handle(x), verb, &lease.Lease, drafts) })
			lease.usable = again
			return refusal(err)
		},
		accepts: func(c contents, r reply) (contents, bool) {
			name := c.heldBy(index)
			j := jobState{jobDead, c.job(name).attempts, 0}
			switch {
			case errors.Is(r.err, errNoRoom):
				return c, q.overfull(c, len(drafts)-1)
			case r.err != nil || name == "":
				return c, errors.Is(r.err, jobs.ErrLeaseLost) && (name == "" || slices.Contains(void.set(), index))
			case verb == "ack" || verb == "forward":
				return q.added(c.dropping(name), drafts), !q.overfull(c, len(drafts)-1)
			case verb == "extend":
				return c, true
			case verb == "release":
				j = jobState{jobReady, j.attempts - 1, 0}
			case verb == "nack" && !q.exhausted(j):
				j.state = jobDelayed
			}
			return c.setting(name, j.String()), true
		},
	}
}

func useLease(x *op.Client, queue *jobs.Queue, verb string, lease *jobs.Lease, drafts []jobs.Draft) error {
	switch verb {
	case "ack":
		return queue.Ack(x, lease)
	case "forward":
		return queue.Commit(x, &jobs.Step{Lease: lease, Drafts: drafts})
	case "extend":
		return queue.Extend(x, lease, time.Minute)
	case "release":
		return queue.Release(x, lease)
	}
	_, err := queue.Nack(x, lease, jobs.Nack{Reason: verb, Final: verb == "dead-letter"})
	return err
}

// onJob draws a cancel or a retry.
func (q *queueDriver) onJob(d *dice, name string) call {
	verb, act := "cancel", (*jobs.Queue).Cancel
	if d.oneIn(2) {
		verb, act = "retry", (*jobs.Queue).Retry
	}
	void := voiding{queueDriver: q}
	return call{
		name: verb + " " + name,
		run: func(x *op.Client) reply {
			defer void.during(x)()
			return refusal(act(q.handle(x), context.Background(), x, q.drafts[name].ID))
		},
		accepts: func(c contents, r reply) (contents, bool) {
			j := c.job(name)
			revived := j.state == jobDead || j.state == jobRunning && q.exhausted(j)
			switch {
			case j.state == 0:
				return c, errors.Is(r.err, op.ErrNotFound)
			case j.state == jobRunning && (r.err != nil || !void.set().holds(j)):
				return c, errors.Is(r.err, jobs.ErrRunning)
			case verb == "cancel":
				return c.dropping(name), r.err == nil
			case revived && q.overfull(c, 1):
				return c, errors.Is(r.err, errNoRoom)
			case revived:
				j.attempts = 0
			}
			return c.setting(name, jobState{jobReady, j.attempts, 0}.String()), r.err == nil
		},
	}
}
