package main

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nvstore/nvstore/queue"
)

var background = context.Background()

// inQueue opens a queue in the store of a directory.
func inQueue(dir string, use func(*queue.Queue)) {
	store := openStore(dir, false)
	defer func() { check(store.Close()) }()
	use(must(queue.Open(store, "bench", nil)))
}

func inNewQueue(use func(dir string, q *queue.Queue)) {
	inDirectory(func(dir string) { inQueue(dir, func(q *queue.Queue) { use(dir, q) }) })
}

// cycles returns the rate of enqueue, receive and ack.
func cycles(q *queue.Queue) rate {
	body := newValue(valueSize)
	var job queue.Job
	return sample(func() rate {
		return repeat(1, func() func() {
			return func() {
				must(q.Enqueue(background, body))
				check(q.ReceiveInto(background, &job))
				check(job.Ack())
			}
		})
	})
}

func jobCycle(r *report) {
	own, peers := inQueueWith(queue.Options{}, cycles), []rival{goqiteJobs.measure(setup{}, pushAndPop(valueSize)), {riverJobs.name, sample(riverCycles)}}
	r.compare("Job cycle: enqueue, receive, ack", own, 200, peers...)
	r.compare("Job cycle in batches of 100", inQueueWith(queue.Options{}, batchCycles), 3, rival{"itself singly", own})
	r.compare("Job cycle, keeping each job", inQueueWith(queue.Options{Retention: time.Hour}, cycles), 100, peers...)
}

// noSlowdown allows for the drift between two measurements.
const noSlowdown = 0.8

func backlog(r *report) {
	with := func(count int, options ...queue.Option) rate {
		return inQueueWith(queue.Options{}, func(q *queue.Queue) rate {
			fillQueue(q, count, options...)
			return cycles(q)
		})
	}
	count, empty := scaled(10_000_000), rival{"itself with none", with(0)}
	r.compare("Job cycle, 10M jobs waiting", with(count), noSlowdown, empty)
	r.compare("Job cycle, 10M jobs delayed", with(count, queue.Delay(24*time.Hour)), noSlowdown, empty)
}

// monotonic is a clock that two processes agree on.
func monotonic() time.Duration {
	var now unix.Timespec
	check(unix.ClockGettime(unix.CLOCK_MONOTONIC, &now))
	return time.Duration(now.Nano())
}

func wakeUp(r *report) {
	inNewQueue(func(dir string, q *queue.Queue) {
		consumer := startRole("waker", dir, "")
		defer kill(consumer.Cmd)
		consumer.hear()
		delays := make([]time.Duration, 500)
		for i := range delays {
			time.Sleep(3 * time.Millisecond) // so that the consumer is asleep
			must(q.Enqueue(background, binary.BigEndian.AppendUint64(nil, uint64(monotonic()))))
			delays[i] = time.Duration(consumer.hear())
		}
		r.within("Waking a consumer in another process, median", median(delays), 200*time.Microsecond, "")
	})
}

// receiveTimed tells how long ago each job's body was read off the clock.
func receiveTimed(dir, _ string) {
	inQueue(dir, func(q *queue.Queue) {
		for tell(0); ; {
			job := must(q.Receive(background))
			delay := monotonic() - time.Duration(binary.BigEndian.Uint64(job.Body))
			check(job.Ack())
			tell(int64(delay))
		}
	})
}

func redelivery(r *report) {
	inNewQueue(func(dir string, q *queue.Queue) {
		delays := make([]time.Duration, 20)
		for i := range delays {
			must(q.Enqueue(background, nil))
			holder := startRole("holder", dir, "")
			holder.hear()
			received := make(chan time.Time)
			go func() {
				job := must(q.Receive(background))
				now := time.Now()
				check(job.Ack())
				received <- now
			}()
			time.Sleep(time.Duration(50+7*i) * time.Millisecond)
			killed := time.Now()
			kill(holder.Cmd)
			delays[i] = (<-received).Sub(killed)
		}
		r.within("Redelivery of a killed worker's job, worst of 20", slices.Max(delays), 250*time.Millisecond, "")
	})
}

func holdJob(dir, _ string) {
	inQueue(dir, func(q *queue.Queue) {
		must(q.Receive(background))
		tell(0)
		time.Sleep(time.Hour)
	})
}

func idleWorker(r *report) {
	used := func() time.Duration {
		var usage syscall.Rusage
		check(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
		return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	inNewQueue(func(_ string, q *queue.Queue) {
		const warmUp = 4 * time.Second // a new store does its first checkpoint and housekeeping
		length := 5 * *duration
		ctx, cancel := context.WithTimeout(background, warmUp+length)
		defer cancel()
		before := make(chan time.Duration, 1)
		time.AfterFunc(warmUp, func() { before <- used() })
		check(q.Work(ctx, 8, func(context.Context, *queue.Job) error { return nil }))
		share := 100 * float64(used()-<-before) / float64(length)
		r.bound("An idle pool of 8 workers", fmt.Sprintf("%.2f%% of a core", share), "", "under 1%", share < 1)
	})
}
