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
	return q.receiveBatch(ctx, limit, math.MaxInt, 0)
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
	return q.receiveBatch(ctx, limit, borrowBytes, max(while, 1))
}

// receiveBatch stops at a limit on jobs or on their bodies' bytes. A loan of 0 makes ordinary deliveries.
func (q *Queue) receiveBatch(ctx context.Context, limit, byteLimit int, loan time.Duration) ([]*Job, error) {
	if limit < 1 {
		return nil, fmt.Errorf("%w: a batch has at least one job, not %d", nvstore.ErrLimit, limit)
	}
	var batch []*Job
	err := q.jobs.Await(ctx, q.store, func() error {
		return q.run(func(x *op.Client) (err error) {
			for size := 0; len(batch) < limit && size < byteLimit && err == nil; {
				before := len(batch)
				batch, err = q.leaseSome(x, batch, limit-len(batch), byteLimit-size, loan)
				for _, job := range batch[before:] {
					size += len(job.Body)
				}
			}
			if errors.Is(err, ErrEmpty) && len(batch) > 0 {
				return nil
			}
			return err
		})
	})
	return batch, err
}

// leaseSome appends the jobs of one step to a batch.
func (q *Queue) leaseSome(x *op.Client, batch []*Job, limit, byteLimit int, loan time.Duration) ([]*Job, error) {
	var r run
	err := q.jobs.ReceiveRun(x, limit, byteLimit, loan, &r)
	if errors.Is(err, jobs.ErrNoRun) {
		job := new(Job)
		if err := q.lease(x, job, jobs.Terms{Loan: loan}); err != nil {
			return batch, err
		}
		return append(batch, job), nil
	} else if err != nil {
		return batch, err
	}
	batch = slices.Grow(batch, len(r.jobs))
	for i := range r.jobs {
		if trouble := r.jobs[i].begin(q, r.jobs[i].Body); trouble != nil {
			err = trouble
		} else {
			batch = append(batch, &r.jobs[i])
		}
	}
	return batch, err
}

// run is a jobs.Run. Its jobs share one allocation, and so do their small bodies.
type run struct {
	jobs   []Job
	bodies []byte
}

func (r *run) Begin(count int) { r.jobs, r.bodies = make([]Job, 0, count), nil }

func (r *run) Next(size int) (*jobs.Lease, []byte) {
	const shared = 1 << 10
	lease := &r.jobs[:len(r.jobs)+1][len(r.jobs)].lease
	if size > shared {
		return lease, nil
	}
	if size > len(r.bodies) {
		r.bodies = make([]byte, size*(cap(r.jobs)-len(r.jobs)))
	}
	buffer := r.bodies[:0:size]
	r.bodies = r.bodies[size:]
	return lease, buffer
}

func (r *run) Keep(value []byte) {
	r.jobs = r.jobs[:len(r.jobs)+1]
	r.jobs[len(r.jobs)-1].Body = value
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
		if j.queue.store != q.store || j.queue.jobs.Entry.ID() != q.jobs.Entry.ID() || i > 0 && j.ID == batch[i-1].ID {
			return fmt.Errorf("%w: job %v is of another queue, or comes twice", nvstore.ErrUnsupported, j.ID)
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
