package queue

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
)

// famine is a full store, in which a producer takes every block that comes free and keeps it.
type famine struct {
	*fixture
	hoard    *nvstore.Deque
	steps    int
	accepted []ID
}

// newFamine has about twice as many bytes of jobs as the reserve holds.
func newFamine(t *testing.T, options Options) *famine {
	dir := storeDir(t)
	f := &famine{fixture: &fixture{t: t, dir: dir, st: openStore(t, dir, &nvstore.Options{MaxSize: 7 << 20, SyncInterval: -1}), clock: newClock()}}
	f.Queue, f.hoard = f.open("jobs", &options), must(f.st.Deque("hoard"))
	return f
}

var famineBytes = make([]byte, 8000)

// fill enqueues jobs, singly and in batches, until the store is full.
func (f *famine) fill(draft func(i int) Draft) {
	for size := 1; ; size = 11 - size {
		drafts := make([]Draft, size)
		for i := range drafts {
			drafts[i] = draft(len(f.accepted) + i)
		}
		ids, err := EnqueueAll(f.t.Context(), drafts...)
		if err != nil {
			wantErr(f.t, err, ErrFull)
			f.gorge()
			return
		}
		f.accepted = append(f.accepted, ids...)
	}
}

func (f *famine) gorge() {
	for size := 0; size < 3000; size += max(16, size/6) {
		f.hoardAll(size)
	}
}

func (f *famine) hoardAll(size int) {
	for f.hoard.PushBack(famineBytes[:size]) == nil {
	}
}

// step is what the producer does between two operations of a worker.
func (f *famine) step(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatalf("step %d, with %+v: %v", f.steps, must(f.Stats()), err)
	}
	f.hoardAll(900) // the blocks of most jobs here
	f.hoardAll(1024)
	if f.steps++; f.steps%100 == 0 {
		f.gorge()
	}
}

// work calls a worker until the queues are empty, letting time pass whenever it finds no job.
func (f *famine) work(worker func() error, queues ...*Queue) {
	f.t.Helper()
	for _, q := range append(queues, f.Queue) {
		for idle := 0; must(q.Len()) > 0; {
			if err := worker(); !errors.Is(err, ErrEmpty) {
				f.step(err)
				idle = 0
			} else if f.clock.pass(time.Hour); idle == 5 {
				f.t.Fatalf("stuck at %+v", must(q.Stats()))
			} else {
				idle++
			}
		}
	}
}

var errLong = errors.New(strings.Repeat("e", 1000))

// failTwice is a worker that acks only a job's third attempt, so that each job moves while all the others are there.
func (f *famine) failTwice(q *Queue) func() error {
	return func() error {
		job, err := q.TryReceive()
		if err != nil {
			return err
		}
		switch f.step(nil); {
		case job.Attempts >= 3:
			return job.Ack()
		case f.steps%5 == 0:
			return errors.Join(job.Extend(0), job.Snooze(time.Second))
		}
		return job.Nack(errLong)
	}
}

func (f *famine) plain(int) Draft { return f.Draft(famineBytes[:800]) }

func (f *famine) wantAllAcked() {
	f.t.Helper()
	if s := must(f.Stats()); int(s.Acked) != len(f.accepted) || len(f.accepted) < 1000 {
		f.t.Errorf("%d jobs were accepted, and the end is %+v", len(f.accepted), s)
	}
}

func longName(i int) string { return fmt.Sprintf("%0255d", i) }

func TestFailingJobsOutlastGreedyProducers(t *testing.T) {
	t.Parallel()
	rate := Rate{Count: 500, Per: time.Second}
	for name, test := range map[string]struct {
		Options
		size    func(i int) int
		options func(i int) []Option
	}{
		"plain":       {},
		"mixed sizes": {size: func(i int) int { return [...]int{10, 300, 1000, 1500, 1024}[i%5] }, options: func(i int) []Option { return []Option{Header("n", fmt.Sprint(i))} }},
		"unique keys": {options: func(i int) []Option { return []Option{UniqueKey(longName(i)), Priority(i % 30)} }},
		"expiries":    {Options: Options{Retention: time.Hour, MaxRetained: 100}, options: func(int) []Option { return []Option{ExpireAfter(1e5 * time.Hour)} }},
		"rates":       {Options: Options{Rate: rate, GroupRate: Rate{Count: 1, Per: time.Minute}, GroupLimit: 2}, options: func(i int) []Option { return []Option{Group(longName(i / 3))} }},
		// These groups have no notes until their jobs are due, and then more than the reserve holds.
		"groups to come": {size: func(int) int { return 150 }, options: func(i int) []Option { return []Option{Group(longName(i)), Delay(time.Second)} }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFamine(t, test.Options)
			f.fill(func(i int) Draft {
				body, options := famineBytes[:800], []Option(nil)
				if test.size != nil {
					body = famineBytes[:test.size(i)]
				}
				if test.options != nil {
					options = test.options(i)
				}
				return f.Draft(body, options...)
			})
			f.work(f.failTwice(f.Queue))
			f.wantAllAcked()
		})
	}
}

func TestFullStoreDrainsEveryWay(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]func(*famine){
		"batches": func(f *famine) {
			f.fill(f.plain)
			f.work(func() error {
				batch := must(f.ReceiveBatch(f.t.Context(), 1000))
				if f.gorge(); f.steps%3 != 2 {
					return f.ReleaseAll(batch)
				}
				return f.AckAll(batch)
			})
			f.wantAllAcked()
		},
		"results": func(f *famine) {
			f.fill(f.plain)
			f.work(func() error {
				job := must(f.TryReceive())
				f.clock.pass(time.Second) // they are kept for a minute
				return job.Complete(f.t.Context(), famineBytes[:f.steps%5*500])
			})
			f.wantAllAcked()
		},
		"a pipeline": func(f *famine) {
			next := f.open("next", nil)
			f.fill(f.plain)
			f.work(func() error { return must(f.TryReceive()).Forward(f.t.Context(), next.Draft(famineBytes[:800])) })
			f.work(f.failTwice(next), next)
			f.wantAllAcked()
		},
		"dependencies": func(f *famine) {
			first := f.open("first", nil)
			ids := must(first.EnqueueAll(f.t.Context(), make([][]byte, 500)))
			f.fill(func(i int) Draft { return f.Draft(famineBytes[:300], After(ids[i%497:][:3]...), Group(longName(i))) })
			f.work(func() error {
				if err := f.failTwice(first)(); !errors.Is(err, ErrEmpty) {
					return err
				}
				return f.failTwice(f.Queue)()
			}, first)
			f.wantAllAcked()
		},
		"detached leases": func(f *famine) {
			f.fill(func(i int) Draft { return f.Draft(famineBytes[:700+i%200], Group(longName(i / 2)[:i%2*255])) })
			f.work(func() error {
				return f.run(func(x *op.Client) error {
					var lease jobs.Lease
					var r jobs.Record
					if _, err := f.jobs.Receive(x, &lease, nil, jobs.Terms{Detached: true, For: time.Minute}); err != nil {
						return err
					}
					f.step(nil)
					if lease.Record(&r); r.Attempts == 1 {
						return f.jobs.Hide(x, r.Receipt(), time.Second) // and then it runs out
					}
					return f.jobs.Delete(x, r.Receipt())
				})
			})
			f.wantAllAcked()
		},
		"a dead worker": func(f *famine) {
			f.fill(f.plain)
			other := attach(f.t, f.dir, f.clock, nil)
			for range f.accepted {
				f.step(errorOf(other.TryReceive()))
			}
			ok(other.st.Close())
			f.work(f.failTwice(f.Queue))
			f.wantAllAcked()
		},
		"an operator": func(f *famine) {
			ctx := f.t.Context()
			ok(f.Configure(Options{Retention: time.Hour}))
			ok(f.Schedule("tick", Every(time.Minute), nil))
			ok(f.Schedule("tock", Every(time.Minute), nil))
			parent := f.put("parent", Delay(1000*time.Hour))
			f.put("completed")
			ok(f.take("completed").Ack())
			ok(f.Cancel(ctx, f.put("cancelled")))
			f.fill(func(i int) Draft {
				return f.Draft(famineBytes[:800], [...]Option{{}, {}, Priority(-20), Delay(time.Hour), After(parent), ExpireAfter(time.Second)}[i%6])
			})
			f.clock.pass(2 * time.Second)
			var running []*Job
			for i := range len(f.accepted) / 3 {
				if job := must(f.TryReceive()); i%2 == 0 {
					f.step(job.DeadLetter(errLong))
				} else {
					running = append(running, job)
					f.step(f.Abort(ctx, job.ID))
				}
			}
			f.step(f.Configure(Options{MaxAttempts: 3, GroupLimit: 4}))
			f.step(errors.Join(f.Pause(), f.Resume(), f.Unschedule("tock"), f.Cancel(ctx, f.accepted[3]), f.Retry(ctx, f.accepted[9])))
			f.step(errorOf(f.RetryDead(ctx)))
			f.step(must(f.TryReceive()).DeadLetter(errLong))
			for _, state := range []State{Running, Completed, Cancelled, Dead, Blocked, Delayed, Ready} {
				f.gorge()
				if count, err := f.Purge(ctx, state); count == 0 || err != nil {
					f.t.Fatalf("purged %d that were %v: %v", count, state, err)
				}
			}
			for _, job := range running {
				f.step(job.Release())
			}
			f.counts(0, 0, 0, 0)
			// A tick that finds no room stays due.
			ok(f.st.Drop("hoard"))
			f.clock.pass(time.Minute)
			f.drains("")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(newFamine(t, Options{}))
		})
	}
}
