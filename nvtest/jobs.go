package nvtest

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/queue"
)

// Attempt is one run of a handler on a job.
type Attempt struct {
	// Job is as the handler was given it.
	Job queue.Info
	// Err is what the handler returned, or its panic.
	Err error
	// State is what became of the job. One that has finished, and that its queue does not keep, is Completed.
	State queue.State
}

// RunOne runs a handler on the next ready job, in this goroutine, and acks or fails
// the job as Work would. It fails the test if no job is ready.
func RunOne(t testing.TB, q *queue.Queue, handler queue.Handler) Attempt {
	t.Helper()
	job, err := q.TryReceive()
	if err != nil {
		t.Fatalf("nvtest: queue %q has no job to run: %v", q.Name(), err)
	}
	attempt := Attempt{Job: job.Info, State: queue.Completed}
	attempt.Job.Body = bytes.Clone(job.Body)
	attempt.Err = call(t.Context(), job, handler)
	succeed(t, endLease(job, attempt.Err))
	if after, err := q.Get(job.ID); !errors.Is(err, queue.ErrNotFound) {
		succeed(t, err)
		attempt.State = after.State
	}
	return attempt
}

func call(ctx context.Context, job *queue.Job, handler queue.Handler) (failure error) {
	if job.Timeout != 0 {
		var release context.CancelFunc
		ctx, release = context.WithTimeout(ctx, job.Timeout)
		defer release()
	}
	defer func() {
		if recovered := recover(); recovered != nil {
			failure = panicError(recovered)
		}
	}()
	return handler(ctx, job)
}

func panicError(recovered any) error { return fmt.Errorf("panic: %v\n\n%s", recovered, debug.Stack()) }

// endLease acks or fails a job, unless the handler has ended or outlived its lease.
func endLease(job *queue.Job, failure error) (err error) {
	if failure == nil {
		err = job.Ack()
	} else {
		err = job.Nack(failure)
	}
	if errors.Is(err, queue.ErrLeaseLost) {
		return nil
	}
	return err
}

// Drain runs a handler on a queue's jobs, one at a time and in this goroutine, until none is left
// that time would make ready. It moves the store's clock over delays, backoffs and the queue's Rate.
// A handler's failures go to its jobs, as under Work, and are not returned.
func Drain(ctx context.Context, st *nvstore.Store, q *queue.Queue, handler queue.Handler) error {
	const leastWait = time.Millisecond
	for clock, wait := ClockOf(st), leastWait; ctx.Err() == nil; {
		job, err := q.TryReceive()
		if err == nil {
			if err := endLease(job, call(ctx, job, handler)); err != nil {
				return err
			}
			wait = leastWait
			continue
		}
		if !errors.Is(err, queue.ErrEmpty) {
			return err
		}
		switch stats, err := q.Stats(); {
		case err != nil || stats.Paused:
			return err
		case stats.Ready != 0 && stats.Running == 0: // held to the Rate, which does not say for how long
			clock.Advance(wait)
			wait += wait / 4
		case stats.Delayed == 0:
			return nil
		default:
			delayed, err := inState(q, queue.Delayed)
			if err != nil {
				return err
			}
			if len(delayed) != 0 {
				first := slices.MinFunc(delayed, func(a, b queue.Info) int { return a.Due.Compare(b.Due) })
				clock.Advance(max(first.Due.Sub(clock.Now()), 1))
			}
		}
	}
	return ctx.Err()
}

func inState(q *queue.Queue, states ...queue.State) (jobs []queue.Info, err error) {
	for _, state := range states {
		for job, err := range q.Jobs(state) {
			if err != nil {
				return nil, err
			}
			jobs = append(jobs, job)
		}
	}
	return jobs, nil
}

// Jobs returns a queue's unfinished jobs, in the order of their enqueue: those that are
// blocked, delayed, ready or running. Nothing should be working the queue meanwhile.
func Jobs(t testing.TB, q *queue.Queue) []queue.Info {
	t.Helper()
	jobs, err := inState(q, queue.Blocked, queue.Delayed, queue.Ready, queue.Running)
	succeed(t, err)
	serial := func(job queue.Info) uint64 { return binary.BigEndian.Uint64(job.ID[8:]) }
	slices.SortFunc(jobs, func(a, b queue.Info) int { return cmp.Compare(serial(a), serial(b)) })
	return jobs
}

// WantJobs fails the test unless Jobs have just these bodies, in this order. It
// returns the jobs, for assertions on their options.
func WantJobs(t testing.TB, q *queue.Queue, bodies ...string) []queue.Info {
	t.Helper()
	jobs := Jobs(t, q)
	found := make([]string, len(jobs))
	for i := range jobs {
		found[i] = string(jobs[i].Body)
	}
	if !slices.Equal(found, bodies) {
		t.Fatalf("queue %q has the jobs %q, want %q", q.Name(), found, bodies)
	}
	return jobs
}
