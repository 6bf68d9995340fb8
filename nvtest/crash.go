package nvtest

import (
	"context"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
)

// Crash is a crash test of a program that uses a store. Each trial sets up an empty store, runs
// Work until it crashes, runs it again until it ends, and checks the result.
//
// A crash point comes with each write to the store's memory, and each Sync. At every one the test
// tries a kill, a power cut that loses all since the last Sync, and one that loses nothing that
// was flushed. It also follows the crash with a second: during recovery, and in the restarted Work.
type Crash struct {
	// Setup, which may be nil, fills the store. It also resets whatever stands for the world
	// outside, such as a list of mails sent. It is never crashed, and what it writes is durable.
	Setup func(*nvstore.Store)
	// Work is the program, from just after its Open. It must be able to run again, even once it has ended.
	//
	// A crash ends the context, and ends each goroutine, as by runtime.Goexit, when it next reaches
	// the store's memory. Deferred calls run, but cannot change the store. Other goroutines' calls
	// may fail meanwhile, so report errors by returning them: those after a crash are ignored.
	//
	// The clock moves on by itself when a receiver's jobs are all waiting for their time.
	Work func(context.Context, *nvstore.Store) error
	// Check asserts the invariant, with the test's own t.
	Check func(*nvstore.Store)

	Options Options
	Search  Search
}

// HeapCrash is Crash for a structure of your own, in a heap of package pmem.
type HeapCrash struct {
	// Setup may be nil.
	Setup func(*pmem.Heap)
	// Recover comes before each of the others, and deals with the slots of dead processes.
	Recover func(*pmem.Heap) error
	// Work must wait, in a deferred call, for any goroutines that it starts.
	Work  func(context.Context, *pmem.Heap) error
	Check func(*pmem.Heap)

	Search Search
}

// Search says which crashes a test tries. The zero value tries every crash point.
type Search struct {
	// Sample, if it is set, is the most crash points to try.
	Sample int
	// Seed picks the sample, and the second crashes. The same seed picks the same ones.
	Seed uint64
	// SecondCrashes is how many points of the recovery after each crash are tried, and how many
	// of the restarted Work. The default is 1. math.MaxInt tries all, and a negative number none.
	SecondCrashes int
	// NoPowerCuts tries only kills, for work that accepts what a power cut loses.
	NoPowerCuts bool
	// Timeout is the real time after which one run of Work counts as stuck. The default is 30 s.
	Timeout time.Duration
}

const defaultTimeout = 30 * time.Second

// Run runs the test, and stops it at the first trial that fails. It then prints where the
// crashes fell, and a value for the variable NVTEST_REPLAY, under which Run makes only that trial.
func (c Crash) Run(t testing.TB) {
	t.Helper()
	if c.Work == nil || c.Check == nil {
		t.Fatal("nvtest: a crash test needs Work and Check")
	}
	explore(t, c.Options, c.Search, program[*nvstore.Store]{
		open: func(p *process) (*nvstore.Store, error) {
			st := c.Options.open(p.heap, p.clock, p.step)
			p.store.Store((*session.Store)(st))
			return st, nil
		},
		setup: c.Setup, work: c.Work, check: c.Check,
	})
}

// Run is as for Crash.
func (c HeapCrash) Run(t testing.TB) {
	t.Helper()
	if c.Recover == nil || c.Work == nil || c.Check == nil {
		t.Fatal("nvtest: a crash test of a heap needs Recover, Work and Check")
	}
	explore(t, Options{}, c.Search, program[*pmem.Heap]{
		open:  func(p *process) (*pmem.Heap, error) { return p.heap, c.Recover(p.heap) },
		setup: c.Setup, work: c.Work, check: c.Check,
	})
}
