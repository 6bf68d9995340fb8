package jobs

// This file receives a run of jobs from the front of fresh, in one step whose plan is no
// larger than that of one job: one removal takes them out, and their leases go in as one chain.

import (
	"errors"
	"time"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/nvlist"
)

// MaxRun is the most jobs that one step receives. A slot's bag must list every node that it frees.
const MaxRun = 100

// ErrNoRun says that the next job must be received alone. ReceiveRun has changed nothing.
var ErrNoRun = errors.New("the next job is not part of a run")

// Run is where ReceiveRun puts its jobs.
type Run interface {
	// Begin starts again.
	Begin()
	// Next returns a new job's lease, and a buffer for its value.
	Next() (*Lease, []byte)
	// Keep accepts that job.
	Keep(value []byte)
}

// ReceiveRun leases up to limit jobs, or until their values reach a number of bytes. After an error, what it has put in the run is void.
func (q *Queue) ReceiveRun(x *op.Client, limit, byteLimit int, loan time.Duration, into Run) error {
	const tries = 8 // a run is a long attempt, and loses to single receives
	c := q.borrow(x)
	defer c.giveBack()
	for range tries {
		err := c.receiving(func(now time.Duration) error {
			t := c.tally()
			versions := [...]uint64{t.Version(inReady), t.Version(skipped)}
			if c.unfiled() {
				return errUpkeep
			}
			count := min(limit, MaxRun, c.length(freshPart))
			if count < 2 || t.Read(inReady) != 0 || c.settings.Rate.Count != 0 {
				return ErrNoRun
			}
			into.Begin()
			c.begin(backup.Receive)
			x.Priority = allocator.Growing // the reserve is for one job at a time
			err := x.ComposeOnce(func() error {
				if err := c.planRun(count, byteLimit, now, &Terms{Loan: loan}, into); err != nil {
					return err
				}
				if versions != [...]uint64{t.Version(inReady), t.Version(skipped)} {
					return op.ErrRetry
				}
				return nil
			})
			if err == nil {
				c.line.MarkRemoved()
			}
			return err
		})
		switch {
		case err == nil || errors.Is(err, op.ErrEmpty):
			return err
		case !errors.Is(err, op.ErrRetry):
			return ErrNoRun // which meets the same trouble, or gets past it
		}
		x.BackOff()
	}
	return ErrNoRun
}

func (c *call) planRun(limit, byteLimit int, now time.Duration, terms *Terms, into Run) error {
	const rowsForTheRest = 24
	j, count, untouched := &c.job, 0, c.tally().Read(reclaimed)+1
	var chain nvlist.Cursor
	bound := place{shelf: c.holder() + 1} // the chain must end before this place
	if err := c.line.Open(c.x, c.part(freshPart), op.Front); err != nil {
		return err
	}
	for {
		err := c.line.Move(op.Back, &j.Element)
		if unless(err, op.ErrEmpty) != nil {
			return err
		}
		if err != nil || count == limit || byteLimit <= 0 || j.decode(freshPart) != nil || len(j.Group) != 0 || c.overdue(j) ||
			count > 0 && (j.ID.Serial < c.rival.ID.Serial || bound.shelf == c.holder() && j.ID.Serial > bound.serial) ||
			c.x.Plan.Room() < rowsForTheRest || c.x.SpareHazards() < rowsForTheRest {
			break
		}
		lease, buffer := into.Next()
		value, damage := j.AppendTo(buffer)
		if damage != nil {
			break
		}
		c.line.Gather()
		c.grant(j, now, terms)
		if c.encoded = j.appendTo(c.encoded[:0]); count > 0 {
			err = chain.Append(c.encoded, &j.Value)
		} else {
			c.about(j.ID)
			bound, err = c.planFirstOfRun(&chain, bound)
		}
		lease.keep(c.encoded, terms.Loan != 0)
		lease.untouched = untouched
		if into.Keep(value); err == nil {
			err = c.planUnpost(j.ID.Serial)
		}
		if err != nil {
			return err
		}
		count, byteLimit, c.rival.ID = count+1, byteLimit-len(value), j.ID
	}
	if count == 0 {
		return ErrNoRun
	}
	if err := c.planDeliveries(uint64(count)); err != nil {
		return err
	}
	return c.line.RemoveRun()
}

// planFirstOfRun starts the chain with c.job, and returns the place of the lease after it, if there is one.
func (c *call) planFirstOfRun(chain *nvlist.Cursor, otherwise place) (place, error) {
	if err := chain.Open(c.x, c.part(leasedPart), c.encoded); err != nil {
		return otherwise, err
	}
	after := &c.rival
	switch err := chain.Load(&after.Element); {
	case errors.Is(err, op.ErrEmpty):
	case err != nil:
		return otherwise, err
	case after.decode(leasedPart) != nil:
		return otherwise, ErrNoRun
	default:
		otherwise = after.place()
	}
	return otherwise, chain.Insert(c.encoded, &c.job.Value)
}
