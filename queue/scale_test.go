//go:build linux

package queue

import (
	"context"
	"os"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
)

// cpuTime is what this process has used, in all its threads.
func cpuTime() time.Duration {
	var usage syscall.Rusage
	ok(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// BenchmarkIdleQueues has 1,000 queues with a worker each. An op is 10 s of nothing to do.
// Workers that start together wake together, which is cheaper than when they are spread out.
func BenchmarkIdleQueues(b *testing.B) {
	const queues = 1000
	for name, gap := range map[string]time.Duration{"together": 0, "spread": 5 * time.Second / queues} {
		b.Run(name, func(b *testing.B) {
			st := must(nvstore.Open(storeDir(b), nil))
			ctx, stop := context.WithCancel(b.Context())
			var workers sync.WaitGroup
			for i := range queues {
				q := must(Open(st, strconv.Itoa(i), nil))
				workers.Go(func() { ok(q.Work(ctx, 1, nil)) })
				time.Sleep(gap)
			}
			time.Sleep(5 * time.Second) // for the checkpoint and the metadata
			before := cpuTime()
			for b.Loop() {
				time.Sleep(10 * time.Second)
			}
			b.ReportMetric(100*(cpuTime()-before).Seconds()/b.Elapsed().Seconds(), "%core")
			b.ReportMetric(float64(len(must(os.ReadDir("/proc/self/task")))), "threads")
			stop()
			workers.Wait()
			ok(st.Close())
		})
	}
}

// BenchmarkManyQueues reports the CPU time for each queue to create them all, to open them all
// by name, and to drop them all. Each includes opening and closing the store.
func BenchmarkManyQueues(b *testing.B) {
	open := func(st *nvstore.Store, name string) error { return errorOf(Open(st, name, nil)) }
	phases := []struct {
		name string
		do   func(*nvstore.Store, string) error
	}{{"create", open}, {"open", open}, {"drop", (*nvstore.Store).Drop}}
	for _, queues := range []int{1000, 16_000} {
		b.Run(strconv.Itoa(queues), func(b *testing.B) {
			spent := make([]time.Duration, len(phases))
			for b.Loop() {
				dir := storeDir(b)
				ok(must(nvstore.Open(dir, nil)).Close())
				for p, phase := range phases {
					before, st := cpuTime(), must(nvstore.Open(dir, nil))
					for i := range queues {
						ok(phase.do(st, strconv.Itoa(i)))
					}
					ok(st.Close())
					spent[p] += cpuTime() - before
				}
			}
			for p, phase := range phases {
				b.ReportMetric(float64(spent[p].Nanoseconds())/float64(b.N*queues), phase.name+"-cpu-ns/queue")
			}
		})
	}
}
