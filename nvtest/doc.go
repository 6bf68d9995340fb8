// Package nvtest tests programs that use nvstore.
//
// [Open] gives a unit test a store in memory, and a [Clock] that the test moves, so that delays,
// leases and schedules need no sleep. [RunOne] and [Drain] run a handler on a queue's jobs, and
// [WantJobs] asserts on what was enqueued.
//
// A [Crash] test kills the program's work at every point where it writes to the store, and cuts
// the power there. It starts the work again, and checks the result. [HeapCrash] does the same for
// a structure of your own on package pmem.
//
// The manual's page is docs/nvtest.md. Read store.go first. A crash test is a series of trials
// (explore.go), each a few processes (process.go) that crash as a plan says (plan.go).
package nvtest
