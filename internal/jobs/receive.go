package jobs

import (
	"cmp"
	"errors"
	"math"
	"time"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/op"
)

// Terms say what sort of lease a receive is to make. The zero value is the usual one.
type Terms struct {
	// Loan, if it is set, is the least length of a lease that uses no attempt.
	Loan time.Duration
	// Cautious leaves a suspect job where it is, and returns ErrSuspect.
	Cautious bool
	// Detached makes a lease that no process holds, and that lasts For.
	Detached bool
	For      time.Duration
}

var (
	// errUpkeep says that a receive must wait for upkeep.
	errUpkeep = errors.New("upkeep is due")
	// errHeldBack says that the next job has expired, or that its group has no room for it.
	errHeldBack = errors.New("the next job may not run now")
)

// Receive leases the next ready job, and appends its value to buffer. With none, or
// while paused or held to a rate, it returns op.ErrEmpty and writes nothing.
func (q *Queue) Receive(x *op.Client, lease *Lease, buffer []byte, terms Terms) (value []byte, err error) {
	c := q.borrow(x)
	defer c.giveBack()
	err = c.receiving(func(now time.Duration) error {
		c.begin(backup.Receive)
		x.Priority = allocator.Draining
		return x.Compose(func() (err error) {
			// The best job cannot be told while a batch is unfiled, or if one commits meanwhile.
			batches := c.tally().Version(skipped)
			if c.unfiled() {
				return errUpkeep
			}
			if value, err = c.planReceive(buffer, now, &terms); c.tally().Version(skipped) != batches {
				return op.ErrRetry
			}
			return err
		})
	})
	if err != nil {
		return buffer, err
	}
	lease.keep(c.encoded, terms.Loan != 0)
	return value, nil
}

// receiving runs a receive in a Do, once upkeep is done and there seems to be a job.
func (c *call) receiving(receive func(now time.Duration) error) error {
	for kept := false; ; {
		err := c.do(func() error {
			now := c.Clock.Steady()
			if err := c.look(now, kept); err != nil {
				return err
			}
			return receive(now)
		})
		switch {
		case err == nil:
			return nil
		case errors.Is(err, errUpkeep):
			_, err = c.upkeep(false)
			kept = true
		case errors.Is(err, errHeldBack):
			err = c.holdBack()
		case errors.Is(err, errNewSettings):
			err = nil
		}
		if err != nil {
			return err
		}
	}
}

// look says, without writing, why a receive need not begin. After upkeep it
// does not ask for more, or a receive might never come to its job.
func (c *call) look(now time.Duration, kept bool) error {
	if !kept && c.upkeepDue(now) {
		return errUpkeep
	}
	t := c.tally()
	if c.paused() || c.rateWait() > 0 {
		return op.ErrEmpty
	}
	if version := t.Version(inReady); c.length(freshPart) == 0 && !c.unfiled() && t.Read(inReady) == 0 && t.Version(inReady) == version {
		return op.ErrEmpty
	}
	return nil
}

// unfiled reports whether a batch has committed whose jobs are not all in their lists.
func (c *call) unfiled() bool {
	return !c.stuck && (c.length(stagedPart) != 0 || !c.tally().IsZero(releases) && c.tally().Read(releases) != 0)
}

// Probe returns op.ErrEmpty if Receive would. It leases nothing.
func (q *Queue) Probe(x *op.Client) error {
	return q.run(x, func(c *call) error { return c.receiving(func(time.Duration) error { return nil }) })
}

func (c *call) planReceive(buffer []byte, now time.Duration, terms *Terms) ([]byte, error) {
	j := &c.job
	if err := c.planTakeNext(j); err != nil {
		return nil, err
	}
	if terms.Cautious && j.Suspect(&c.settings.Settings) {
		return nil, ErrSuspect
	}
	return c.planLease(j, buffer, now, terms, true)
}

// planLease leases a job that has been removed. Unless limited, its group's limit does not hold.
func (c *call) planLease(j *job, buffer []byte, now time.Duration, terms *Terms, limited bool) ([]byte, error) {
	if c.overdue(j) {
		return nil, errHeldBack
	}
	value, err := j.AppendTo(buffer)
	if err != nil {
		return nil, newObstacle(lists[j.list].part, j.Element.Key, err)
	}
	if err := c.planDeliveries(1); err != nil {
		return nil, err
	}
	if len(j.Group) != 0 {
		if err := c.planStartInGroup(j, limited); err != nil {
			return nil, err
		}
	}
	c.about(j.ID)
	return value, c.planInsert(j, c.grant(j, now, terms))
}

// planDeliveries counts leases, unless the queue is paused or its rate is spent.
func (c *call) planDeliveries(count uint64) error {
	t := c.tally()
	before := t.Read(deliveries)
	if before%2 != 0 {
		return op.ErrEmpty
	}
	if c.settings.Rate.Count != 0 {
		if err := c.planRate(); err != nil {
			return err
		}
	}
	t.Set(deliveries, before, before+2*count)
	return nil
}

// grant makes a job's record that of a new lease, and returns its list.
func (c *call) grant(j *job, now time.Duration, terms *Terms) list {
	j.Deliveries = max(j.Deliveries+1, 1) // 0 is for a job that nobody has had
	if terms.Loan == 0 {
		j.Attempts = min(j.Attempts, math.MaxUint32-2) + 1
	}
	// This spares a reading of the wall clock. It can be out only just after that has been set.
	j.Started = c.outlook.Load().wallAtZero + Instant(now)
	if terms.Detached {
		j.flags, j.FirstReceived = j.flags|isDetached, cmp.Or(j.FirstReceived, j.Started)
		j.dueAfter(c.Clock, terms.For)
		c.planAlert()
		return detached
	}
	j.shelf, j.order, j.Due = c.holder(), 0, Instant(now+max(c.settings.Lease, min(terms.Loan, longest)))
	return leased
}

// planTakeNext removes the job that is next to be received. The plan must be empty.
func (c *call) planTakeNext(j *job) error {
	t := c.tally()
	if version := t.Version(inReady); t.Read(inReady) == 0 {
		err := c.planTakeFront(j, freshPart)
		if t.Version(inReady) != version {
			return op.ErrRetry
		}
		return err
	}
	front := &c.rival
	err := c.x.Observe(func() error { return c.planTakeFront(front, freshPart) })
	if unless(err, op.ErrEmpty) != nil {
		return err
	}
	contested := err == nil
	switch err := c.seekBest(j); {
	case nothing(err):
		return c.vanished(readyPart, nil)
	case err != nil:
		return err
	case contested && front.before(&j.Record):
		if err = c.planTakeFront(j, freshPart); err == nil && j.ID != front.ID || errors.Is(err, op.ErrEmpty) {
			err = op.ErrRetry
		}
		return err
	case !contested && c.length(freshPart) != 0:
		return op.ErrRetry
	}
	return c.planRemove(j)
}

// seekBest finds the first job of ready, or the first leader of the same priority if that has waited longer.
func (c *call) seekBest(j *job) error {
	if err := c.seek(j, readyPart, place{}); err != nil || j.order != 0 || c.tally().Read(turns) == 0 {
		return err
	}
	leader := &c.successor
	err := c.seek(leader, readyPart, place{shelf: j.shelf, order: 1})
	if err == nil && leader.before(&j.Record) {
		*j = *leader
	}
	return unless(err, errNothing)
}

// before reports whether one ready job is to be received before another. A leader
// that has taken a turn has no place by serial, so it goes by when it took it.
func (r *Record) before(other *Record) bool {
	switch {
	case r.Priority != other.Priority:
		return r.Priority > other.Priority
	case r.order != 0 && other.order != 0:
		return r.order < other.order
	case r.order|other.order != 0 && r.readySince() != other.readySince():
		return r.readySince() < other.readySince()
	}
	return r.ID.Serial < other.ID.Serial
}

func (r *Record) readySince() Instant { return cmp.Or(r.Due, r.Enqueued) }

// holdBack gets the next job out of the way, if it may not run now.
func (c *call) holdBack() error {
	j := &c.job
	err := c.do(func() error {
		return c.chore(func() error {
			switch err := c.planTakeNext(j); {
			case err != nil:
				return err
			case c.overdue(j):
				return c.planCancelled(j, expiry)
			case len(j.Group) != 0:
				return c.planHoldBack(j)
			}
			return errNothing
		})
	})
	c.followUp()
	return unless(unless(err, errNothing), op.ErrEmpty)
}

// Peek returns a copy of the job that is next to be received, or op.ErrEmpty.
func (q *Queue) Peek(x *op.Client) (found *Found, err error) {
	err = q.run(x, func(c *call) error {
		return c.doBare(func() error {
			return x.Observe(func() (err error) {
				if err = c.planTakeNext(&c.job); err == nil {
					found, err = c.copyOut(&c.job)
				}
				return err
			})
		})
	})
	return found, err
}
