package crashtest

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/queue"
)

// The queue workload is a pipeline of three job queues. To the audit, a job is in
// its queue from its enqueue until it is acked or forwarded, however often it is
// delivered. So each input must pass each stage exactly once.
func init() {
	workloads["queue"] = func(w *worker) (workload, error) {
		// A stopped worker outlasts this lease, and two kills or failures make a dead letter.
		options := queue.Options{Capacity: 200, MaxAttempts: 2, Lease: 10 * time.Millisecond, Backoff: time.Millisecond, KeyWindow: 20 * time.Millisecond}
		var p pipeline
		for _, name := range []string{"queue.first", "queue.second", "queue.third"} {
			q, err := queue.Open(w.store, name, &options)
			if err != nil {
				return nil, err
			}
			p = append(p, stage{q.As(w.client), w.place(name).at(anywhere)})
		}
		return p, nil
	}
}

type pipeline []stage

type stage struct {
	*queue.Queue
	spot spot
}

func (p pipeline) operate(w *worker) error {
	at := w.IntN(len(p))
	switch {
	case w.IntN(100) == 0:
		// One operation for each job, so these run as no named client.
		_, err := p[at].As(nil).RetryDead(context.Background())
		return ignore(err, queue.ErrFull)
	case w.adding() && w.IntN(2) == 0:
		return p[0].feed(w)
	}
	job, t, err := p[at].receive(w)
	if job == nil {
		return err
	}
	change := func(call func() error) error {
		_, err := w.do(intent{}, func() ([]byte, error) { return nil, expect(call(), queue.ErrLeaseLost) })
		return err
	}
	switch w.IntN(16) {
	case 0:
		return change(func() error { return job.Nack(errRefused) })
	case 1:
		return change(job.Release)
	case 2:
		return nil // the lease expires
	case 3:
		if err := change(func() error { return job.Extend(0) }); err != nil {
			return err
		}
	}
	return p.pass(w, at, job, t)
}

func ignore(err, expected error) error {
	if errors.Is(err, expected) {
		return nil
	}
	return err
}

// option draws one for a token's job. Each token is enqueued on a queue once, so its key is free.
func option(w *worker, t token) queue.Option {
	switch w.IntN(12) {
	case 0:
		return queue.Delay(time.Millisecond)
	case 1:
		return queue.Priority(w.IntN(5) - 2)
	case 2:
		return queue.Key(fmt.Sprint(t))
	}
	return queue.Option{}
}

// feed enqueues an input, and now and then cancels it.
func (s stage) feed(w *worker) error {
	t := w.fresh()
	var id queue.ID
	r, err := w.do(intent{to: [2]spot{s.spot}, gives: t}, func() (_ []byte, err error) {
		id, err = s.Enqueue(context.Background(), w.value(t), option(w, t), queue.NoWait())
		return nil, expect(err, queue.ErrFull)
	})
	if r != changed || w.IntN(16) != 0 {
		return err
	}
	_, err = w.do(intent{from: s.spot, took: t}, func() ([]byte, error) {
		return nil, expect(expect(s.Cancel(context.Background(), id), queue.ErrRunning), queue.ErrNotFound)
	})
	return err
}

func (s stage) receive(w *worker) (job *queue.Job, t token, err error) {
	if _, err = w.do(intent{}, func() (_ []byte, err error) {
		job, err = s.TryReceive()
		return nil, err
	}); job == nil || err != nil {
		return nil, 0, err
	}
	if t, err = tokenOf(job.Body); err != nil {
		return nil, 0, err
	}
	return job, t, nil
}

// pass forwards a job to the next stage, or at the last acks it.
func (p pipeline) pass(w *worker, at int, job *queue.Job, t token) error {
	i := intent{from: p[at].spot, took: t}
	var results []queue.Draft
	if at+1 < len(p) {
		i.to[0], results = p[at+1].spot, append(results, p[at+1].Draft(job.Body, option(w, t), queue.NoWait()))
	}
	_, err := w.do(i, func() ([]byte, error) {
		return nil, expect(expect(job.Forward(context.Background(), results...), queue.ErrLeaseLost), queue.ErrFull)
	})
	return err
}

// drain acks each job in the stage where it is.
func (p pipeline) drain(w *worker) error {
	for _, s := range p {
		if err := s.verify(w); err != nil {
			return err
		}
		for {
			if _, err := s.As(nil).RetryDead(context.Background()); ignore(err, queue.ErrFull) != nil {
				return err
			}
			job, t, err := s.receive(w)
			if job != nil {
				err = pipeline{s}.pass(w, 0, job, t)
			}
			if err != nil {
				return err
			}
			stats, err := s.Stats()
			if err != nil {
				return err
			}
			if stats.Ready+stats.Delayed+stats.Running+stats.Dead == 0 {
				break
			}
			if job == nil {
				time.Sleep(time.Millisecond)
			}
		}
	}
	return nil
}

// verify holds the queue's counters against its jobs.
func (s stage) verify(w *worker) error {
	store := (*session.Store)(w.store)
	entry, err := store.Find(s.Name())
	if err != nil {
		return err
	}
	return store.Run(nil, func(x *op.Client) error {
		q, err := jobs.Open(x, entry, jobs.System{})
		if err != nil {
			return err
		}
		return q.Verify(x)
	})
}
