package queue

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
)

// Test for these with errors.Is.
var (
	// ErrDuplicate is returned by Enqueue, with the earlier job's id, when the key is taken.
	ErrDuplicate = jobs.ErrDuplicate
	// ErrLeaseLost is returned by a Job's methods once its lease has expired, or one of them has ended it.
	ErrLeaseLost = jobs.ErrLeaseLost
	// ErrRunning is returned by Cancel and Retry for a job that a worker holds.
	ErrRunning = jobs.ErrRunning
	// ErrCancelled is returned by Wait for a job that was cancelled, expired or dropped. It is also
	// how a running job learns of Abort: as the cause of its handler's context, or from Extend.
	ErrCancelled = errors.New("job has been cancelled")
	// ErrDead is returned by Wait for a job that is a dead letter.
	ErrDead = errors.New("job is dead")
	// ErrSettings is nvstore.ErrSettings: options or a schedule are not valid, or Open's differ from the queue's.
	ErrSettings = nvstore.ErrSettings
	// ErrFull is nvstore.ErrFull: the store has no space or, under NoWait, the queue is at its capacity.
	ErrFull = nvstore.ErrFull
	// ErrEmpty is nvstore.ErrEmpty: TryReceive or Peek found no job ready.
	ErrEmpty = nvstore.ErrEmpty
	// ErrNotFound is nvstore.ErrNotFound: there is no such job or schedule.
	ErrNotFound = nvstore.ErrNotFound
)

// Queue is a handle on a job queue. It is safe for concurrent use.
type Queue struct {
	store  *session.Store
	client *session.Client // nil for the pool
	jobs   *jobs.Queue
}

// Open opens the queue of a name, creating it if absent. Options may be nil. If one
// is set and differs from the existing queue's, Open fails with ErrSettings: see Ensure.
func Open(store *nvstore.Store, name string, options *Options) (*Queue, error) {
	return open(store, name, options, func(q *jobs.Queue, _ *op.Client, wanted jobs.Settings) error {
		return q.Settings().Accept(wanted)
	})
}

// Ensure is Open that gives an existing queue the options that are set, as Configure does.
// It is what a program calls at its start, so that a new version can bring new settings.
func Ensure(store *nvstore.Store, name string, options *Options) (*Queue, error) {
	return open(store, name, options, (*jobs.Queue).Configure)
}

func open(store *nvstore.Store, name string, options *Options, apply func(*jobs.Queue, *op.Client, jobs.Settings) error) (*Queue, error) {
	wanted := cmp.Or(options, &Options{}).settings()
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
		if q.jobs, err = jobs.Open(x, entry, jobs.ClockOf(q.store)); err != nil {
			return err
		}
		q.jobs.Logger = q.store.Config().Logger
		return apply(q.jobs, x, wanted)
	})
	if err != nil {
		return nil, fmt.Errorf("queue %q: %w", name, err)
	}
	return q, nil
}

// Name returns the queue's name.
func (q *Queue) Name() string { return q.jobs.Entry.Name }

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
