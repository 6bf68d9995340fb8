package op

import (
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/backoff"
	"github.com/nvstore/nvstore/internal/multi"
	"github.com/nvstore/nvstore/pmem"
)

// Planner is what a kind needs to change its links. Besides filling the Plan, it
// notes what else is to happen if the attempt commits, and it can commit.
type Planner struct {
	Reader
	Record     *backup.Record
	Descriptor *multi.Descriptor
	// Peeking tells Take that its plan will not be run.
	Peeking bool

	client  *Client     // that this is part of, to pass to a Preparer
	aside   *multi.Plan // stands in for Plan during prepare
	commits uint64

	backoff backoff.Backoff
	pauses  Retries

	// What the present attempt will do if it commits.
	removed      []pmem.Offset
	wakes        []pmem.Channel
	beforeCommit []hook
	afterCommit  []hook
}

// hook is a call that a kind has asked for, of its Prepare or its Maintain.
type hook struct {
	c    *Container
	note uint64
}

// Removes notes that the plan unlinks a block, which the client protects.
func (x *Planner) Removes(block pmem.Offset) { x.removed = append(x.removed, block) }

// Discard frees a taken element's value if the attempt commits.
func (x *Planner) Discard(e *Element) {
	if e.Value.Large() {
		x.Removes(e.Value.block)
	}
}

// Return makes a taken element the operation's result, which a named client can read after a crash.
func (x *Planner) Return(e *Element) {
	if x.Record.Named() {
		x.Record.SetItem(e.item, e.Value.span(), e.salt)
	}
}

// Notify wakes a container's waiters if the present attempt commits.
func (x *Planner) Notify(c *Container) { x.wakes = append(x.wakes, c.Channel()) }

// Wake is Notify for any channel.
func (x *Planner) Wake(c pmem.Channel) { x.wakes = append(x.wakes, c) }

// AfterCommit has the container's Maintain called with a note if the present attempt
// commits. The attempt's hazard pointers are then still in place.
func (x *Planner) AfterCommit(c *Container, note uint64) {
	x.afterCommit = append(x.afterCommit, hook{c, note})
}

// Commit runs the plan as the pending operation's decision, and reports whether it took effect.
func (x *Planner) Commit() bool {
	if len(x.beforeCommit) > 0 {
		x.prepare()
	}
	for _, block := range x.removed {
		x.Arena.Gain(block)
	}
	x.removed = x.removed[:0]
	x.M.Publish()
	x.Record.DraftRound(uint64(x.Descriptor.Next()))
	if _, ok := x.Plan.Run(); !ok {
		// An abandoned plan fails without using its round number, so any round of upkeep may
		// get it. If the client were killed after that one succeeded, recovery would find the
		// witness naming a round that succeeded, and say that this operation took effect.
		x.Record.SetWitness(backup.Round, 0)
		return false
	}
	x.Committed()
	return true
}

// Committed records that the pending operation took effect. Commit calls it; a
// Recoverer calls it after its own CAS.
func (x *Planner) Committed() {
	x.Record.Decide(true)
	if !x.Record.IsChore() {
		x.commits++
	}
	x.backoff.Reset()
}

func (x *Planner) resetAttempt() {
	x.Plan.Reset()
	if x.aside != nil {
		x.aside.Reset()
	}
	x.beforeCommit = x.beforeCommit[:0]
	x.removed, x.wakes, x.afterCommit = x.removed[:0], x.wakes[:0], x.afterCommit[:0]
}

// swapPlans makes the second plan only when it is needed: a plan is 5 KiB, and
// most clients that recovery opens never need it.
func (x *Planner) swapPlans() {
	if x.aside == nil {
		x.aside = multi.NewPlan(x.Descriptor)
	}
	x.Plan, x.aside = x.aside, x.Plan
}

// Pause backs off after contention.
func (x *Planner) Pause() {
	x.countPause()
	x.BackOff()
}

// BackOff is Pause after a failure that damage cannot cause, which may recur any number of times.
func (x *Planner) BackOff() {
	if !x.M.Simulated() {
		x.backoff.Wait()
	}
}
