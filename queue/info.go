package queue

import (
	"context"
	"fmt"
	"time"

	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
)

// State is where a job is.
type State uint8

// The states.
const (
	Ready     = State(jobs.Ready)     // waiting for a worker, or for its group's turn
	Delayed   = State(jobs.Delayed)   // waiting for its time, or for its backoff to pass
	Running   = State(jobs.Running)   // leased to a worker
	Dead      = State(jobs.Dead)      // out of attempts, until it is retried or purged
	Blocked   = State(jobs.Blocked)   // waiting for other jobs: see After
	Completed = State(jobs.Completed) // acked, and kept for the queue's Retention
	Cancelled = State(jobs.Cancelled) // cancelled, replaced, expired or dropped, and likewise kept
)

// String returns the state's name in lower case, such as "ready".
func (s State) String() string {
	if s > Cancelled {
		return "unknown"
	}
	return [...]string{"ready", "delayed", "running", "dead", "blocked", "completed", "cancelled"}[s]
}

// Info is a copy of a job.
type Info struct {
	ID       ID
	Body     []byte
	Key      string
	Priority int
	// Attempts counts the job's deliveries, a present one too, less those that were released or snoozed.
	Attempts int
	Enqueued time.Time
	// LastError says why the last failed attempt did, in at most 1 KiB.
	LastError string
	// Due is not set by a receive. It is when a delayed job becomes ready, a running
	// one's lease expires, a dead one died, or a kept one finished.
	Due time.Time

	State State
	// Started is when the present attempt began, or the last of a job that is dead or kept.
	Started time.Time
	// These are as the job's options set them.
	Group       string
	Headers     map[string]string
	MaxAttempts int
	Timeout     time.Duration
	Expires     time.Time
	// After has the jobs that it waits, or waited, for.
	After []ID
	// Failures are the last five, oldest first. All but the last have their errors cut to 256 bytes.
	Failures []Failure
	// Progress is a running job's.
	Progress Progress
	// Result is set only by Get and GetByKey, for a job that Complete has finished.
	Result []byte
}

// Failure is an attempt that failed.
type Failure struct {
	Attempt int
	At      time.Time
	Error   string
}

// Progress is how far a running job has come, in any unit. The note has at most 256 bytes.
type Progress struct {
	Done, Total int64
	Note        string
}

// describe fills in all but Due and Result from a copy of a job's value.
func (i *Info) describe(r *jobs.Record, state jobs.State, value []byte) error {
	*i = Info{} // and then field by field: a literal this large is built on the stack and copied
	i.ID, i.Body, i.Priority, i.Attempts = idOf(r.ID), value, int(r.Priority), int(r.Attempts)
	i.Enqueued, i.State, i.Started = r.Enqueued.Time(), State(state), r.Started.Time()
	if r.Plain() {
		return nil
	}
	i.Key, i.LastError, i.Group, i.Progress = string(r.Key), string(r.Error), string(r.Group), Progress(r.Progress())
	i.MaxAttempts, i.Timeout, i.Expires = int(r.MaxAttempts), r.Timeout, r.Expires.Time()
	for _, f := range r.Failures() {
		i.Failures = append(i.Failures, Failure{f.Attempt, f.At.Time(), f.Error})
	}
	envelope, body, err := r.Open(value)
	i.Headers, i.Body = envelope.Headers, body
	for _, source := range envelope.After {
		for _, id := range source.Jobs {
			i.After = append(i.After, idOf(id))
		}
	}
	return err
}

func (i *Info) describeFound(found *jobs.Found) error {
	err := i.describe(&found.Record, found.State, found.Value)
	i.Due, i.Result = found.Due.Time(), found.Result
	return err
}

// Get returns a job as it was at one instant, whatever state it is in or is moving to. It
// fails with ErrNotFound once the job has finished, unless the queue keeps it: see Retention.
func (q *Queue) Get(id ID) (info Info, err error) {
	err = q.store.Run(nil, func(x *op.Client) error {
		found, err := q.jobs.Get(x, id.unpack())
		if err != nil {
			return err
		}
		return info.describeFound(found)
	})
	return info, about(id, err)
}

// GetByKey is Get of the job that a key is taken by. Of a batch, that is the first.
func (q *Queue) GetByKey(key string) (Info, error) {
	var id jobs.ID
	if err := q.store.Run(nil, func(x *op.Client) (err error) { id, err = q.jobs.Owner(x, key); return err }); err != nil {
		return Info{}, fmt.Errorf("key %.40q: %w", key, err)
	}
	return q.Get(idOf(id))
}

// Wait sleeps until a job has completed, in any process, and returns its result, if it has
// one. It fails with ErrCancelled or ErrDead, and the job's last error; or with ErrNotFound
// if the job has finished and is not kept, so give the queue a Retention.
func (q *Queue) Wait(ctx context.Context, id ID) (result []byte, err error) {
	var info Info
	if waited := q.store.Await(ctx, q.jobs.EndOf(id.unpack()), func() bool {
		info, err = q.Get(id)
		return err != nil || info.State == Dead || info.State == Completed || info.State == Cancelled
	}); waited != nil {
		return nil, waited
	}
	if err != nil || info.State == Completed {
		return info.Result, err
	}
	if err = ErrCancelled; info.State == Dead {
		err = ErrDead
	}
	if info.LastError != "" {
		err = fmt.Errorf("%w: %s", err, info.LastError)
	}
	return nil, about(id, err)
}

func about(id ID, err error) error {
	if err != nil {
		return fmt.Errorf("job %v: %w", id, err)
	}
	return nil
}
