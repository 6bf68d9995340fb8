// Package queue is a durable job queue for many processes on one machine, with no broker.
//
// A job is in exactly one state at every instant, whoever is killed and when:
//
//	Enqueue -> delayed -> ready -> running -> gone (Ack, Forward)
//	              ^         ^         |
//	              +---------+---------+-> dead -> ready (Retry) or gone (PurgeDead)
//
// A worker holds a running job by a lease. The job comes back as soon as the kernel
// shows the worker's process dead, or when the lease expires.
//
// # What happens once
//
// Changes to the store happen exactly once: an enqueue through a named client (see
// [Queue.As]), and the results that [Job.Forward] enqueues as it acks.
//
// Effects outside the store happen at least once. A worker can die after sending an
// email and before its ack, and then the job runs again. Make such effects
// idempotent: pass on the job's [ID], which every delivery shares and no other job
// has, as the idempotency key of a request, or the primary key of a row.
//
// Besides those below, calls return the errors of package nvstore. One that returns
// nvstore.ErrNotDurable has taken effect, and its results are valid.
package queue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
)

// Test for these with errors.Is.
var (
	// ErrDuplicate is returned by Enqueue, with the earlier job's id, when the key is within its window.
	ErrDuplicate = jobs.ErrDuplicate
	// ErrLeaseLost is returned by a Job's methods once its lease has expired, or one of them has ended it.
	ErrLeaseLost = jobs.ErrLeaseLost
	// ErrRunning is returned by Cancel and Retry for a job that a worker holds.
	ErrRunning = jobs.ErrRunning
	// ErrSettings is nvstore.ErrSettings: Open's options are not valid, or differ from the queue's.
	ErrSettings = nvstore.ErrSettings
	// ErrFull is nvstore.ErrFull: the store has no space or, under NoWait, the queue is at its capacity.
	ErrFull = nvstore.ErrFull
	// ErrEmpty is nvstore.ErrEmpty: TryReceive or Peek found no job ready.
	ErrEmpty = nvstore.ErrEmpty
	// ErrNotFound is nvstore.ErrNotFound: Cancel or Retry found no job with that id.
	ErrNotFound = nvstore.ErrNotFound
)

// Unlimited is the Capacity or MaxAttempts that sets no limit.
const Unlimited = jobs.Unlimited

// Options are a queue's settings. They are stored when it is created, so all
// processes agree. A zero field means the stored value, or for a new queue the default.
type Options struct {
	// Capacity is the most jobs that can be unfinished: ready, delayed or running.
	// The default is Unlimited.
	Capacity int
	// MaxAttempts is the number of deliveries after which a job that fails is dead. The default is 10.
	MaxAttempts int
	// Lease is how long a live worker can hold a job without extending it. The default is 30 s.
	Lease time.Duration
	// Backoff is the wait after a first failure. It doubles with each further one, up
	// to MaxBackoff, and jitter takes up to half off. The defaults are 1 s and 1 h.
	Backoff, MaxBackoff time.Duration
	// KeyWindow is how long a Key stays taken, from its enqueue. The default is 1 h.
	KeyWindow time.Duration
}

// Queue is a handle on a job queue. It is safe for concurrent use.
type Queue struct {
	store  *session.Store
	client *session.Client // nil for the pool
	jobs   *jobs.Queue
}

// Open opens the queue of a name, creating it if absent. Options may be nil. If one
// is set and differs from the existing queue's, Open fails with ErrSettings.
func Open(store *nvstore.Store, name string, options *Options) (*Queue, error) {
	wanted := jobs.Settings(*cmp.Or(options, &Options{}))
	settings, err := wanted.Complete()
	if err != nil {
		return nil, fmt.Errorf("queue %q: %w", name, err)
	}
	q := &Queue{store: (*session.Store)(store)}
	entry, err := q.store.Open(jobs.Spec(name, settings))
	if err != nil {
		return nil, err
	}
	err = q.run(func(x *op.Client) (err error) {
		if q.jobs, err = jobs.Open(x, entry, jobs.System{}); err != nil {
			return err
		}
		return q.jobs.Settings.Accept(wanted)
	})
	if err != nil {
		return nil, fmt.Errorf("queue %q: %w", name, err)
	}
	return q, nil
}

// Name returns the queue's name.
func (q *Queue) Name() string { return q.jobs.Entry.Name }

// Options returns the queue's settings, with no field zero.
func (q *Queue) Options() Options { return Options(q.jobs.Settings) }

// As returns a handle whose operations, and those of the jobs that it receives, run
// as a named client. The client's bookmark commits with each, and after a crash
// [Last] says which took effect last.
func (q *Queue) As(client *nvstore.Client) *Queue {
	named := (*session.Client)(client)
	if named != nil && named.Store() != q.store {
		panic("queue: the client and the queue belong to different openings of a store")
	}
	return &Queue{q.store, named, q.jobs}
}

// Last returns a named client's last operation that took effect, such as "receive",
// "ack" or "forward", and the job that it was about: of several, the first. A worker
// that restarts and finds "receive" or "extend" knows that its ack did not happen.
func Last(client *nvstore.Client) (operation string, job ID, err error) {
	named := (*session.Client)(client)
	err = named.Store().Run(named, func(x *op.Client) error {
		last := x.Record.Last()
		if last.Damaged != 0 && last.Sequence == 0 {
			_, err := x.Result(&last)
			return err
		}
		if operation = last.Action.String(); op.KindCode(last.Kind) == op.TallyCode {
			job = idOf(jobs.ID{Origin: last.Numbers[0], Serial: last.Numbers[1]})
		}
		return nil
	})
	return operation, job, err
}

func (q *Queue) run(use func(*op.Client) error) error { return q.store.Run(q.client, use) }

// tookEffect reports whether an operation that returned err has results.
func tookEffect(err error) bool { return err == nil || errors.Is(err, nvstore.ErrNotDurable) }

// awaitJob calls try until it finds the queue other than empty. It sleeps until an
// arrival, or until time alone could have made a job ready.
func (q *Queue) awaitJob(ctx context.Context, try func() error) error {
	for heap := q.store.Heap(); ctx.Err() == nil; {
		if err := try(); !errors.Is(err, ErrEmpty) {
			return err
		}
		ticket := heap.Watch(q.jobs.Arrivals())
		if err := try(); !errors.Is(err, ErrEmpty) {
			return err
		}
		if err := heap.Wait(ctx, ticket, q.jobs.UntilUpkeep()); err != nil {
			return err
		}
	}
	return ctx.Err()
}
