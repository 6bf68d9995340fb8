package jobs

// This file is what an operator does: pause, cancel, retry and purge.

import (
	"context"
	"errors"
	"fmt"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/op"
)

// SetPaused stops or restarts deliveries.
func (q *Queue) SetPaused(x *op.Client, paused bool) error {
	action, bit := backup.Resume, uint64(0)
	if paused {
		action, bit = backup.Pause, 1
	}
	return q.run(x, func(c *call) error {
		return c.operate(action, func() error {
			count := c.tally().Read(deliveries)
			c.tally().Set(deliveries, count, count&^1|bit)
			x.Wake(q.Arrivals())
			return nil
		})
	})
}

// onJob runs an operation on the unfinished or dead job that has an id. A purge takes a kept one too.
func (q *Queue) onJob(ctx context.Context, x *op.Client, action backup.Action, id ID, plan func(*call, *job) error) error {
	return q.run(x, func(c *call) error {
		if _, err := c.upkeep(true); err != nil || ctx.Err() != nil {
			return errors.Join(err, ctx.Err())
		}
		err := c.operate(action, func() error {
			j := &c.job
			switch err := c.find(j, id); {
			case err != nil:
				return err
			case j.list.kept() && action != backup.Purge:
				return errNothing
			case j.list == staged:
				return errUnfiled
			}
			c.about(id)
			return plan(c, j)
		})
		c.surveyIfNeeded(id)
		return err
	})
}

// Cancel finishes a job that is not running.
func (q *Queue) Cancel(ctx context.Context, x *op.Client, id ID) error {
	return q.onJob(ctx, x, backup.Cancel, id, func(c *call, j *job) error {
		if j.list.running() {
			return ErrRunning
		}
		return c.planDiscard(j, cancellation{keep: true})
	})
}

// Abort is Cancel that takes a running job too. That finishes when its lease ends, as cancelled unless it is acked.
func (q *Queue) Abort(ctx context.Context, x *op.Client, id ID) error {
	return q.onJob(ctx, x, backup.Cancel, id, func(c *call, j *job) error { return c.planAbort(j, cancellation{keep: true}) })
}

func (c *call) planAbort(j *job, how cancellation) error {
	if j.list != leased {
		return c.planDiscard(j, how)
	}
	if err := c.planRemove(j); err != nil {
		return err
	}
	j.flags |= aborted
	c.count(aborts, 1)
	c.x.Wake(c.Orders())
	return c.planInsert(j, leased)
}

// errReady says that a job which was to be retried is ready as it is.
var errReady = errors.New("the job is ready")

// Retry makes a job that is not running ready now. A dead one gets its attempts again, and needs room.
func (q *Queue) Retry(ctx context.Context, x *op.Client, id ID) error {
	return unless(q.onJob(ctx, x, backup.Retry, id, (*call).planRetry), errReady)
}

func (c *call) planRetry(j *job) error {
	switch {
	case j.list.running():
		return ErrRunning
	case lists[j.list].state == Ready:
		return errReady
	}
	if err := c.planRemove(j); err != nil {
		return err
	}
	switch j.list {
	case blocked:
		return c.planUnblock(j, true)
	case dead:
		if err := c.planRoom(0); err != nil {
			return err
		}
		if err := c.planHoldKeyAgain(j); err != nil {
			return err
		}
		j.Attempts, j.orphaned, j.Started, j.Expires = 0, false, 0, 0
	}
	return c.planReady(j, c.Clock.Wall())
}

// RetryAll is Retry of each job that is dead, or delayed, or blocked. It returns how many it retried.
func (q *Queue) RetryAll(ctx context.Context, x *op.Client, state State) (int, error) {
	if state != Dead && state != Delayed && state != Blocked {
		return 0, fmt.Errorf("%w: only jobs that are dead, delayed or blocked can be retried", op.ErrUnsupported)
	}
	return q.onState(ctx, x, backup.Retry, state, (*call).planRetry)
}

// Purge removes each job in a state, and keeps none. Those that a process is running are
// aborted. Jobs that are enqueued meanwhile stay. It returns how many it met.
func (q *Queue) Purge(ctx context.Context, x *op.Client, state State) (int, error) {
	return q.onState(ctx, x, backup.Purge, state, (*call).planPurge)
}

// Remove is Purge of one job, in any state.
func (q *Queue) Remove(ctx context.Context, x *op.Client, id ID) error {
	return q.onJob(ctx, x, backup.Purge, id, (*call).planPurge)
}

func (c *call) planPurge(j *job) error {
	if j.list.kept() {
		return c.planEvict(j)
	}
	return c.planAbort(j, cancellation{})
}

// AbortAll is Abort of each job in a state. It returns how many it met.
func (q *Queue) AbortAll(ctx context.Context, x *op.Client, state State) (int, error) {
	if state == Completed || state == Cancelled {
		return 0, fmt.Errorf("%w: jobs that have finished cannot be cancelled", op.ErrUnsupported)
	}
	return q.onState(ctx, x, backup.Cancel, state, func(c *call, j *job) error { return c.planAbort(j, cancellation{keep: true}) })
}

// onState goes through each list in order, so that a job which comes back to one is not met again.
func (q *Queue) onState(ctx context.Context, x *op.Client, action backup.Action, state State, plan func(*call, *job) error) (count int, err error) {
	if state >= stateCount {
		return 0, errNoState(state)
	}
	c := q.borrow(x)
	defer c.giveBack()
	var newest uint64
	if err := c.do(func() error { newest = c.tally().Read(issued); return nil }); err != nil {
		return 0, err
	}
	// A group's next job leads as soon as its leader goes, so grouped comes before ready.
	for _, l := range [...]list{grouped, ready, fresh, delayed, leased, detached, dead, completed, cancelled, blocked} {
		for from := firstPlace(l); lists[l].state == state; {
			if ctx.Err() != nil {
				return count, ctx.Err()
			}
			j, at := &c.job, from
			look := func() error {
				err := c.findNext(j, l, from, newest)
				at = j.place()
				return err
			}
			err := c.do(func() error {
				hazards := x.HazardMark()
				if err := x.Observe(look); err != nil {
					return err
				}
				x.ReuseHazards(hazards)
				c.begin(action)
				x.Priority = allocator.Draining
				return x.Compose(func() error {
					if err := look(); err != nil {
						return err
					}
					c.about(j.ID)
					return plan(c, j)
				})
			})
			if nothing(err) {
				break
			} else if err != nil {
				return count, err
			}
			c.followUp()
			if at.serial++; l != fresh {
				from = at
			}
			count++
		}
	}
	return count, nil
}

// findNext finds a list's first job, from a place on, whose serial is not above newest.
func (c *call) findNext(j *job, l list, from place, newest uint64) error {
	if l == fresh {
		if err := c.findFront(j); err != nil || j.ID.Serial <= newest {
			return err
		}
		return errNothing
	}
	p := lists[l].part
	err := c.seek(j, p, from)
	for ; err == nil && (j.list != l || j.ID.Serial > newest); err = c.load(j, p) {
		if p == parkedPart && j.list != l {
			return errNothing
		}
		if err := j.cursor.Next(); err != nil {
			return err
		}
	}
	return err
}
