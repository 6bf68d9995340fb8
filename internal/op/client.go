package op

import (
	"fmt"
	"runtime/debug"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/backoff"
	"github.com/nvstore/nvstore/internal/multi"
	"github.com/nvstore/nvstore/pmem"
)

// A slot's hazard pointers, after the allocator's. Operations take theirs as a
// stack. Recovery starts near the top, so that it keeps the dead holder's.
const (
	helperHazard   = allocator.FirstHazard
	firstHazard    = helperHazard + 1
	recoveryHazard = pmem.MaxHazards - 12
)

// Client is the papers' "process p". One goroutine uses it at a time.
type Client struct {
	M          *pmem.Memory
	Arena      *allocator.Arena
	Record     *backup.Record
	Descriptor *multi.Descriptor
	Plan       *multi.Plan
	// Priority is that of the running operation's allocations. Begin makes it Growing.
	Priority allocator.Priority
	// Peeking tells Take that its plan will not be run.
	Peeking bool

	aside      *multi.Plan // stands in for Plan during Tidy
	kinds      Kinds
	backoff    backoff.Backoff
	nextHazard pmem.Hazard
	endHazard  pmem.Hazard
	entered    pmem.Offset
	begun      bool
	commits    uint64
	trail      trail

	pauses       Retries
	othersWrites uint64 // at the last look of countPause

	// What the present attempt will do if it commits.
	removed []pmem.Offset
	wakes   []pmem.Channel
	upkeep  []upkeep
	sooner  []upkeep

	// Scratch elements, so that passing one to a kind costs no allocation.
	taken, given Element
}

type upkeep struct {
	c    *Container
	note uint64
}

// Open returns the client of m's slot. If the last holder died, Recover must come next.
func Open(m *pmem.Memory, kinds Kinds) (x *Client, err error) {
	defer Guard(debug.SetPanicOnFault(true), &err)
	x = &Client{M: m, Arena: allocator.Open(m), Descriptor: multi.Open(m, helperHazard), kinds: kinds}
	x.Record = backup.Open(m, x.Arena)
	x.Plan = multi.NewPlan(x.Descriptor)
	x.nextHazard, x.endHazard = firstHazard, recoveryHazard
	return x, nil
}

// Guard turns damage into an error, for code that runs outside Do:
//
//	defer op.Guard(debug.SetPanicOnFault(true), &err)
func Guard(panicOnFault bool, err *error) {
	debug.SetPanicOnFault(panicOnFault)
	if recovered := recover(); recovered != nil {
		*err = pmem.AsDamage(recovered)
	}
}

// Kinds returns the table of kinds.
func (x *Client) Kinds() Kinds { return x.kinds }

// Do runs one call on containers, a read or an operation. When body returns, an
// operation that it began and did not commit has failed.
func (x *Client) Do(body func() error) (err error) {
	returned := false
	defer func(panicOnFault bool) {
		if !returned {
			err = x.unwind(recover(), panicOnFault)
		}
		debug.SetPanicOnFault(panicOnFault)
	}(debug.SetPanicOnFault(true))
	x.M.Enter()
	x.pauses = 0
	err = body()
	x.End()
	x.M.ClearHazards(helperHazard)
	x.nextHazard, x.entered, returned = firstHazard, 0, true
	return err
}

// unwind treats damage, or a panic in a user's callback, as a crash of this
// client, and recovers it on the spot. A simulator's kill is left as it fell.
func (x *Client) unwind(recovered any, panicOnFault bool) error {
	if _, damage := recovered.(*pmem.Damage); damage || recovered == (starved{}) || !x.M.Simulated() {
		bookmark := x.Record.NextBookmark()
		x.Peeking = false
		x.resetAttempt()
		if fresh, err := Open(x.M, x.kinds); err == nil {
			x.Arena, x.Record = fresh.Arena, fresh.Record
		}
		_, _ = x.Recover() // the first damage is the one to report
		x.Record.RestoreBookmark(bookmark)
	}
	debug.SetPanicOnFault(panicOnFault)
	switch recovered {
	case nil:
		return nil // runtime.Goexit
	case starved{}:
		return errStarved
	}
	return pmem.AsDamage(recovered)
}

// Commits counts the operations that have taken effect through x. Chores do not count.
func (x *Client) Commits() uint64 { return x.commits }

// Hazard takes the next hazard pointer. Compose gives it back at each new attempt.
func (x *Client) Hazard() pmem.Hazard {
	if x.nextHazard == x.endHazard {
		panic("op: out of hazard pointers")
	}
	x.nextHazard++
	return x.nextHazard - 1
}

// SpareHazards returns how many more times Hazard may be called.
func (x *Client) SpareHazards() int { return int(x.endHazard - x.nextHazard) }

// HazardMark returns the next hazard pointer, for ReuseHazards.
func (x *Client) HazardMark() pmem.Hazard { return x.nextHazard }

// ReuseHazards lets Hazard hand out again those from a mark up.
func (x *Client) ReuseHazards(mark pmem.Hazard) { x.nextHazard = mark }

// Protect publishes a hazard pointer to a node.
func (x *Client) Protect(h pmem.Hazard, node pmem.Offset) { x.M.SetHazard(h, uint64(node)) }

// Enter keeps a container from being freed until Do returns. Call it outside the attempts.
func (x *Client) Enter(c *Container) error {
	if c.Entry == x.entered && x.M.Heap().Load(c.Entry) == uint64(c.ID) {
		return nil
	}
	if x.SpareHazards() < hazardsPerPart {
		return errTooLarge
	}
	x.Protect(x.Hazard(), c.Entry)
	if x.M.Load(c.Cell) != c.Listing && x.Plan.Read(c.Cell) != c.Listing {
		return ErrDropped
	}
	if x.M.Load(c.Entry) != uint64(c.ID) {
		// A later container may have the same listing. If the entry is not sound, it was overwritten.
		x.EntryAt(c.Entry)
		return ErrDropped
	}
	x.entered = c.Entry
	return nil
}

// Begin enters a container and records an operation on it as pending.
func (x *Client) Begin(action backup.Action, c *Container) error {
	if err := x.Enter(c); err != nil {
		return err
	}
	x.BeginOn(backup.Operation{Action: action, Kind: uint8(c.Kind.Code()), Container: uint64(c.ID), Root: c.Root})
	return nil
}

// BeginOn is Begin for an operation on the directory.
func (x *Client) BeginOn(operation backup.Operation) {
	x.End()
	x.Record.Begin(operation)
	x.begun, x.Priority = true, allocator.Growing
}

// BeginChore records housekeeping as pending. It commits like an operation, but
// leaves the client's outcome and bookmark alone.
func (x *Client) BeginChore() {
	x.End()
	x.Record.BeginChore()
	x.begun, x.Priority = true, allocator.Growing
}

// Committed records that the pending operation took effect. Commit calls it; a
// Recoverer calls it after its own CAS.
func (x *Client) Committed() {
	x.Record.Decide(true)
	if !x.Record.IsChore() {
		x.commits++
	}
	x.backoff.Reset()
}

// End settles the operation or chore that is running, if any, and does the upkeep that it asked for.
func (x *Client) End() {
	if x.begun {
		x.settle()
	}
}

func (x *Client) settle() {
	x.begun = false
	if x.Record.State() == backup.Pending {
		x.Record.Decide(false)
		x.resetAttempt()
		x.M.Publish()
	}
	x.Record.Settle()
	for _, channel := range x.wakes {
		x.M.Heap().Wake(channel)
	}
	x.wakes = x.wakes[:0]
	if len(x.upkeep) > 0 {
		x.maintain()
	}
}

func (x *Client) maintain() {
	var buffer [4]upkeep
	tasks, mark := append(buffer[:0], x.upkeep...), x.nextHazard
	x.upkeep = x.upkeep[:0]
	for _, task := range tasks {
		if maintainer, ok := task.c.Kind.(Maintainer); ok && x.SpareHazards() >= hazardsPerPart {
			maintainer.Maintain(x, task.c, task.note)
			x.End()
			x.nextHazard = mark
		}
	}
}

// Tidy runs upkeep in the middle of a search, with an empty Plan that it may
// run, and returns what upkeep did. In recovery it only returns false.
func (x *Client) Tidy(upkeep func() bool) bool {
	if x.endHazard != recoveryHazard {
		return false
	}
	x.swapPlans()
	done := upkeep()
	x.Plan.Reset()
	x.swapPlans()
	return done
}

// swapPlans makes the second plan only when it is needed: a plan is 5 KiB, and
// most clients that recovery opens never need it.
func (x *Client) swapPlans() {
	if x.aside == nil {
		x.aside = multi.NewPlan(x.Descriptor)
	}
	x.Plan, x.aside = x.aside, x.Plan
}

// NewZeroed allocates and flushes a block of zeros, which the caller may write until the next Fence.
func (x *Client) NewZeroed(size pmem.Size) (pmem.Offset, error) {
	block, err := x.Arena.Allocate(size, x.Priority)
	if err == nil {
		clear(x.M.Bytes(block, size))
		x.M.Flush(block, size)
	}
	return block, err
}

// Notify wakes a container's waiters if the present attempt commits.
func (x *Client) Notify(c *Container) { x.wakes = append(x.wakes, c.Channel()) }

// Later has the container's Maintain called with a note if the present attempt
// commits. The attempt's hazard pointers are then still in place.
func (x *Client) Later(c *Container, note uint64) { x.upkeep = append(x.upkeep, upkeep{c, note}) }

// Pause backs off after contention.
func (x *Client) Pause() {
	x.countPause()
	x.BackOff()
}

// BackOff is Pause after a failure that damage cannot cause, which may recur any number of times.
func (x *Client) BackOff() {
	if !x.M.Simulated() {
		x.backoff.Wait()
	}
}

// hazardsPerPart is the most that one Take or Give may use.
const hazardsPerPart = 8

var errTooLarge = fmt.Errorf("%w: too many containers for one atomic step", pmem.ErrLimit)
