package queue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/jobs"
)

// Handler runs a job. Returning nil acks it, and an error or a panic fails the attempt,
// unless the handler has itself ended the lease, as with Forward or Snooze.
type Handler = func(context.Context, *Job) error

// Work runs a handler on the queue's jobs, up to n at a time, until ctx ends. It is a [Pool]
// of one queue, with the defaults.
//
// A handler that returns nil acks its job, and one that returns an error or panics
// nacks it, unless the handler has itself ended the lease, as with Forward. Leases
// are extended for as long as handlers run. If one is lost all the same, as when the
// process was stopped, the handler's context ends with ErrLeaseLost as its cause.
//
// When ctx ends, Work receives no more jobs, waits for the handlers and returns nil.
// They have one Lease to finish in; then their contexts end, and the job of one that
// fails is released with its attempt given back. Work returns an error if the queue
// cannot be used any more.
//
// A job whose last worker died runs alone on its last attempt, so that a job which
// kills the process does not take its neighbours to the dead letters with it.
func (q *Queue) Work(ctx context.Context, n int, handler func(context.Context, *Job) error) error {
	p := Pool{Workers: n}
	p.Add(q, 1, handler)
	return p.Run(ctx)
}

// Pool is workers that share any number of queues. Set its fields, Add the queues, and Run it.
// It runs handlers as Work does. Failures and dead letters go to the store's Logger, with the job's id.
type Pool struct {
	// Workers is the most jobs that run at once. It must be set.
	Workers int
	// Strict takes a job from a queue only when all those of greater weight have none ready.
	// Otherwise the queues that have jobs share the workers in proportion to their weights.
	Strict bool
	// Timeout, if it is set, ends the context of a handler whose job has no Timeout of its own.
	Timeout time.Duration
	// Grace is how long handlers have to finish once Run's context has ended. The default
	// is the longest Lease among the queues, and None gives them no time.
	Grace time.Duration
	// Middleware wraps every handler, the first outermost.
	Middleware []func(Handler) Handler
	// OnFailure, if it is set, is called after each failed attempt, and told if the job is now dead.
	OnFailure func(job *Job, err error, dead bool)

	members []member
}

type member struct {
	queue   *Queue
	weight  int
	handler Handler
}

// Add gives the pool a queue, its weight, which is at least 1, and the handler of its jobs.
func (p *Pool) Add(q *Queue, weight int, handler Handler) {
	p.members = append(p.members, member{q, weight, handler})
}

// Run works until ctx ends, and then waits for the handlers and returns nil. It ends the
// same way, but with an error, if one of its queues cannot be used any more.
func (p *Pool) Run(ctx context.Context) error {
	const heaviest = 1 << 30
	switch {
	case p.Workers < 1:
		return fmt.Errorf("%w: a pool has at least one worker, not %d", nvstore.ErrLimit, p.Workers)
	case len(p.members) == 0 || slices.ContainsFunc(p.members, func(m member) bool { return m.weight < 1 || m.weight > heaviest }):
		return fmt.Errorf("%w: a pool has at least one queue, and each has a weight from 1 to %d", nvstore.ErrLimit, heaviest)
	case p.Timeout < 0:
		return fmt.Errorf("%w: a pool's timeout is positive", nvstore.ErrLimit)
	}
	c := &crew{Pool: *p, tasks: make([]atomic.Pointer[task], p.Workers), arrivals: make(chan struct{})}
	return c.run(ctx)
}

// crew is one run of a pool.
type crew struct {
	Pool
	feeds   []*feed // heaviest first
	workers sync.WaitGroup
	tasks   []atomic.Pointer[task] // each worker's

	receiving, handling context.Context
	stop                context.CancelFunc
	failure             atomic.Pointer[error]

	// arrivals passes the news of a job from a feed to one idle worker, so that it does not wake all.
	arrivals chan struct{}
	// company is held, from before a receive until after the ack, for writing by a job that runs alone.
	company sync.RWMutex
}

type task struct {
	job    Job
	cancel context.CancelCauseFunc
	feed   *feed
}

func (c *crew) run(ctx context.Context) error {
	var abandon context.CancelFunc
	c.handling, abandon = context.WithCancel(context.WithoutCancel(ctx))
	defer abandon()
	c.receiving, c.stop = context.WithCancel(ctx)
	defer c.stop()
	working, finish := context.WithCancel(context.Background())
	var watchers sync.WaitGroup
	defer watchers.Wait()
	defer finish()
	for _, m := range c.members {
		for _, wrap := range slices.Backward(c.Middleware) {
			m.handler = wrap(m.handler)
		}
		c.feeds = append(c.feeds, &feed{member: m, crew: c, emptied: make(chan struct{}, 1)})
		defer context.AfterFunc(m.queue.store.Closing(), abandon)()
	}
	slices.SortStableFunc(c.feeds, func(a, b *feed) int { return cmp.Compare(b.weight, a.weight) })
	for _, f := range c.feeds {
		watchers.Go(f.announce)
		watchers.Go(func() { f.supervise(working) })
	}
	for i := range c.tasks {
		c.start(&c.tasks[i])
	}
	<-c.receiving.Done()
	defer time.AfterFunc(c.grace(), abandon).Stop()
	c.workers.Wait()
	if failure := c.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

func (c *crew) grace() time.Duration {
	grace := c.Grace
	for i := 0; i < len(c.feeds) && c.Grace == 0; i++ {
		grace = max(grace, c.feeds[i].queue.jobs.Settings().Lease)
	}
	return grace
}

func (c *crew) start(current *atomic.Pointer[task]) {
	c.workers.Go(func() {
		defer func() {
			if c.receiving.Err() == nil {
				c.start(current) // the handler has called runtime.Goexit
			}
		}()
		for c.receiving.Err() == nil {
			if !c.work(current) {
				select {
				case <-c.arrivals:
				case <-c.receiving.Done():
				}
			}
		}
	})
}

// work tries the queues for one job, and reports whether there may be more.
func (c *crew) work(current *atomic.Pointer[task]) bool {
	for i := 0; ; i++ {
		f := c.choose(i)
		if f == nil {
			return false
		}
		err := c.next(f, current, c.company.RLocker(), true)
		if errors.Is(err, jobs.ErrSuspect) {
			err = c.next(f, current, &c.company, false)
		}
		if !errors.Is(err, ErrEmpty) {
			f.survive(err)
			return true
		}
		f.foundEmpty()
	}
}

// choose returns the queue to try after so many have been empty, or nil.
func (c *crew) choose(tried int) *feed {
	if c.Strict || len(c.feeds) == 1 {
		if tried == len(c.feeds) {
			return nil
		}
		return c.feeds[tried]
	}
	var chosen *feed
	total := 0
	for _, f := range c.feeds {
		if !f.empty.Load() {
			if total += f.weight; rand.N(total) < f.weight {
				chosen = f
			}
		}
	}
	return chosen
}

// next receives a job, if one is ready, and handles it.
func (c *crew) next(f *feed, current *atomic.Pointer[task], company sync.Locker, cautious bool) error {
	company.Lock()
	defer company.Unlock()
	if c.receiving.Err() != nil {
		return nil
	}
	t, aborts := &task{feed: f}, f.aborts.Load()
	if err := f.queue.receive(&t.job, jobs.Terms{Cautious: cautious}); !tookEffect(err) {
		return err
	}
	var ctx context.Context
	ctx, t.cancel = context.WithCancelCause(c.handling)
	if timeout := cmp.Or(t.job.Timeout, c.Timeout); timeout != 0 {
		var release context.CancelFunc
		ctx, release = context.WithTimeout(ctx, timeout)
		defer release()
	}
	if current.Store(t); f.aborts.Load() != aborts {
		f.checkAborted(t) // the supervisor may have looked at the tasks just before this one was among them
	}
	failure := errExited
	defer func() {
		if recovered := recover(); recovered != nil {
			failure = fmt.Errorf("panic: %v\n\n%s", recovered, debug.Stack())
		}
		c.endLease(t, failure)
		current.Store(nil)
		t.cancel(nil)
		c.report(t)
	}()
	failure = f.handler(ctx, &t.job)
	return nil
}

var errExited = errors.New("the handler ended its goroutine")

// endLease ends a lease, unless the handler has. If it cannot, the lease expires.
func (c *crew) endLease(t *task, failure error) {
	job := &t.job
	job.mutex.Lock()
	ended := job.ended
	job.mutex.Unlock()
	var err error
	switch {
	case ended:
	case failure == nil:
		err = job.Ack()
	case c.handling.Err() != nil:
		err = job.Release()
	default:
		err = job.Nack(failure)
	}
	if err != nil {
		t.feed.warn("ending a job's lease", err, "job", job.ID)
	}
}

// report tells of an attempt that has failed.
func (c *crew) report(t *task) {
	job := &t.job
	job.mutex.Lock()
	failure, became := job.failure, job.became
	job.mutex.Unlock()
	if failure == nil || became == Cancelled {
		return
	}
	if q := t.feed.queue; became == Dead {
		q.jobs.LogDeath(job.ID.unpack(), job.Attempts, fmt.Sprint(failure))
	} else {
		t.feed.warn("a job failed", failure, "job", job.ID, "attempt", job.Attempts)
	}
	if c.OnFailure != nil {
		c.OnFailure(job, failure, became == Dead)
	}
}
