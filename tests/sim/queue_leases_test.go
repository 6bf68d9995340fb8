package sim

// The calls that make and end leases, each with its step in the rules.

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
)

// lifeLease is a delivery that a call has returned. Any client may use it, one at a time.
type lifeLease struct {
	jobs.Lease
	job      int
	by       *lifeCall
	receipt  jobs.Receipt
	detached bool
	usable   bool
}

func (l *lifeLease) String() string {
	if l == nil {
		return ""
	}
	return fmt.Sprintf(" job %d from %d", l.job, l.by.begin)
}

// after keeps a lease that a refusal has left its holder.
func (l *lifeLease) after(err error) {
	if l != nil {
		l.usable = err != nil && !errors.Is(err, jobs.ErrLeaseLost)
	}
}

func (r *rules) holds(l *lifeLease) bool {
	return r.jobs[l.job].standing == isRunning && r.jobs[l.job].received == l.by.number
}

func (r *rules) mayHaveLost(l *lifeLease) bool {
	return !r.holds(l) || r.by.now() > r.jobs[l.job].timer.first
}

// deliveries is a jobs.Run that remembers the jobs of each attempt, since an outcome names only the first.
type deliveries struct {
	driver   *lifeDriver
	leases   []*lifeLease
	next     *lifeLease
	attempts [][]jobs.ID
}

func (d *deliveries) Begin() { d.leases, d.attempts = nil, append(d.attempts, nil) }

func (d *deliveries) Next() (*jobs.Lease, []byte) {
	d.next = new(lifeLease)
	return &d.next.Lease, nil
}

func (d *deliveries) Keep(value []byte) {
	var record jobs.Record
	d.next.Record(&record)
	d.next.job, d.next.receipt = d.driver.identify(&record, value), record.Receipt()
	d.driver.learn(d.next.job, record.ID)
	last := &d.attempts[len(d.attempts)-1]
	d.leases, *last = append(d.leases, d.next), append(*last, record.ID)
}

// one makes a run of a single receive.
func (d *deliveries) one(receive func(*jobs.Lease) ([]byte, error)) error {
	d.attempts = nil
	lease, _ := d.Next()
	value, err := receive(lease)
	if err == nil {
		d.Begin()
		d.Keep(value)
	}
	return err
}

func (q *lifeDriver) receive(d *dice) call {
	if q.has(withRuns) && !d.oneIn(4) {
		return q.receiveUpTo(2+d.IntN(5), q.anyQueue(d), false)
	}
	return q.receiveUpTo(1, q.anyQueue(d), q.has(withDetached) && d.oneIn(2))
}

func (q *lifeDriver) receiveUpTo(limit, queue int, detached bool) call {
	var terms jobs.Terms
	if limit > 1 {
		return q.receiving(fmt.Sprint("receive-run ", queue, " ", limit), queue, false, nil, func(x *op.Client, queue *jobs.Queue, into *deliveries) error {
			if err := queue.ReceiveRun(x, limit, 1<<30, 0, into); !errors.Is(err, jobs.ErrNoRun) {
				return err
			}
			return into.one(func(lease *jobs.Lease) ([]byte, error) { return queue.Receive(x, lease, nil, terms) })
		})
	}
	verb := "receive "
	if detached {
		verb, terms = "receive-detached ", jobs.Terms{Detached: true, For: time.Minute}
	}
	return q.receiving(fmt.Sprint(verb, queue), queue, detached, nil, func(x *op.Client, queue *jobs.Queue, into *deliveries) error {
		return into.one(func(lease *jobs.Lease) ([]byte, error) { return queue.Receive(x, lease, nil, terms) })
	})
}

// receiving is any call that leases jobs. With a leader, it takes a follower.
func (q *lifeDriver) receiving(name string, queue int, detached bool, leader *lifeLease, run func(*op.Client, *jobs.Queue, *deliveries) error) call {
	into, a := &deliveries{driver: q}, &action{name: name, lifeCall: lifeCall{queue: queue, keepsUp: leader == nil}}
	a.run = func(x *op.Client, queues [2]*jobs.Queue) reply {
		if err := run(x, queues[queue], into); err != nil {
			return status(err)
		}
		for _, l := range into.leases {
			l.by, l.detached, l.usable, q.leases = &a.lifeCall, detached, true, append(q.leases, l)
			a.event.name += " " + q.plans[l.job].name
		}
		return reply{numbers: [2]uint64{into.leases[0].receipt.ID.Origin, into.leases[0].receipt.ID.Serial}}
	}
	runs := func(got reply) (all [][]jobs.ID) {
		first := jobs.ID{Origin: got.numbers[0], Serial: got.numbers[1]}
		for _, ids := range slices.Backward(into.attempts) {
			if len(ids) > 0 && ids[0] == first {
				all = append(all, ids)
			}
		}
		if all == nil && got.err == nil {
			return [][]jobs.ID{{first}}
		}
		return all
	}
	a.alsoTouched = func(r *rules, got reply) (set jobSet) {
		for _, id := range slices.Concat(runs(got)...) {
			set |= q.mayHave(id)
		}
		return set | r.where(func(i int, j *jobEntry) bool {
			return j.standing == isStaged || j.standing == isAcking || j.standing == isReleasing || r.plans[i].tick != 0 ||
				j.standing == isReady && (r.expires(i) || r.plans[i].key != 0 || r.has(withDrops))
		})
	}
	a.step = func(r *rules, got reply) bool {
		if got.err != nil {
			return errors.Is(got.err, op.ErrEmpty) && (leader != nil || r.hasNothing(queue))
		}
		all := runs(got)
		for _, id := range all[r.choose(len(all))] {
			candidates := slices.Collect(q.mayHave(id).all)
			if len(candidates) == 0 {
				return false
			}
			i := candidates[r.choose(len(candidates))]
			if r.plans[i].queue != queue || leader != nil && (!r.holds(leader) || r.plans[i].group != r.plans[leader.job].group) ||
				!r.deliver(i, detached, leader != nil) {
				return false
			}
		}
		return true
	}
	drawn := q.perform(a)
	drawn.recovered = recoveredNumbers
	return drawn
}

func (q *lifeDriver) onLease(d *dice) (call, bool) {
	usable := slices.DeleteFunc(slices.Clone(q.leases), func(l *lifeLease) bool { return !l.usable })
	if len(usable) == 0 {
		return call{}, false
	}
	l := usable[len(usable)-d.scale(3)%len(usable)*d.IntN(2)-1]
	if l.detached {
		return q.onReceipt(d, l), true
	}
	if q.has(withEndings) && !d.oneIn(3) {
		return q.endAll(oneOf(d, isAcking, isReleasing), slices.DeleteFunc(usable, func(other *lifeLease) bool {
			return other != l && (other.detached || other.by.holder != l.by.holder || other.by.queue != l.by.queue || other.job == l.job || d.oneIn(4))
		})), true
	}
	l.usable = false
	verb := oneOf(d, "ack", "ack", "ack", "forward", "forward", "complete", "nack", "nack", "dead-letter", "release", "snooze", "progress")
	if verb == "forward" || verb == "complete" {
		return q.commit(d, verb, l, q.newJobs(d, d.IntN(3))), true
	}
	return q.use(verb, l), true
}

func (q *lifeDriver) use(verb string, l *lifeLease) call {
	i := l.job
	return q.perform(&action{
		name: verb + l.String(), touched: 1 << i, lifeCall: lifeCall{queue: l.by.queue},
		run: func(x *op.Client, queues [2]*jobs.Queue) (r reply) {
			switch queue := queues[l.by.queue]; verb {
			case "snooze":
				return status(queue.Snooze(x, &l.Lease, time.Minute))
			case "progress":
				r = status(queue.Report(x, &l.Lease, jobs.Progress{Done: 1}))
				l.usable = r.err == nil
				return r
			default:
				return status(useLease(x, queue, verb, &l.Lease, nil))
			}
		},
		step: func(r *rules, got reply) bool {
			if got.err != nil || !r.holds(l) {
				return errors.Is(got.err, jobs.ErrLeaseLost) && r.mayHaveLost(l)
			}
			switch verb {
			case "ack":
				r.finish(i, isCompleted, true)
			case "nack":
				r.fail(i, isDelayed)
			case "dead-letter":
				r.fail(i, isDead)
			case "release":
				r.release(i, isReady)
			case "snooze":
				r.release(i, isDelayed)
			}
			return true
		},
	})
}

func (q *lifeDriver) endAll(to standing, leases []*lifeLease) call {
	a := &action{name: "ack-all", lifeCall: lifeCall{queue: leases[0].by.queue}}
	if to == isReleasing {
		a.name = "release-all"
	}
	var ended []*jobs.Lease
	leases = slices.DeleteFunc(leases, func(l *lifeLease) bool {
		if a.touched.has(l.job) || len(ended) == 4 {
			return true
		}
		l.usable, a.name, a.touched, ended = false, a.name+l.String(), a.touched|1<<l.job, append(ended, &l.Lease)
		return false
	})
	a.run = func(x *op.Client, queues [2]*jobs.Queue) reply {
		err := queues[a.queue].EndAll(x, ended, to == isReleasing)
		for _, l := range leases[1:] {
			l.usable = err != nil
		}
		return status(err)
	}
	a.step = func(r *rules, got reply) bool {
		if got.err != nil {
			return errors.Is(got.err, jobs.ErrLeaseLost) && slices.ContainsFunc(leases, r.mayHaveLost)
		}
		for _, l := range leases {
			if !r.holds(l) {
				return false
			}
			r.move(l.job, to)
		}
		return true
	}
	return q.perform(a)
}

// onReceipt draws a call on a detached lease, which any number of clients may make at once.
func (q *lifeDriver) onReceipt(d *dice, l *lifeLease) call {
	queue, i, while := l.by.queue, l.job, oneOf(d, 0, time.Minute)
	l.usable = !d.oneIn(2)
	switch n := d.IntN(4); {
	case n == 0 && q.plans[i].group != 0:
		return q.receiving("receive-follower of"+l.String(), queue, true, l, func(x *op.Client, queue *jobs.Queue, into *deliveries) error {
			return into.one(func(lease *jobs.Lease) ([]byte, error) {
				return queue.ReceiveFollower(x, l.receipt, lease, nil, time.Minute)
			})
		})
	case n == 1:
		return q.perform(&action{
			name: fmt.Sprint("hide", l, " ", while), touched: 1 << i, lifeCall: lifeCall{queue: queue},
			run: func(x *op.Client, queues [2]*jobs.Queue) reply {
				return status(queues[queue].Hide(x, l.receipt, while))
			},
			step: func(r *rules, got reply) bool {
				if got.err != nil || !r.holds(l) || r.by.hours().first > r.jobs[i].timer.last {
					return errors.Is(got.err, jobs.ErrLeaseLost) && r.mayHaveLost(l)
				}
				if r.move(i, isRunning); while == 0 {
					r.fail(i, isReady)
				}
				return true
			},
		})
	}
	return q.perform(&action{
		name: "delete" + l.String(), touched: 1 << i, lifeCall: lifeCall{queue: queue},
		run: func(x *op.Client, queues [2]*jobs.Queue) reply { return status(queues[queue].Delete(x, l.receipt)) },
		step: func(r *rules, got reply) bool {
			if r.jobs[i].received != l.by.number || r.jobs[i].standing > isDead {
				return errors.Is(got.err, op.ErrNotFound)
			}
			r.finish(i, isCompleted, true)
			return got.err == nil
		},
	})
}
