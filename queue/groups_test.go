package queue

import (
	"context"
	"errors"
	"math/rand/v2"
	"strconv"
	"sync"
	"testing"
	"time"
)

func (f *fixture) isEmpty() {
	f.t.Helper()
	wantErr(f.t, errorOf(f.TryReceive()), ErrEmpty)
}

func TestAGroupRunsStrictlyInOrder(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{MaxAttempts: 3})
	g := Group("g")
	f.put("late", g, Delay(time.Millisecond))
	must(f.EnqueueAll(t.Context(), three, g))
	f.put("urgent", g, Priority(9))
	job := f.take("a")
	f.isEmpty()
	f.clock.pass(time.Millisecond)
	ok(job.Nack(nil))
	f.isEmpty()
	f.clock.pass(time.Second)
	ok(f.take("a").Snooze(time.Second))
	f.isEmpty()
	f.clock.pass(time.Second)
	ok(f.take("a").Release())
	f.take("a")
	f.restart() // its worker has died
	ok(f.take("a").Nack(nil))
	f.counts(4, 0, 0, 1)
	ok(f.Cancel(t.Context(), must(f.Peek()).ID))
	f.drains("b", "c", "urgent")
	must(f.PurgeDead(t.Context()))
	f.leavesOnly(0)
}

func TestGroupsTakeTurns(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{GroupLimit: Unlimited})
	for range 500 {
		f.put("big", Group("big"))
	}
	for _, body := range []string{"x", "x", "y", "plain"} {
		f.clock.pass(1)
		f.put(body, Group(map[string]string{"x": "x", "y": "y"}[body]))
	}
	for _, body := range []string{"big", "x", "y", "plain", "big", "x", "big", "big"} {
		f.clock.pass(1)
		f.take(body)
	}
}

func TestGroupLimitChanges(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{GroupLimit: 2})
	must(f.EnqueueAll(t.Context(), make([][]byte, 10), Group("g")))
	var held []*Job
	runs := func(want int) {
		t.Helper()
		for job, err := f.TryReceive(); err == nil; job, err = f.TryReceive() {
			held = append(held, job)
		}
		if len(held) != want {
			t.Fatalf("%d jobs are running, want %d", len(held), want)
		}
	}
	runs(2)
	ok(held[1].Nack(nil)) // at a limit over 1, a job that waits to retry holds no place
	held = held[:1]
	runs(2)
	ok(f.Configure(Options{GroupLimit: 5}))
	runs(5)
	ok(held[4].Ack()) // the next job leads
	ok(f.Configure(Options{GroupLimit: 3}))
	held = held[:4]
	runs(4)
	ok(f.AckAll(held[2:]))
	held = held[:2]
	runs(3)
}

func TestGroupRate(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{GroupRate: Rate{Count: 2, Per: time.Minute}})
	must(f.EnqueueAll(t.Context(), three, Group("g")))
	f.put("other", Group("h"))
	f.drains("a", "other", "b")
	f.clock.pass(30 * time.Second)
	f.drains("c")
	f.put("d", Group("g")) // the group was empty, and its rate is still spent
	f.isEmpty()
	f.clock.pass(30 * time.Second)
	f.drains("d")
	f.clock.pass(time.Minute)
	f.leavesOnly(0)
}

func TestGroupsAcrossProcesses(t *testing.T) {
	t.Parallel()
	const groups, each = 7, 300
	f := shared(t, Options{Backoff: 1, MaxAttempts: Unlimited})
	var mutex sync.Mutex
	var next [groups]int
	var running [groups]bool
	handler := func(_ context.Context, job *Job) error {
		g := must(strconv.Atoi(job.Group))
		mutex.Lock()
		if running[g] || string(job.Body) != strconv.Itoa(next[g]) {
			t.Errorf("group %d ran %s, and job %d was due; another was running: %v", g, job.Body, next[g], running[g])
		}
		running[g] = true
		mutex.Unlock()
		fails := rand.N(5) == 0
		mutex.Lock()
		defer mutex.Unlock()
		if running[g] = false; fails {
			return errors.New("again")
		}
		next[g]++
		return nil
	}
	ctx, stop := context.WithCancel(t.Context())
	var all, producers sync.WaitGroup
	for range 2 {
		q := must(Open(openStore(t, f.dir, nil), "jobs", nil))
		all.Go(func() { ok(q.Work(ctx, 3, handler)) })
	}
	for g := range groups {
		producers.Go(func() {
			for i := 0; i < each; i += 3 {
				f.put(strconv.Itoa(i), Group(strconv.Itoa(g)))
				must(f.EnqueueAll(ctx, [][]byte{[]byte(strconv.Itoa(i + 1)), []byte(strconv.Itoa(i + 2))}, Group(strconv.Itoa(g))))
			}
		})
	}
	producers.Wait()
	ok(f.WaitDrained(ctx))
	stop()
	all.Wait()
	for g, count := range next {
		if count != each {
			t.Errorf("group %d ran %d jobs", g, count)
		}
	}
	f.leavesOnly(0)
}
