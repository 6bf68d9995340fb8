//go:build linux

package life

import (
	"context"
	"errors"
	"io"
	"log"
	"math/rand/v2"
	"os"
	"runtime/debug"
	"slices"
	"time"

	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/queue"
)

// noteEnd notes the answer to a call that ends a job, which may fail only in the ways given.
func (p *program) noteEnd(t ticket, err error, allowed ...error) {
	if slices.ContainsFunc(allowed, func(target error) bool { return errors.Is(err, target) }) {
		p.note(kept, t)
		return
	}
	check(err)
	p.write(entry{Verb: ended, Ticket: t, Durable: p.AlwaysSync})
}

var pool = onStore("pool", func(p *program) {
	workers := queue.Pool{Workers: 4, Grace: time.Second}
	for _, s := range []stream{mail, orders, invoices, imports, beats, minutes, bulk} {
		workers.Add(p.queues[s], 1, func(ctx context.Context, job *queue.Job) error { return p.handle(ctx, s, job) })
	}
	check(workers.Run(p.ctx))
})

var errMishap = errors.New("a mishap")

func (p *program) handle(ctx context.Context, s stream, job *queue.Job) error {
	defer func() {
		if failure := recover(); failure != nil {
			log.Fatalf("%v\n%s", failure, debug.Stack()) // the pool would make it a failed attempt
		}
	}()
	t := ticketOf(s, &job.Info)
	p.noteReceived(t, job.ID, job.Started)
	switch rand.N(100) {
	case 0, 1, 2:
		p.tempt()
		return errMishap
	case 3:
		return queue.NoRetry(errMishap)
	case 4:
		return job.Snooze(rand.N(300 * time.Millisecond))
	case 5:
		if err := job.SetProgress(queue.Progress{Done: 1, Total: 2}); err != nil {
			return err
		}
		rest(ctx, 100*time.Millisecond)
	}
	return p.finish(ctx, t, job)
}

func (p *program) finish(ctx context.Context, t ticket, job *queue.Job) (err error) {
	if t.Stream == orders {
		p.note(adding, invoiceOf(t))
	}
	p.note(ending, t)
	p.tempt()
	switch {
	case t.Stream == orders:
		err = job.Forward(ctx, p.queues[invoices].Draft(invoiceOf(t).body()))
		p.noteEnd(t, err, queue.ErrLeaseLost, queue.ErrFull, context.Canceled)
		if err == nil {
			p.write(entry{Verb: added, Ticket: invoiceOf(t), Durable: p.AlwaysSync})
		} else {
			p.note(refused, invoiceOf(t))
		}
	case t.Stream == invoices && oneIn(4):
		err = job.Complete(ctx, []byte("paid"))
		p.noteEnd(t, err, queue.ErrLeaseLost, queue.ErrFull, context.Canceled)
	default:
		err = job.Ack()
		p.noteEnd(t, err, queue.ErrLeaseLost)
	}
	return err
}

// script is what nvstore work runs. It cannot know when its delivery began, or whether its ack happens.
var script = testbed.NewRole("script", func(arguments []string) {
	p, t := newProgram(arguments[0]), ticketIn(scripts, must(io.ReadAll(os.Stdin)))
	p.noteReceived(t, must(queue.ParseID(os.Getenv("NVSTORE_JOB_ID"))), time.Unix(0, 0))
	p.note(ending, t)
})

// keeper sets the schedules at each start, syncs, and changes settings.
var keeper = onStore("keeper", func(p *program) {
	for s, timing := range timings {
		allowFull(p.queues[s].Schedule("tick", timing, nil))
	}
	for rest(p.ctx, 250*time.Millisecond) {
		before := p.end()
		p.tempt()
		check(p.store.Sync(context.Background()))
		p.write(entry{Verb: synced, Value: int64(before)})
		p.measure(heapSize, must(p.store.Stats()).HeapSize)

		p.tempt()
		switch q := p.queues[oneOf(mail, orders, invoices)]; rand.N(10) {
		case 0:
			check(q.Pause())
		case 1, 2:
			check(q.Configure(someSettings(q == p.queues[orders])))
		default:
			check(q.Resume())
		}
	}
})

func allowFull(err error) {
	if !errors.Is(err, queue.ErrFull) {
		check(err)
	}
}

// someSettings has none that costs a job.
func someSettings(bounded bool) queue.Options {
	settings := queue.Options{
		Lease: oneOf(time.Second, 2*time.Second), Backoff: oneOf(10*time.Millisecond, 100*time.Millisecond),
		Retention: oneOf(queue.None, time.Second, 3*time.Second), MaxRetained: oneOf(queue.Unlimited, 20),
		GroupLimit: oneOf(1, 2, queue.Unlimited), Rate: queue.Rate{Count: oneOf(queue.Unlimited, queue.Unlimited, 200)},
	}
	if bounded {
		settings.Capacity = oneOf(queue.Unlimited, 50)
	}
	return settings
}
