package queue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
)

// Job is one delivery of a job, which this process holds by a lease. Its methods are safe
// for concurrent use. All but Extend and SetProgress end the lease. None needs room in its
// queue, and only Forward, Complete and SetProgress need free disk. A Job must not be copied.
type Job struct {
	Info
	queue *Queue

	// mutex guards this process's copy of the lease, which Extend changes.
	mutex sync.Mutex
	lease jobs.Lease
	ended bool
	// failure is why a Nack ended the lease, and became what that made of the job.
	failure error
	became  State
}

// Receive leases the next ready job: that of the highest priority, and among those the
// first enqueued. It waits for there to be one, and while the queue is paused or held to its Rate.
//
// A damaged job is moved to the dead letters, and reported once with nvstore.ErrCorrupt.
func (q *Queue) Receive(ctx context.Context) (*Job, error) {
	job := new(Job)
	return job.unless(q.ReceiveInto(ctx, job))
}

// ReceiveInto is Receive that reuses a Job, and the memory of its Body.
func (q *Queue) ReceiveInto(ctx context.Context, job *Job) error {
	return q.jobs.Await(ctx, q.store, func() error { return q.receive(job, jobs.Terms{}) })
}

// TryReceive is Receive that fails with ErrEmpty instead of waiting.
func (q *Queue) TryReceive() (*Job, error) {
	job := new(Job)
	err := q.receive(job, jobs.Terms{})
	if errors.Is(err, ErrEmpty) {
		// A caller that will not wait must not miss a death that is only milliseconds old.
		if err = q.store.Look(q.client, q.jobs.Upkeep); tookEffect(err) {
			err = q.receive(job, jobs.Terms{})
		}
	}
	return job.unless(err)
}

func (q *Queue) receive(job *Job, terms jobs.Terms) error {
	return q.run(func(x *op.Client) error { return q.lease(x, job, terms) })
}

func (q *Queue) lease(x *op.Client, job *Job, terms jobs.Terms) error {
	value, err := q.jobs.Receive(x, &job.lease, job.Body[:0], terms)
	if err != nil {
		return err
	}
	return job.begin(q, value)
}

// begin describes a job whose lease has just been made.
func (j *Job) begin(q *Queue, value []byte) error {
	var record jobs.Record
	j.lease.Record(&record)
	j.queue, j.ended, j.failure = q, false, nil
	return j.describe(&record, jobs.Running, value)
}

func (j *Job) unless(err error) (*Job, error) {
	if !tookEffect(err) {
		return nil, err
	}
	return j, err
}

// Queue returns the handle that the job was received through.
func (j *Job) Queue() *Queue { return j.queue }

// use runs an operation on the lease, as a client.
func (j *Job) use(as *session.Client, ends bool, operation func(*op.Client) error) error {
	j.mutex.Lock()
	defer j.mutex.Unlock()
	if j.ended {
		return ErrLeaseLost
	}
	err := j.queue.store.Run(as, operation)
	j.ended = ends && tookEffect(err)
	return err
}

// run is use as the client of the job's handle.
func (j *Job) run(ends bool, operation func(*op.Client) error) error {
	if j.queue == nil {
		return ErrLeaseLost
	}
	return j.use(j.queue.client, ends, operation)
}

// Ack finishes the job.
func (j *Job) Ack() error {
	return j.run(true, func(x *op.Client) error { return j.queue.jobs.Ack(x, &j.lease) })
}

// Forward acks the job and makes the drafts in one atomic step: after any crash either all
// has happened or nothing. The drafts are as for EnqueueAll, but those for the job's own queue
// that have its key succeed it, and are no duplicates. If Forward fails with anything but
// ErrLeaseLost, the job is still the caller's.
func (j *Job) Forward(ctx context.Context, results ...Draft) error {
	return j.Complete(ctx, nil, results...)
}

// Complete is Forward with a result for Get and Wait. The job is kept with it for the
// queue's Retention, or if that has none for a minute. An empty result is none.
func (j *Job) Complete(ctx context.Context, result []byte, drafts ...Draft) error {
	if len(result) == 0 && len(drafts) == 0 || j.queue == nil {
		return j.Ack()
	}
	s := newStep(j.queue.store, j.queue.client, drafts)
	if s.Lease = &j.lease; s.common.err != nil {
		return s.common.err
	}
	if len(result) > 0 {
		s.Result = result
	}
	commit := func() error {
		return j.use(s.common.client, true, func(x *op.Client) error { return j.queue.jobs.Commit(x, &s.Step) })
	}
	if len(s.Drafts) == 0 {
		return commit() // it cannot wait, and work that is done should count even as its context ends
	}
	return awaitRoom(ctx, s.common.store, s.common.noWait, commit)
}

// Nack fails this attempt. The job is ready again after its backoff or, if that was its last
// attempt, dead. The reason, which may be nil, becomes its LastError. See NoRetry and RetryAfter.
func (j *Job) Nack(reason error) error { return j.fail(reason, false) }

// DeadLetter makes the job dead, whatever attempts it has left.
func (j *Job) DeadLetter(reason error) error { return j.fail(reason, true) }

func (j *Job) fail(reason error, final bool) error {
	how := jobs.Nack{Final: final}
	if reason != nil {
		how.Reason = fmt.Sprint(reason) // which survives an Error method that panics, as on a nil pointer
		if advice := adviceIn(reason); advice != nil {
			how.Final, how.After = final || advice.never, &advice.after
		}
	}
	return j.run(true, func(x *op.Client) error {
		became, err := j.queue.jobs.Nack(x, &j.lease, how)
		if err == nil {
			j.failure, j.became = cmp.Or(reason, errNoReason), State(became)
		}
		return err
	})
}

var errNoReason = errors.New("no reason was given")

// retryAdvice is an error that says when its job is to be tried again.
type retryAdvice struct {
	error
	after time.Duration
	never bool
}

func (a *retryAdvice) Unwrap() error { return a.error }

func adviceIn(err error) (advice *retryAdvice) {
	defer func() { _ = recover() }() // an Unwrap method may panic on a nil pointer
	advice, _ = errors.AsType[*retryAdvice](err)
	return advice
}

// NoRetry wraps an error, so that a handler which returns it makes its job dead at once. It returns nil for nil.
func NoRetry(err error) error {
	if err == nil {
		return nil
	}
	return &retryAdvice{error: err, never: true}
}

// RetryAfter wraps an error, so that a handler which returns it has its job wait for a
// while, instead of for its backoff. The attempt is used. It returns nil for nil.
func RetryAfter(wait time.Duration, err error) error {
	if err == nil {
		return nil
	}
	return &retryAdvice{error: err, after: wait}
}

// Release makes the job ready at once, in its old place, and gives its attempt back.
func (j *Job) Release() error {
	return j.run(true, func(x *op.Client) error { return j.queue.jobs.Release(x, &j.lease) })
}

// Snooze is Release that makes the job ready only after a while. It keeps its id, and its key.
func (j *Job) Snooze(while time.Duration) error {
	return j.run(true, func(x *op.Client) error { return j.queue.jobs.Snooze(x, &j.lease, while) })
}

// Extend makes the lease expire a while from now. Zero means the queue's Lease.
// If the job has been aborted, it does so and then returns ErrCancelled.
func (j *Job) Extend(while time.Duration) error {
	if while < 0 {
		return fmt.Errorf("%w: a lease cannot be extended by %v", nvstore.ErrLimit, while)
	}
	return j.renew(func(x *op.Client) error { return j.queue.jobs.Extend(x, &j.lease, while) })
}

// SetProgress stores how far the job has come, for Get and Jobs to show while it runs.
// If the job has been aborted, it does so and then returns ErrCancelled.
func (j *Job) SetProgress(progress Progress) error {
	return j.renew(func(x *op.Client) error { return j.queue.jobs.Report(x, &j.lease, jobs.Progress(progress)) })
}

func (j *Job) renew(operation func(*op.Client) error) error {
	var record jobs.Record
	err := j.run(false, func(x *op.Client) error {
		err := operation(x)
		j.lease.Record(&record)
		return err
	})
	if err == nil && record.Aborted() {
		return ErrCancelled
	}
	return err
}
