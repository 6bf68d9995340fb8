package queue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
)

// Draft is a change that has yet to be made, by EnqueueAll, Job.Forward or Job.Complete:
// a job to enqueue, or a write to a container.
type Draft struct {
	store  *session.Store
	client *session.Client
	job    jobs.Draft
	write  *jobs.Write // nil for a job
	noWait bool
	err    error
}

// Draft describes a job for this queue. It keeps the body, and does not copy it.
func (q *Queue) Draft(body []byte, options ...Option) Draft {
	d := Draft{store: q.store, client: q.client, job: jobs.Draft{Queue: q.jobs, Body: body}}
	for i := range options {
		d.apply(&options[i])
	}
	return d
}

// Push describes a push to a container. At a key, the step fails with nvstore.ErrExists if that is present.
func Push(to nvstore.End, value []byte) Draft { return write(to, jobs.Write{Put: true, Value: value}) }

// Put describes setting the value at a key, present or not.
func Put(at nvstore.End, value []byte) Draft {
	return write(at, jobs.Write{Take: true, Put: true, Value: value})
}

// Delete describes removing a key. The step fails with ErrNotFound if that is absent.
func Delete(at nvstore.End) Draft { return write(at, jobs.Write{Take: true}) }

func write(at nvstore.End, w jobs.Write) Draft {
	end := session.End(at)
	d := Draft{store: end.Store(), client: end.Client(), write: &w}
	if w.At = end.At(); w.Take && w.At.Key == nil {
		d.err = fmt.Errorf("%w: Put and Delete need an end that is a key", nvstore.ErrUnsupported)
	}
	return d
}

// Enqueue adds a job. While the queue is at its capacity it waits; see NoWait.
func (q *Queue) Enqueue(ctx context.Context, body []byte, options ...Option) (ID, error) {
	d := q.Draft(body, options...)
	return d.enqueue(ctx, func(x *op.Client) error { return jobs.Enqueue(x, &d.job) })
}

// EnqueueFrom takes a value from a container and enqueues it, in one atomic step. It fails with
// ErrEmpty, or at a key with ErrNotFound. If the job is refused, the value stays where it is.
// To move a job's body to a container, Forward a Push of it.
func (q *Queue) EnqueueFrom(ctx context.Context, from nvstore.End, options ...Option) (ID, error) {
	d, end := q.Draft(nil, options...), session.End(from)
	if !d.join(end.Store(), end.Client()) {
		return ID{}, errTwoClients
	}
	id, err := d.enqueue(ctx, func(x *op.Client) error { return jobs.EnqueueFrom(x, &d.job, end.At()) })
	if err != nil {
		err = q.store.SetAside(end.At(), err)
	}
	return id, err
}

func (d *Draft) enqueue(ctx context.Context, operation func(*op.Client) error) (ID, error) {
	if d.err != nil {
		return ID{}, d.err
	}
	err := awaitRoom(ctx, d.store, d.noWait, func() error { return d.store.Run(d.client, operation) })
	if !tookEffect(err) && !errors.Is(err, ErrDuplicate) {
		return ID{}, err
	}
	return idOf(d.job.ID), err
}

var errTwoClients = fmt.Errorf("%w: the parts of one step must be for one store and one client", nvstore.ErrUnsupported)

// join reports whether a part can be in one step with d, whose client it then shares.
func (d *Draft) join(store *session.Store, client *session.Client) bool {
	d.client = cmp.Or(d.client, client)
	return store != nil && store == d.store && cmp.Or(client, d.client) == d.client
}

// EnqueueAll adds jobs that share their options, all or none. A key covers the whole batch: if
// it is taken, nothing is added, there is no error, and the ids are those of the earlier jobs.
func (q *Queue) EnqueueAll(ctx context.Context, bodies [][]byte, options ...Option) ([]ID, error) {
	s := steps.Get().(*step)
	defer s.reuse()
	s.common = q.Draft(nil, options...)
	if s.OneKey = len(bodies) > 1; s.OneKey && s.common.job.More != nil && s.common.job.More.Replace {
		return nil, fmt.Errorf("%w: a batch with one key cannot replace a job", nvstore.ErrUnsupported)
	}
	s.Drafts = slices.Grow(s.Drafts, len(bodies))[:len(bodies)]
	for i := range bodies {
		s.Drafts[i], s.Drafts[i].Body = s.common.job, bodies[i]
	}
	err := s.commit(ctx, q.jobs)
	if !tookEffect(err) {
		return nil, err
	}
	ids := make([]ID, len(bodies))
	for i := range ids {
		ids[i] = idOf(s.Drafts[i].ID)
	}
	return ids, err
}

// EnqueueAll adds any number of jobs, to at most four queues of one store, and makes at most
// eight writes to its containers, all or none. It returns the jobs' ids, with a zero for each
// write. A job whose key is taken is left out, with no error, and has the earlier job's id.
// It needs room for every job, and waits for that unless one has NoWait.
func EnqueueAll(ctx context.Context, drafts ...Draft) ([]ID, error) {
	if len(drafts) == 0 {
		return nil, nil
	}
	s := newStep(drafts[0].store, nil, drafts)
	if s.common.err == nil && len(s.Drafts) == 0 {
		return nil, fmt.Errorf("%w: there is no job among the drafts", nvstore.ErrUnsupported)
	} else if s.common.err != nil {
		return nil, s.common.err
	}
	err := s.commit(ctx, s.Drafts[0].Queue)
	if !tookEffect(err) {
		return nil, err
	}
	ids, made := make([]ID, len(drafts)), s.Drafts
	for i := range drafts {
		if drafts[i].write == nil {
			ids[i], made = idOf(made[0].ID), made[1:]
		}
	}
	return ids, err
}

// step is drafts that are to be made together.
type step struct {
	jobs.Step
	// common has their store and client, and whether any will not wait or is not valid.
	common Draft
}

var steps = sync.Pool{New: func() any { return new(step) }}

func (s *step) reuse() {
	clear(s.Drafts)
	*s = step{Step: jobs.Step{Drafts: s.Drafts[:0]}}
	steps.Put(s)
}

func newStep(store *session.Store, client *session.Client, drafts []Draft) *step {
	s := &step{common: Draft{store: store, client: client}}
	s.Drafts = make([]jobs.Draft, 0, len(drafts))
	for i := range drafts {
		d := &drafts[i]
		if s.common.noWait, s.common.err = s.common.noWait || d.noWait, cmp.Or(s.common.err, d.err); !s.common.join(d.store, d.client) {
			s.common.err = errTwoClients
		}
		if d.write != nil {
			s.Writes = append(s.Writes, *d.write)
			continue
		}
		if s.Drafts = append(s.Drafts, d.job); d.job.More != nil {
			// The step writes in it, and the caller's draft may be in another step at the same time.
			s.Drafts[len(s.Drafts)-1].More = new(*d.job.More)
		}
	}
	return s
}

func (s *step) commit(ctx context.Context, on *jobs.Queue) error {
	if s.common.err != nil || len(s.Drafts) == 0 {
		return cmp.Or(s.common.err, ctx.Err())
	}
	return awaitRoom(ctx, s.common.store, s.common.noWait, func() error {
		return s.common.store.Run(s.common.client, func(x *op.Client) error { return on.Commit(x, &s.Step) })
	})
}

// awaitRoom calls try again whenever a job leaves the queue that it found at its capacity.
func awaitRoom(ctx context.Context, store *session.Store, noWait bool, try func() error) error {
	err := ctx.Err()
	if err == nil {
		err = try()
	}
	for err != nil && !noWait {
		full, is := errors.AsType[jobs.AtCapacity](err)
		if !is {
			break
		}
		if waited := store.Await(ctx, full.Departures(), func() bool {
			// A worker's death can make room, by making its job a dead letter.
			if err = store.Look(nil, full.KeepUp); err == nil {
				err = try()
			}
			return !errors.Is(err, full)
		}); waited != nil {
			return waited
		}
	}
	return err
}
