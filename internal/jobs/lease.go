package jobs

// This file is what the holder of a lease can do with it.

import (
	"fmt"
	"time"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// Lease is one delivery of a job. Whoever removes the job from leased first, to ack or
// to reclaim it, is the only one. It must not be copied.
type Lease struct {
	// record is a copy of the job's, as this process last wrote it.
	record []byte
	buffer [recordSize + 10]byte
	// loan says that the lease used no attempt.
	loan bool
	// untouched is 1 more than the counter reclaimed was before a run made this lease, until
	// the lease is next used. While the counter stays the same, the lease is known to be there.
	untouched uint64
}

// Record returns the job's record, with views that last until the lease is next changed.
func (l *Lease) Record(into *Record) { into.decode(l.record) }

func (l *Lease) keep(record []byte, loan bool) {
	if l.record == nil {
		l.record = l.buffer[:0]
	}
	l.record, l.loan, l.untouched = append(l.record[:0], record...), loan, 0
}

func (l *Lease) place() place       { return placeIn(l.record) }
func (l *Lease) deliveries() uint32 { return big.Uint32(l.record[56:]) }

// Remaining returns the time until the lease expires.
func (l *Lease) Remaining(clock Clock) time.Duration { return l.remainingAt(clock.Steady()) }

func (l *Lease) remainingAt(now time.Duration) time.Duration {
	if len(l.record) < recordSize {
		return 0
	}
	return time.Duration(big.Uint64(l.record[40:])) - now
}

// A holder is a Process plus this. It differs between control files and between a
// queue and its copy, so a lease from another world names nobody.
func (c *call) world() uint64 { return op.Mix(c.x.M.Heap().Epoch() ^ uint64(c.Entry.ID())) }

func (c *call) holder() uint64 { return c.world() + uint64(c.x.M.Heap().Process()) }

func (c *call) alive(holder uint64) bool {
	const processes = 1 << 40 // more than any control file issues
	process := holder - c.world()
	return process < processes && c.x.M.Heap().Alive(pmem.Process(process))
}

// onLease runs an operation on a lease that has not expired. The attempt begins with its job removed.
func (q *Queue) onLease(x *op.Client, action backup.Action, lease *Lease, attempt func(*call, *job) error) error {
	c := q.borrow(x)
	defer c.giveBack()
	err := c.do(func() error {
		if lease.Remaining(c.Clock) <= 0 {
			return ErrLeaseLost
		}
		c.begin(action)
		x.Priority = allocator.Draining
		return x.Compose(func() error {
			if err := c.planTakeLease(&c.job, lease); err != nil {
				return err
			}
			return attempt(c, &c.job)
		})
	})
	if err == nil && action == backup.Extend {
		lease.keep(c.encoded, lease.loan)
	}
	c.followUp()
	return err
}

func (c *call) findLease(j *job, at place, deliveries uint32) error {
	err := c.seekAt(j, leasedPart, at)
	if nothing(err) || err == nil && j.Deliveries != deliveries {
		return ErrLeaseLost
	}
	return err
}

func (c *call) planTakeLease(j *job, lease *Lease) error {
	lease.untouched = 0
	if err := c.findLease(j, lease.place(), lease.deliveries()); err != nil {
		return err
	}
	c.about(j.ID)
	return c.planRemove(j)
}

// Ack finishes a job.
func (q *Queue) Ack(x *op.Client, lease *Lease) error {
	return q.onLease(x, backup.Ack, lease, func(c *call, j *job) error { return c.planCompleted(j, nil) })
}

// Extend makes a lease end a while from now, or with 0 after the queue's Lease.
func (q *Queue) Extend(x *op.Client, lease *Lease, while time.Duration) error {
	return q.onLease(x, backup.Extend, lease, func(c *call, j *job) error {
		if while == 0 {
			while = c.settings.Lease
		}
		j.Due = Instant(c.Clock.Steady() + min(while, longest))
		return c.planInsert(j, leased)
	})
}

// Report stores a running job's progress. It needs space, if the note is longer than the last.
func (q *Queue) Report(x *op.Client, lease *Lease, progress Progress) error {
	if len(progress.Note) > MaxProgress {
		return fmt.Errorf("%w: a note of progress has at most %d bytes, not %d", pmem.ErrLimit, MaxProgress, len(progress.Note))
	}
	return q.onLease(x, backup.Extend, lease, func(c *call, j *job) error {
		encoded := progress.encode()
		if len(encoded) > len(j.progress) {
			x.Priority = allocator.Growing
		}
		j.progress = encoded
		return c.planInsert(j, leased)
	})
}

// Aborted reports whether a lease's job has been cancelled. It writes nothing.
func (q *Queue) Aborted(x *op.Client, lease *Lease) (is bool, err error) {
	err = q.run(x, func(c *call) error {
		return c.do(func() error {
			return x.Observe(func() error {
				err := c.findLease(&c.job, lease.place(), lease.deliveries())
				is = err == nil && c.job.is(aborted)
				return err
			})
		})
	})
	return is, err
}

// Aborts changes whenever a running job is cancelled.
func (q *Queue) Aborts(x *op.Client) (count uint64, err error) {
	err = q.run(x, func(c *call) error { return c.do(func() error { count = c.tally().Read(aborts); return nil }) })
	return count, err
}

// Release makes a job ready, in its old place, and gives its attempt back.
func (q *Queue) Release(x *op.Client, lease *Lease) error {
	return q.onLease(x, backup.Release, lease, func(c *call, j *job) error { return c.planRelease(j, lease.loan, 0) })
}

// Snooze is Release that delays the job for a while.
func (q *Queue) Snooze(x *op.Client, lease *Lease, while time.Duration) error {
	return q.onLease(x, backup.Snooze, lease, func(c *call, j *job) error { return c.planRelease(j, lease.loan, while) })
}

func (c *call) planRelease(j *job, loan bool, wait time.Duration) error {
	if !loan {
		j.Attempts--
	}
	return c.planReturn(j, wait)
}

// Nack says how an attempt has failed.
type Nack struct {
	Reason string
	// Final makes the job dead. Otherwise it waits for its backoff, or for After if that is not nil.
	Final bool
	After *time.Duration
}

// Nack delays a job or, if that was its last attempt, makes it a dead letter. It returns what the job has become.
func (q *Queue) Nack(x *op.Client, lease *Lease, how Nack) (became State, err error) {
	action := backup.Nack
	if how.Final {
		action = backup.DeadLetter
	}
	err = q.onLease(x, action, lease, func(c *call, j *job) error {
		j.orphaned = false
		wait := c.settings.backoff(&j.Record)
		if how.After != nil {
			wait = *how.After
		}
		wasAborted := j.is(aborted)
		err := c.planFail(j, how.Reason, how.Final, wait)
		if became = j.state(); wasAborted {
			became = Cancelled
		}
		return err
	})
	return became, err
}

// planFail ends a lease with its attempt used.
func (c *call) planFail(j *job, reason string, final bool, wait time.Duration) error {
	j.fail(c.Clock.Wall(), reason)
	if j.is(aborted) || !final && !j.exhausted(&c.settings.Settings, j.Attempts) {
		return c.planReturn(j, wait)
	}
	if err := c.planLeave(j); err != nil {
		return err
	}
	return c.planBury(j, "")
}

// planReturn ends a lease, and has the job wait for a while if that is positive. One that was cancelled as it ran finishes instead.
func (c *call) planReturn(j *job, wait time.Duration) error {
	if j.is(aborted) {
		return c.planCancelled(j, cancellation{keep: true})
	}
	c.count(returned, 1)
	j.flags, j.Started, j.progress = j.flags&^isDetached, 0, nil
	if j.Due = c.Clock.Wall(); wait > 0 {
		j.dueAfter(c.Clock, wait)
	}
	switch {
	case len(j.Group) != 0:
		return c.planReturnToGroup(j, wait > 0)
	case wait > 0:
		return c.planDelay(j)
	}
	return c.planReady(j, j.Due)
}
