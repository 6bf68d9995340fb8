package queue

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
)

// ReceiveBatch waits for one job, and adds those that are then ready, up to limit. Each has
// a lease of its own. It returns the jobs that it has leased even with an error.
//
// Up to 100 new jobs of priority 0 are leased in one step. Others take a step each: those that
// have been delayed or out before, or are in a group, and all jobs of a queue with a Rate.
func (q *Queue) ReceiveBatch(ctx context.Context, limit int) ([]*Job, error) {
	return q.receiveBatch(ctx, nil, limit, math.MaxInt, 0)
}

// ReceiveBatchInto is ReceiveBatch of up to len(jobs) that reuses those Jobs, and the memory of
// their bodies. It makes those that are nil, and returns the start of the slice.
func (q *Queue) ReceiveBatchInto(ctx context.Context, jobs []*Job) ([]*Job, error) {
	return q.receiveBatch(ctx, jobs, len(jobs), math.MaxInt, 0)
}

const borrowBytes = 4 << 20

// Borrow is ReceiveBatch for code that carries jobs elsewhere and does not run them,
// such as a relay to a broker, so that its failures are never a job's fault. These
// deliveries use no attempt, however they end. The leases last a while, or the queue's
// Lease if that is longer. The batch ends early once its bodies reach a few MiB.
//
// Jobs that are returned with an error are the caller's all the same.
func (q *Queue) Borrow(ctx context.Context, limit int, while time.Duration) ([]*Job, error) {
	if while < 0 {
		return nil, fmt.Errorf("%w: cannot borrow jobs for %v", nvstore.ErrLimit, while)
	}
	return q.receiveBatch(ctx, nil, limit, borrowBytes, max(while, 1))
}

// receiveBatch stops at a limit on jobs or on their bodies' bytes. A loan of 0 makes ordinary
// deliveries. It fills the spare Jobs first.
func (q *Queue) receiveBatch(ctx context.Context, spare []*Job, limit, byteLimit int, loan time.Duration) ([]*Job, error) {
	if limit < 1 {
		return nil, fmt.Errorf("%w: a batch has at least one job, not %d", nvstore.ErrLimit, limit)
	}
	b := &batch{jobs: spare}
	err := q.jobs.Await(ctx, q.store, func() error {
		return q.run(func(x *op.Client) (err error) {
			for b.leased < limit && b.bytes < byteLimit && err == nil {
				err = q.leaseSome(x, b, limit-b.leased, byteLimit-b.bytes, loan)
			}
			if errors.Is(err, ErrEmpty) && b.leased > 0 {
				return nil
			}
			return err
		})
	})
	return b.jobs[:b.leased], err
}

// leaseSome adds the jobs of one step to a batch.
func (q *Queue) leaseSome(x *op.Client, b *batch, limit, byteLimit int, loan time.Duration) error {
	err := q.jobs.ReceiveRun(x, limit, byteLimit, loan, b)
	if errors.Is(err, jobs.ErrNoRun) {
		if err = q.lease(x, b.job(b.leased), jobs.Terms{Loan: loan}); err != nil {
			return err
		}
		if b.renews() {
			return ErrEmpty // the rest would only come round again too
		}
		b.accept()
		return nil
	}
	for ; err == nil && b.run > 0; b.run-- {
		job := b.jobs[b.leased]
		if err = job.begin(q, job.Body); err == nil {
			b.accept()
		}
	}
	return err
}

// batch is a jobs.Run. Its jobs are those that it has leased, those of the run in progress, and spare ones.
type batch struct {
	jobs        []*Job
	leased, run int
	bytes       int
	// places has the index of each job, as far as renews has needed it.
	places map[ID]int
}

// renews reports whether the batch already has the job that was leased last, as it may if the
// call has stalled for longer than a lease. The new delivery then takes the place of the lost one.
func (b *batch) renews() bool {
	var record jobs.Record
	last := b.jobs[b.leased]
	if last.lease.Record(&record); record.Deliveries < 2 {
		return false
	}
	if b.places == nil {
		b.places = map[ID]int{}
	}
	for i := len(b.places); i < b.leased; i++ {
		b.places[b.jobs[i].ID] = i
	}
	i, found := b.places[last.ID]
	if found {
		b.jobs[i], b.jobs[b.leased] = last, b.jobs[i]
	}
	return found
}

func (b *batch) job(index int) *Job {
	if index == len(b.jobs) {
		b.jobs = append(b.jobs, nil)
	}
	if b.jobs[index] == nil {
		b.jobs[index] = new(Job)
	}
	return b.jobs[index]
}

func (b *batch) accept() { b.leased, b.bytes = b.leased+1, b.bytes+len(b.jobs[b.leased].Body) }

func (b *batch) Begin() { b.run = 0 }

func (b *batch) Next() (*jobs.Lease, []byte) {
	job := b.job(b.leased + b.run)
	job.ended = true // until its run has committed
	return &job.lease, job.Body[:0]
}

func (b *batch) Keep(value []byte) {
	b.jobs[b.leased+b.run].Body = value
	b.run++
}

// AckAll acks up to 1,000 of this queue's jobs in one atomic step. If the lease of any has been
// lost, it fails with ErrLeaseLost, and the others are still the caller's.
func (q *Queue) AckAll(batch []*Job) error { return q.endAll(batch, false) }

// ReleaseAll is AckAll that releases the jobs instead.
func (q *Queue) ReleaseAll(batch []*Job) error { return q.endAll(batch, true) }

func (q *Queue) endAll(batch []*Job, release bool) error {
	// Two calls that share jobs must lock them in one order.
	byID := func(a, b *Job) int { return bytes.Compare(a.ID[8:], b.ID[8:]) }
	if slices.ContainsFunc(batch, func(j *Job) bool { return j == nil || j.queue == nil }) {
		return ErrLeaseLost
	}
	if !slices.IsSortedFunc(batch, byID) {
		batch = slices.SortedFunc(slices.Values(batch), byID)
	}
	for i, j := range batch {
		if j.queue.store != q.store || j.queue.jobs.Entry.ID() != q.jobs.Entry.ID() || i > 0 && j == batch[i-1] {
			return fmt.Errorf("%w: job %v is of another queue, or comes twice", nvstore.ErrUnsupported, j.ID)
		} else if i > 0 && j.ID == batch[i-1].ID {
			return ErrLeaseLost // of two deliveries, the earlier has been lost
		}
	}
	leases, lost := make([]*jobs.Lease, len(batch)), false
	for i, j := range batch {
		j.mutex.Lock()
		leases[i], lost = &j.lease, lost || j.ended
	}
	err := ErrLeaseLost
	defer func() {
		for _, j := range batch {
			j.ended = j.ended || tookEffect(err)
			j.mutex.Unlock()
		}
	}()
	if !lost {
		err = q.run(func(x *op.Client) error { return q.jobs.EndAll(x, leases, release) })
	}
	return err
}
