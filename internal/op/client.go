package op

import (
	"fmt"
	"runtime/debug"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/multi"
	"github.com/nvstore/nvstore/pmem"
)

// Client is the papers' "process p". It begins, runs and ends operations, and lends
// its Reader, Planner or Builder to the kinds. One goroutine uses it at a time.
type Client struct {
	Builder
	kinds            Kinds
	begun, concluded bool

	Directory DirectoryIndex

	// Scratch elements, so that passing one to a kind costs no allocation.
	taken, given Element
}

// Open returns the client of m's slot. If the last holder died, Recover must come next.
func Open(m *pmem.Memory, kinds Kinds) (x *Client, err error) {
	defer Guard(debug.SetPanicOnFault(true), &err)
	x = &Client{kinds: kinds}
	x.client, x.M, x.Arena, x.Descriptor = x, m, allocator.Open(m), multi.Open(m, helperHazard)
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
		*err = asError(recovered)
	}
}

// Guarded runs work under a Guard. A heap that has been cut short, or whose disk has gone, raises a signal, which is damage too.
func Guarded(work func()) (err error) {
	defer Guard(debug.SetPanicOnFault(true), &err)
	work()
	return nil
}

// Kinds returns the table of kinds.
func (x *Client) Kinds() Kinds { return x.kinds }

// Do runs one call on containers, a read or an operation. When body returns, an
// operation that it began and did not commit has failed.
func (x *Client) Do(body func() error) (err error) {
	defer x.leave(debug.SetPanicOnFault(true), &err)
	x.M.Enter()
	return x.conclude(body())
}

// conclude ends a call that has its answer.
func (x *Client) conclude(answer error) error {
	x.End()
	x.M.ClearHazards(helperHazard)
	x.nextHazard, x.entered, x.pauses.count, x.concluded = firstHazard, 0, 0, true
	return answer
}

// leave is deferred by each call. If that did not conclude, it has panicked.
func (x *Client) leave(panicOnFault bool, err *error) {
	if !x.concluded {
		*err = x.unwind(recover(), panicOnFault)
	}
	x.concluded = false
	debug.SetPanicOnFault(panicOnFault)
}

// unwind treats damage, or a panic in a user's callback, as a crash of this
// client, and recovers it on the spot. A simulator's kill is left as it fell.
func (x *Client) unwind(recovered any, panicOnFault bool) error {
	if _, damage := recovered.(*pmem.Damage); damage || recovered == (starved{}) || !x.M.Simulated() {
		bookmark := x.Record.NextBookmark()
		x.Peeking, x.pauses.count = false, 0
		x.resetAttempt()
		if fresh, err := Open(x.M, x.kinds); err == nil {
			x.Arena, x.Record = fresh.Arena, fresh.Record
		}
		_, _ = x.Recover() // the first damage is the one to report
		x.Record.RestoreBookmark(bookmark)
	}
	debug.SetPanicOnFault(panicOnFault)
	if recovered == nil {
		return nil // runtime.Goexit
	}
	return asError(recovered)
}

// Commits counts the operations that have taken effect through x. Chores do not count.
func (x *Client) Commits() uint64 { return x.commits }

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
	if len(x.afterCommit) > 0 {
		x.maintain()
	}
}

func (x *Client) maintain() {
	// A task's chores may ask for upkeep of their own, which must not overwrite this list.
	tasks, mark, end := x.afterCommit, x.nextHazard, x.endHazard
	x.afterCommit = tasks[len(tasks):]
	// A wide move may have used every ordinary hazard pointer. The operation has its verdict, so recovery needs none.
	x.endHazard = pmem.MaxHazards
	for _, task := range tasks {
		if maintainer, ok := task.c.Kind.(Maintainer); ok && x.SpareHazards() >= hazardsPerPart {
			maintainer.Maintain(x, task.c, task.note)
			x.End()
			x.nextHazard = mark
		}
	}
	x.afterCommit, x.endHazard = tasks[:0], end
}

var errTooLarge = fmt.Errorf("%w: too many containers for one atomic step", pmem.ErrLimit)
