package main

// This file measures what the queue's features cost, beside its plain cycle.

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/nvstore/nvstore/queue"
)

// inQueueWith is inNewQueue with settings, for a measurement.
func inQueueWith(options queue.Options, measure func(*queue.Queue) rate) (result rate) {
	inNewQueue(func(_ string, q *queue.Queue) {
		check(q.Configure(options))
		result = measure(q)
	})
	return result
}

func batchCycles(q *queue.Queue) rate {
	const size = 100
	bodies, jobs := slices.Repeat([][]byte{newValue(valueSize)}, size), make([]*queue.Job, size)
	return size * sample(func() rate {
		return repeat(1, func() func() {
			return func() {
				must(q.EnqueueAll(background, bodies))
				check(q.AckAll(must(q.ReceiveBatchInto(background, jobs))))
			}
		})
	})
}

func fillQueue(q *queue.Queue, count int, options ...queue.Option) (ids []queue.ID) {
	bodies := slices.Repeat([][]byte{newValue(valueSize)}, 100)
	for range count / len(bodies) {
		ids = append(ids, must(q.EnqueueAll(background, bodies, options...))...)
	}
	return ids
}

func lookUp(r *report) {
	among := func(count int) rate {
		return inQueueWith(queue.Options{}, func(q *queue.Queue) rate {
			ids := fillQueue(q, count)
			return sample(func() rate {
				return repeat(1, func() func() { return func() { must(q.Get(ids[rand.N(len(ids))])) } })
			})
		})
	}
	r.compare("Get of a job among 10M", among(scaled(10_000_000)), 0.1, rival{"itself among 10k", among(10_000)})
}

// groupCycles is the cycle with each job in the next of some groups. With backlog, each group starts with a job.
func groupCycles(q *queue.Queue, groups int, backlog bool) rate {
	body, at := newValue(valueSize), 0
	enqueue := func() {
		must(q.Enqueue(background, body, queue.Group(strconv.Itoa(at%groups))))
		at++
	}
	for backlog && at < groups {
		enqueue()
	}
	var job queue.Job
	return sample(func() rate {
		return repeat(1, func() func() {
			return func() {
				enqueue()
				check(q.ReceiveInto(background, &job))
				check(job.Ack())
			}
		})
	})
}

func groups(r *report) {
	with := func(groups int, backlog bool) rate {
		return inQueueWith(queue.Options{}, func(q *queue.Queue) rate { return groupCycles(q, groups, backlog) })
	}
	plain, grouped, thousand := rival{"itself, plain", inQueueWith(queue.Options{}, cycles)}, with(1000, false), with(1000, true)
	r.compare("Job cycle in groups", grouped, 1.0/3, plain)
	r.compare("Job cycle in 1,000 groups that each have a job waiting", thousand, 0, plain)
	r.compare("Job cycle in 1M groups that each have a job waiting", with(scaled(1_000_000), true), 0.5, rival{"itself with 1,000", thousand})
	r.compare("Job cycle in groups, beside a blocked one's 1M jobs", inQueueWith(queue.Options{Lease: time.Hour}, func(q *queue.Queue) rate {
		fillQueue(q, scaled(1_000_000), queue.Group("blocked"))
		must(q.Receive(background))
		return groupCycles(q, 1000, false)
	}), noSlowdown, rival{"itself with none", grouped})
}
