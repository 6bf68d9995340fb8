package sim

// The scenarios of a job's whole life. Each is about a few features, and now and then has others too.

import (
	"strconv"
	"strings"
	"time"

	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/ticks"
	"github.com/nvstore/nvstore/nvlist"
	"github.com/nvstore/nvstore/pmem"
)

type feature uint16

const (
	withRuns feature = 1 << iota
	withEndings
	withPriorities // and delays
	withKeys
	withWrites
	withRetention
	withGroups
	withDetached
	withRates
	withTicks
	withExpiry
	withDrops
	withDependencies
	withConfigure
	featureCount = iota
)

var lifeScenarios = []*scenario{
	lifeScenario("queue-runs", withRuns|withEndings, "receive-run", "ack-all", "release-all", "cancel", "abort", "purge"),
	lifeScenario("queue-keys", withKeys|withWrites|withRetention, "enqueue-from", "enqueue-with-one-key", "complete", "forward"),
	lifeScenario("queue-groups", withGroups|withConfigure, "configure", "snooze", "nack", "retry"),
	lifeScenario("queue-rates", withGroups|withRates|withDetached, "receive-detached", "delete", "hide"),
	lifeScenario("queue-time", withTicks|withExpiry|withPriorities, "schedule", "unschedule"),
	lifeScenario("queue-drops", withDrops|withRetention|withConfigure, "configure", "enqueue-all"),
	lifeScenario("queue-dependencies", withDependencies, "ack", "cancel", "transfer"),
}

// lifeScenario is given the verbs that must take effect in its trials.
func lifeScenario(name string, features feature, verbs ...string) *scenario {
	return &scenario{
		name: name, slow: true, empty: true, verbs: verbs,
		kinds: func(d *dice) []*kind {
			all := features
			for i := range featureCount {
				if d.oneIn(8) {
					all |= 1 << i
				}
			}
			return newLifeDriver(d, all).asKinds(name)
		},
		prepare: func(t *trial, founder *client) {
			lifeOf(t).prepare(t, founder)
			lifeOf(t).fill(founder)
		},
		draw: func(t *trial, d *dice) call { return lifeOf(t).call(d) },
	}
}

func lifeOf(t *trial) *lifeDriver { return t.containers[0].driver.(*lifeDriver) }

func (q *lifeDriver) asKinds(name string) []*kind {
	return []*kind{{
		name:  name,
		spec:  func(*dice) catalog.Spec { return jobs.Spec("", q.settings[0]) },
		drive: func(*container) driver { return q },
	}}
}

// lifeDriver drives a queue that has the features, a second that is plain, and a map. It is also their clock.
type lifeDriver struct {
	features feature
	// The first queue's settings before and after change, and the second's.
	settings              [2]jobs.Settings
	change, otherSettings jobs.Settings
	keysLapse             bool
	catchUp               int

	trial   *trial
	entries [2]*catalog.Entry
	box     *op.Container
	handles map[pmem.Process][2]*jobs.Queue
	hour    hour
	// readings counts those of the wall clock.
	readings int

	plans       []jobPlan
	calls       []*lifeCall
	leases      []*lifeLease
	unscheduled bool

	shelf    *shelf
	glimpses [2][maxJobs]glimpse
	searched int
}

// jobPlan is a job that the trial may come to have.
type jobPlan struct {
	jobs.Draft
	name       string
	queue      int
	key, group int
	after      jobSet
	tick       hour // that makes it, or 0
	boxed      bool
	// id is zero until a call has returned it.
	id jobs.ID
}

func newLifeDriver(d *dice, features feature) *lifeDriver {
	q := &lifeDriver{
		features: features, keysLapse: d.oneIn(3), catchUp: oneOf(d, 1, jobs.MaxCatchUp),
		handles: map[pmem.Process][2]*jobs.Queue{},
	}
	q.calls = []*lifeCall{{event: &event{end: never}, driver: q, lasted: timer{0, lastHour}}}
	s := jobs.Settings{MaxAttempts: oneOf(d, 1, 2, 2, jobs.Unlimited), KeyWindow: keptForEver}
	q.otherSettings, q.change.MaxAttempts = must(s.Complete()), oneOf(d, 1, 3)
	if q.keysLapse {
		s.KeyWindow = time.Minute
	}
	if q.has(withRetention) {
		// Two ways for any job to go at any time would make too many ledgers.
		if s.Retention = oneOf(d, 0, keptForEver, keptForEver); !q.has(withDrops) && d.oneIn(2) {
			s.Retention = time.Minute
		} else if !q.has(withDrops) && q.features&(withExpiry|withRuns) == 0 {
			s.MaxRetained = oneOf(d, 0, 1, 2)
		}
		q.change.Retention = oneOf(d, 0, jobs.Unlimited, keptForEver)
	}
	if q.has(withGroups) {
		s.GroupLimit = oneOf(d, 1, 1, 1, 2)
	}
	q.change.GroupLimit = 3 - max(1, s.GroupLimit)
	if q.has(withRates) && d.oneIn(2) {
		s.Rate = jobs.Rate{Count: queueBurst, Per: time.Minute}
	}
	if q.has(withRates) && d.oneIn(2) {
		s.GroupRate = jobs.Rate{Count: groupBurst, Per: time.Minute}
	}
	if q.has(withExpiry) && !q.has(withTicks) && d.oneIn(2) {
		s.MaxAge = time.Minute
	}
	if q.has(withDrops) {
		s.Capacity, s.WhenFull, q.change.Capacity = 4, jobs.DropOldest, oneOf(d, 0, 3, 5)
	}
	q.settings[0] = must(s.Complete())
	q.settings[1] = must(q.settings[0].With(q.change))
	return q
}

func (q *lifeDriver) has(f feature) bool { return q.features&f == f }

const dawn jobs.Instant = 1e18

func (q *lifeDriver) Wall() jobs.Instant {
	q.readings++
	return dawn + jobs.Instant(q.hour)*jobs.Instant(time.Hour)
}

func (q *lifeDriver) Steady() time.Duration { return time.Duration(1+q.hour) * time.Hour }
func (q *lifeDriver) Boot() uint64          { return 1 }

func (q *lifeDriver) prepare(t *trial, founder *client) {
	x := founder.x
	q.trial, q.entries[0] = t, t.containers[0].entry
	q.shelf = &t.machine.shelf
	q.shelf.reset(&ledger{loose: q.settings[0].GroupLimit != 0})
	q.entries[1] = must(catalog.Create(x, jobs.Spec("other", q.otherSettings)))
	q.box = &must(catalog.Create(x, catalog.Plain("box", nvlist.NewMap(), 0))).Structures[0]
}

// fill sometimes leaves the queues unopened, so that clients race to count them.
func (q *lifeDriver) fill(founder *client) {
	d := founder.dice
	if q.has(withTicks) {
		p := q.newPlan(d, 0)
		p.More.ExpireAfter = 0
		for p.tick = 1; p.tick <= lastHour; p.tick++ {
			p.name = "tick" + strconv.Itoa(int(p.tick))
			q.plans = append(q.plans, p)
		}
		founder.perform(q.schedule())
	}
	for range oneOf(d, 0, 1, 2, 3) {
		if drawn, ok := q.enqueue(d); ok {
			founder.perform(drawn)
		}
	}
}

func (q *lifeDriver) open(x *op.Client) (queues [2]*jobs.Queue) {
	for i, entry := range q.entries {
		queues[i] = must(jobs.Open(x, entry, q))
	}
	return queues
}

func (q *lifeDriver) queues(x *op.Client) [2]*jobs.Queue {
	process := x.M.Heap().Process()
	if q.handles[process][0] == nil {
		q.handles[process] = q.open(x)
	}
	return q.handles[process]
}

func (q *lifeDriver) newPlan(d *dice, queue int) jobPlan {
	p := jobPlan{name: "j" + strconv.Itoa(len(q.plans)), queue: queue}
	p.Body, p.More = []byte(p.name), new(jobs.More)
	if size := len(d.value()); size > maxInline {
		p.Body = []byte(strings.Repeat(p.name+".", size/3))
	}
	if q.has(withPriorities) {
		p.Priority, p.Delay = oneOf[int32](d, 0, 0, 0, 1, -1, 100), oneOf(d, 0, 0, 0, time.Minute)
	}
	if q.has(withExpiry) && d.oneIn(2) {
		p.More.ExpireAfter = time.Minute
	}
	for i := range q.plans {
		if id := q.plans[i].id; q.has(withDependencies) && id != (jobs.ID{}) && p.after.count() < 3 && d.oneIn(2) && len(q.plans)%3 != 0 {
			p.after, p.More.After = p.after|1<<i, append(p.More.After, id)
		}
	}
	if queue == 0 && q.has(withKeys) && !d.oneIn(4) {
		p.setKey(oneOf(d, 1, 1, 1, 2))
		p.More.Unique, p.More.Replace = d.oneIn(2), d.oneIn(2)
	}
	if queue == 0 && q.has(withGroups) && !d.oneIn(6) {
		p.group = oneOf(d, 1, 1, 1, 2)
		p.More.Group = "g" + strconv.Itoa(p.group)
	}
	return p
}

func (p *jobPlan) setKey(key int) { p.key, p.Key = key, "k"+strconv.Itoa(key) }

// draft returns a copy, since an enqueue writes in it.
func (p *jobPlan) draft(queues [2]*jobs.Queue) jobs.Draft {
	d := p.Draft
	d.Queue, d.More = queues[p.queue], new(*p.More)
	return d
}

func (p *jobPlan) String() string {
	text := p.name
	add := func(is bool, trait string) {
		if is {
			text += "," + trait
		}
	}
	add(p.queue != 0, "other")
	add(p.Priority != 0, "priority="+strconv.Itoa(int(p.Priority)))
	add(p.Delay != 0, "delayed")
	add(p.key != 0, p.Key)
	add(p.More.Unique, "unique")
	add(p.More.Replace, "replace")
	add(p.group != 0, p.More.Group)
	add(p.More.ExpireAfter != 0, "expires")
	for i := range p.after.all {
		add(true, "after="+strconv.Itoa(i))
	}
	return text
}

func (q *lifeDriver) definition(queues [2]*jobs.Queue) *jobs.Schedule {
	return &jobs.Schedule{Name: "hourly", Timing: ticks.Timing{Every: time.Hour}, CatchUp: q.catchUp, Job: q.plans[0].draft(queues)}
}

// identify returns the job that has a value.
func (q *lifeDriver) identify(record *jobs.Record, value []byte) int {
	envelope, body, err := record.Open(value)
	check(err)
	var tick hour
	if text, is := envelope.Headers[jobs.TickHeader]; is {
		tick = hour(must(time.Parse(time.RFC3339, text)).Sub(dawn.Time()) / time.Hour)
	}
	for i := range q.plans {
		if p := &q.plans[i]; p.tick == tick && string(p.Body) == string(body) {
			return i
		}
	}
	failf("job %v has the body %s, which nobody gave it", record.ID, brief(string(body)))
	return 0
}

// learn notes a job's id.
func (q *lifeDriver) learn(i int, id jobs.ID) {
	if p := &q.plans[i]; p.id != id && (p.id != jobs.ID{} || q.jobWith(id) >= 0) {
		failf("job %s has the id %v, and had %v", p.name, id, p.id)
	}
	q.plans[i].id = id
}

func (q *lifeDriver) jobWith(id jobs.ID) int {
	for i := range q.plans {
		if q.plans[i].id == id {
			return i
		}
	}
	return -1
}

// mayHave returns the jobs that an id may be of. That of a killed receive may be new.
func (q *lifeDriver) mayHave(id jobs.ID) (set jobSet) {
	if i := q.jobWith(id); i >= 0 {
		return 1 << i
	}
	for i := range q.plans {
		if q.plans[i].id == (jobs.ID{}) {
			set |= 1 << i
		}
	}
	return set
}
