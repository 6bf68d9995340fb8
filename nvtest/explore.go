package nvtest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/nvstore/nvstore/pmem"
)

const replayVariable = "NVTEST_REPLAY"

// program is a user's code, on a store or on a heap.
type program[S any] struct {
	open  func(*process) (S, error) // also recovers
	setup func(S)
	work  func(context.Context, S) error
	check func(S)
}

// explorer runs the trials of one crash test, all on one heap.
type explorer[S any] struct {
	program[S]
	Search
	t       testing.TB
	machine *pmem.Heap
	start   time.Time
	dice    *rand.Rand
	trials  int
	// haunted says that a process could not be stopped, so that the heap must stay mapped.
	haunted bool
}

// life is the crash points of a process that ran to its end.
type life struct{ recovered, ended point }

func explore[S any](t testing.TB, options Options, search Search, user program[S]) {
	t.Helper()
	if t.Failed() {
		t.Fatal("nvtest: the test has failed already, so a trial that fails could not be told")
	}
	if search.Sample < 0 || search.Timeout < 0 {
		t.Fatal("nvtest: Sample and Timeout cannot be negative")
	}
	machine, err := options.newHeap()
	succeed(t, err)
	e := &explorer[S]{
		program: user, Search: search, t: t, machine: machine,
		start: newClock(machine, options.Start).start, dice: rand.New(rand.NewPCG(search.Seed, 0)),
	}
	e.Timeout, e.SecondCrashes = cmp.Or(e.Timeout, defaultTimeout), cmp.Or(e.SecondCrashes, 1)
	defer func() {
		if !e.haunted {
			succeed(t, machine.Close(context.Background()))
		}
	}()
	if text := os.Getenv(replayVariable); text != "" {
		replayed, err := parsePlan(text)
		succeed(t, err)
		e.try(replayed...)
		t.Logf("nvtest: passed the one trial that %s names", replayVariable)
		return
	}
	e.search()
}

// search counts the crash points in a run with no crash, and then tries them. Work with
// several goroutines may pass more or fewer the next time; a crash that is not reached is left out.
func (e *explorer[S]) search() {
	e.t.Helper()
	total := e.try().ended
	points := e.pick(0, total, cmp.Or(e.Sample, int(total)))
	for _, at := range points {
		firsts := []crash{{at: at}}
		if !e.NoPowerCuts {
			firsts = append(firsts, crash{at: at, powerCut: true}, crash{at: at, powerCut: true, checkpoint: at})
		}
		followed := e.dice.IntN(len(firsts))
		for i, first := range firsts {
			restart := e.try(first)
			if i != followed && e.SecondCrashes <= 1 {
				continue
			}
			for _, second := range append(e.pick(0, restart.recovered, e.SecondCrashes), e.pick(restart.recovered, restart.ended, e.SecondCrashes)...) {
				e.try(first, e.anyCrash(second))
			}
		}
	}
	e.t.Logf("nvtest: passed %d trials, at %d of %d crash points", e.trials, len(points), total)
}

// pick returns up to count of the points after one and up to another, in order.
func (e *explorer[S]) pick(after, last point, count int) (points []point) {
	all := e.dice.Perm(int(last - after))
	for _, i := range all[:max(0, min(count, len(all)))] {
		points = append(points, after+1+point(i))
	}
	slices.Sort(points)
	return points
}

func (e *explorer[S]) anyCrash(at point) crash {
	if e.NoPowerCuts || e.dice.IntN(2) == 0 {
		return crash{at: at}
	}
	return crash{at: at, powerCut: true, checkpoint: point(e.dice.IntN(int(at) + 1))}
}

// try runs a trial, and returns the life of its last process. If the trial fails, it ends the test.
func (e *explorer[S]) try(crashes ...crash) (last life) {
	t := e.t
	t.Helper()
	e.trials++
	e.machine.Reset()
	clock := newClock(e.machine, e.start)
	clock.skips = true
	var crashed []*process
	passed := false
	defer func() { // also when Check calls t.Fatal, or panics
		if t.Helper(); !passed {
			t.Log(report(t.Name(), crashed, crashes))
		}
	}()

	if e.setup != nil {
		e.undisturbed(clock, e.setup)
		e.machine.SimulateCheckpoint()
	}
	for _, planned := range append(slices.Clone(crashes), crash{}) {
		p, recovered := newProcess(e.machine, clock, planned), point(0)
		e.succeed(p.run(e.Timeout, func() error {
			opened, err := e.open(p)
			if err != nil {
				return fmt.Errorf("recovery failed: %w", err)
			}
			recovered = p.points()
			if err := e.work(p.ctx, opened); err != nil {
				return fmt.Errorf("the work failed: %w", err)
			}
			return nil
		}))
		if p.stack == nil {
			last = life{recovered, p.passed}
			break
		}
		if crashed = append(crashed, p); planned.powerCut {
			e.succeed(e.machine.SimulatePowerCut())
			clock.reboot()
		}
	}
	e.undisturbed(clock, e.check)
	passed = true
	return last
}

// undisturbed runs Setup or Check as a process of its own, in the test's goroutine.
func (e *explorer[S]) undisturbed(clock *Clock, use func(S)) {
	e.t.Helper()
	p := newProcess(e.machine, clock, crash{})
	defer func() { e.succeed(p.end(defaultTimeout, nil)) }()
	opened, err := e.open(p)
	e.succeed(err)
	if use(opened); e.t.Failed() {
		e.t.FailNow()
	}
}

func (e *explorer[S]) succeed(err error) {
	e.t.Helper()
	e.haunted = e.haunted || errors.Is(err, errUnstoppable)
	succeed(e.t, err)
}
