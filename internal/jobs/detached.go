package jobs

// This file is leases that no process holds, for clients on the other end of a protocol.
// Such a job lies among the timers, so its lease outlives the process that granted it, and
// a restart. It is known by a Receipt. When its time is up the attempt has failed.

import (
	"errors"
	"time"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/op"
)

// Receipt names one delivery of a job.
type Receipt struct {
	ID       ID
	Delivery uint32
}

// Receipt returns the receipt of a job's latest delivery.
func (r *Record) Receipt() Receipt { return Receipt{r.ID, r.Deliveries} }

// ReceiveFollower is a detached Receive of the next job of a group, whatever the group's limit,
// so that one answer can carry several in order. The receipt is that of a job of the group
// which the caller has just received. With no such job, it returns op.ErrEmpty.
func (q *Queue) ReceiveFollower(x *op.Client, of Receipt, lease *Lease, buffer []byte, while time.Duration) (value []byte, err error) {
	c := q.borrow(x)
	defer c.giveBack()
	err = c.operate(backup.Receive, func() error {
		leader, j := &c.rival, &c.job
		if err := c.findDetached(leader, of); err != nil {
			return err
		}
		if len(leader.Group) == 0 {
			return op.ErrEmpty
		}
		if err := leader.cursor.Keep(); err != nil {
			return err
		}
		shelf := leader.groupShelf
		if g, err := c.openShelf(shelf, nil); err != nil || g.led {
			return errors.Join(err, op.ErrEmpty)
		}
		if err := c.seek(j, parkedPart, place{shelf: shelf}); err != nil || j.shelf != shelf {
			return errors.Join(unless(err, errNothing), op.ErrEmpty)
		}
		err := c.planRemove(j)
		if err == nil {
			value, err = c.planLease(j, buffer, c.Clock.Steady(), &Terms{Detached: true, For: while}, false)
		}
		return err
	})
	if errors.Is(err, ErrLeaseLost) || errors.Is(err, errHeldBack) || errors.Is(err, errNewSettings) {
		err = op.ErrEmpty
	}
	if err != nil {
		return buffer, err
	}
	lease.keep(c.encoded, false)
	return value, nil
}

// findDetached finds the job of a lease that has not expired.
func (c *call) findDetached(j *job, r Receipt) error {
	err := c.findIn(j, detached, r.ID.Serial)
	if nothing(err) || err == nil && (j.list != detached || j.Receipt() != r || j.remaining(c.Clock) <= 0) {
		return ErrLeaseLost
	}
	return err
}

// Delete completes a job, if the receipt is that of its latest delivery: even if the lease has
// expired, as long as nobody has had the job since. Otherwise it returns op.ErrNotFound.
func (q *Queue) Delete(x *op.Client, r Receipt) error {
	return q.run(x, func(c *call) error {
		return c.operate(backup.Ack, func() error {
			j := &c.job
			err := c.findIn(j, detached, r.ID.Serial)
			if nothing(err) {
				err = c.find(j, r.ID)
			}
			if err != nil {
				return err
			}
			if j.Receipt() != r || r.Delivery == 0 || j.list == leased || j.list.kept() {
				return errNothing
			}
			if err := c.planRemove(j); err != nil {
				return err
			}
			if c.about(j.ID); j.list != detached {
				c.count(returned, -1) // the lease has ended in an ack after all
			}
			return c.planCompleted(j, nil)
		})
	})
}

// Hide makes a detached lease end a while from now, or at once. If it has ended, Hide returns ErrLeaseLost.
func (q *Queue) Hide(x *op.Client, r Receipt, while time.Duration) error {
	return q.run(x, func(c *call) error {
		return c.operate(backup.Extend, func() error {
			j := &c.job
			if err := c.findDetached(j, r); err != nil {
				return err
			}
			if err := c.planRemove(j); err != nil {
				return err
			}
			if c.about(j.ID); while <= 0 {
				return c.planFail(j, LeaseExpired, false, 0)
			}
			j.dueAfter(c.Clock, while)
			c.planAlert()
			return c.planInsert(j, detached)
		})
	})
}
