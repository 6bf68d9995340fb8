//go:build linux

package life

import (
	"errors"
	"math/rand/v2"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/queue"
)

// day is the state of the test. Only its own goroutine uses it.
type day struct {
	t *testing.T
	// dir is outside the disk that is cut and filled.
	dir, nvstore, store string
	disk                *testbed.Disk
	record              *record
	ledger              *ledger
	floors              *floors
	lastMeasured        time.Time

	staff   []*member
	writers int32
	// opened says that every queue exists, sparing that elders are not ended, and closing that no jobs are added.
	opened, sparing, closing bool
	maxAttempts              int

	counts struct{ kills, stops, stalls, cuts, fills, snapshots int }
}

// A power cut ends every process, so cuts come in the first and the last fifth of the day. In the
// long stretch between them one process of each sort lives on, and is measured.
func TestDay(t *testing.T) {
	if *duration == 0 {
		t.Skip("give it a -duration")
	}
	d, fifth := newDay(t), *duration/5
	began, cpuBefore := time.Now(), cpuTime()
	d.live(fifth, true)
	d.floors.from, d.floors.while, d.sparing = time.Now(), 3*fifth, true
	d.live(3*fifth, false)
	d.sparing = false
	d.live(fifth, true)
	d.close()

	l, ended := d.ledger, 0
	for _, a := range l.accounts {
		if a.existed.known() {
			ended++
		}
	}
	t.Logf("%v on %s, with %.2f of a core: %+v", time.Since(began).Round(time.Second), *filesystem, float64(cpuTime()-cpuBefore)/float64(time.Since(began)), d.counts)
	t.Logf("%d jobs, %d deliveries, %d refusals; cuts undid %d enqueues and acks that were not synced", ended, l.deliveries, l.refusals, l.undone)
	t.Logf("the least of each gauge, in each quarter of %v without a cut:", d.floors.while)
	d.floors.judge(t)
}

func cpuTime() (total time.Duration) {
	for _, who := range []int{syscall.RUSAGE_SELF, syscall.RUSAGE_CHILDREN} {
		var usage syscall.Rusage
		check(syscall.Getrusage(who, &usage))
		total += time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	return total
}

func newDay(t *testing.T) *day {
	d := &day{t: t, dir: t.TempDir(), disk: testbed.NewDisk(t, *filesystem, testbed.SmallestDisk), staff: newStaff()}
	if d.nvstore, d.store = *command, filepath.Join(d.disk.Dir, "jobs.nv"); d.nvstore == "" {
		d.nvstore = must(testbed.BuildCommand(d.dir))
	}
	d.record, d.floors = openRecord(filepath.Join(d.dir, "record")), &floors{least: map[dial]*[quarters]int64{}}
	d.ledger = &ledger{record: d.record, accounts: map[ticket]*account{}, firstTick: map[stream]int64{}, onMeasure: d.noteMeasure}

	st := must(nvstore.Open(d.store, nil))
	for s := range events {
		q := must(queue.Open(st, s.String(), &queue.Options{Lease: 2 * time.Second, Backoff: 50 * time.Millisecond, MaxBackoff: time.Second, KeyWindow: 2 * time.Second}))
		if s.ticks() {
			check(q.Schedule("tick", timings[s], nil))
			d.ledger.firstTick[s] = must(q.Schedules())[0].Next.UnixNano()
		}
	}
	check(must(st.Client(importerName)).Close())
	check(st.Close())
	founder := &member{name: "sqs", command: serve("sqs"), client: &sqsClient}
	d.start(founder)
	d.dismiss(founder, sending(syscall.SIGTERM))
	d.opened = true
	d.configure()
	for _, m := range d.staff {
		d.start(m)
	}
	return d
}

func (d *day) createSQSQueues(address string) {
	callSQS(address, "CreateQueue", sqsRequest{QueueName: events.String(), Attributes: map[string]string{"VisibilityTimeout": "2"}}, 0)
	callSQS(address, "CreateQueue", sqsRequest{QueueName: payments.String(), Attributes: map[string]string{
		"VisibilityTimeout": "2", "FifoQueue": "true", "ContentBasedDeduplication": "true",
	}}, 0)
}

// live strikes about once a second. A stretch with cuts has at least one, and a full disk.
func (d *day) live(while time.Duration, cuts bool) {
	end := time.Now().Add(while)
	var nextFill, nextCut, nextSnapshot time.Time
	if !cuts {
		nextFill = time.Now().Add(time.Minute)
	}
	due := func(next *time.Time, about time.Duration) bool {
		if time.Now().Before(*next) {
			return false
		}
		*next = time.Now().Add(about/2 + rand.N(about))
		return true
	}
	for time.Now().Before(end) {
		pause := time.Now().Add(rand.N(1500 * time.Millisecond))
		d.await("the next blow", func() bool { return time.Now().After(pause) })
		switch {
		case cuts && due(&nextCut, 10*time.Second):
			d.awaitWork(mail, orders, invoices, imports, beats, events, payments)
			d.cutPower()
		case due(&nextFill, time.Minute):
			d.fill(cuts && oneIn(2))
		case due(&nextSnapshot, 10*time.Second):
			d.configure()
			d.snapshot()
		default:
			d.strike()
		}
	}
}

// close lets the queues drain, ends everybody in good order, and accounts for every job.
func (d *day) close() {
	d.closing = true
	for _, m := range d.staff {
		if d.dismiss(m, sending(syscall.SIGTERM)); !m.adds {
			d.start(m)
		}
	}
	st := must(nvstore.Open(d.store, nil))
	for s := range streamCount {
		q := must(queue.Open(st, s.String(), nil))
		d.await(s.String()+" to drain", func() bool {
			stats := must(q.Stats())
			return stats.Blocked+stats.Delayed+stats.Ready+stats.Running+stats.Dead == 0
		})
	}
	for _, m := range d.staff {
		if !m.adds {
			d.dismiss(m, sending(syscall.SIGTERM))
		}
	}
	d.requireNoLitter(st)
	check(st.Close())
	d.ledger.catchUp()
	last := d.inspect("the store at the end", d.store)
	d.ledger.audit(last, d.ledger.read, false)
	for t := range last.jobs {
		if !t.Stream.ticks() {
			d.ledger.faultf("repeated: %v is in a queue that had drained", t)
		}
	}
	d.watch()
}

// requireNoLitter finds a leak that is too slow to show in the heap's size. The queues whose keys, groups
// and dependencies were ever new must, once drained, hold little more than their counters and settings.
func (d *day) requireNoLitter(st *nvstore.Store) {
	const mostLines = 100
	for _, s := range []stream{mail, orders} {
		q := must(queue.Ensure(st, s.String(), &queue.Options{Retention: queue.None}))
		check(q.Resume())
		for began := time.Now(); ; time.Sleep(500 * time.Millisecond) {
			for range 20 { // each does a share of the upkeep
				if _, err := q.TryReceive(); !errors.Is(err, queue.ErrEmpty) {
					d.t.Fatalf("repeated: %v had drained, and a receive gives the error %v", s, err)
				}
			}
			dump := d.run("dump", d.store, s.String())
			if lines := strings.Count(dump, "\n"); lines <= mostLines {
				d.t.Logf("drained, %v dumps as %d lines", s, lines)
				break
			} else if time.Since(began) > 10*time.Second {
				d.t.Fatalf("leaked: drained, %v dumps as %d lines:\n%.3000s", s, lines, dump)
			}
		}
	}
}

// inspect checks both copies of a store that nobody has open, and takes its census.
func (d *day) inspect(name, store string) *census {
	d.run("check", store)
	d.run("check", store, "--checkpoint")
	c := takeCensus(name, store)
	if c.maxAttempts != d.maxAttempts {
		d.ledger.faultf("lost: %s has a MaxAttempts of %d, and not %d", name, c.maxAttempts, d.maxAttempts)
	}
	return c
}

func (d *day) run(arguments ...string) string {
	output, err := exec.Command(d.nvstore, arguments...).CombinedOutput()
	if err != nil {
		d.t.Fatalf("nvstore %v: %v\n%s", arguments, err, output)
	}
	return string(output)
}

// patience is far longer than anything should take.
const patience = 90 * time.Second

func (d *day) await(what string, holds func() bool) {
	for began := time.Now(); !holds(); time.Sleep(min(time.Since(began)/2+time.Millisecond, 100*time.Millisecond)) {
		if d.watch(); time.Since(began) > patience {
			inspection, _ := exec.Command(d.nvstore, "top", d.store, "--frames", "1").CombinedOutput() // it is only a hint
			d.t.Fatalf("stuck: still waiting for %s\n%s", what, inspection)
		}
	}
}

// awaitWork waits until a worker has taken one more job of each stream.
func (d *day) awaitWork(streams ...stream) {
	before := d.ledger.taken
	for _, s := range streams {
		d.await("a job of "+s.String(), func() bool { return d.ledger.taken[s] > before[s] })
	}
}

// watch ends the test if a promise is broken or a process has failed, and reads the gauges.
func (d *day) watch() {
	if d.ledger.catchUp(); d.ledger.faults != nil {
		d.t.Fatalf("%d promises broken, after %+v:\n%s", len(d.ledger.faults), d.counts, strings.Join(d.ledger.faults[:min(20, len(d.ledger.faults))], "\n"))
	}
	for _, m := range d.staff {
		if hasEnded(m.child) || hasEnded(m.follower) {
			d.t.Fatalf("%s, or its client, failed after %+v: %s", m.name, d.counts, m.end())
		}
	}
	if !d.sparing || time.Since(d.lastMeasured) < 500*time.Millisecond {
		return
	}
	d.lastMeasured = time.Now()
	d.floors.note(dial{diskSize, "the store"}, time.Now(), diskUsage(d.store))
	for _, m := range d.staff {
		if m.elder {
			d.floors.noteProcess(m.name, m.child.Process.Pid)
		}
	}
}

func (d *day) noteMeasure(e entry) {
	for _, m := range d.staff {
		if m.elder && m.writer == e.Writer {
			d.floors.note(dial{e.Gauge, m.name}, time.Unix(0, e.Time), e.Value)
		}
	}
}
