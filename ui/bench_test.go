//go:build unix

package ui

import (
	"flag"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/nvstore/nvstore/queue"
)

var (
	manyJobs   = flag.Int("jobs", 10_000_000, "the jobs of the benchmarks' long queue")
	manyQueues = flag.Int("queues", 10_000, "the queues of the benchmarks' wide store")
	phase      = flag.Duration("phase", 20*time.Second, "how long BenchmarkCycle runs each side of each pair")
)

// eachSize runs a benchmark on a hundred jobs and on many, and on a hundred queues and on many.
// A twentieth of the jobs are delayed, and another are in groups. Every other queue has a problem.
func eachSize(b *testing.B, run func(*testing.B, *site)) {
	for _, size := range []struct{ jobs, queues int }{{100, 1}, {*manyJobs, 1}, {100, 100}, {100, *manyQueues}} {
		b.Run(fmt.Sprintf("jobs=%d,queues=%d", size.jobs, size.queues), func(b *testing.B) {
			s, batch := newSite(b, queue.Options{}), slices.Repeat([][]byte{[]byte(`{"to":"ada@example.com","order":1041}`)}, min(size.jobs/20, 1000))
			for i := range size.jobs / len(batch) {
				var options []queue.Option
				switch i % 20 {
				case 0:
					options = append(options, queue.Delay(24*time.Hour))
				case 1:
					options = append(options, queue.Group(fmt.Sprint("g", i)))
				}
				must(s.q.EnqueueAll(b.Context(), batch, options...))
			}
			for i := 1; i < size.queues; i++ {
				q := must(queue.Open(s.st, fmt.Sprint("queue-", i), nil))
				if must(q.Enqueue(b.Context(), batch[0])); i%2 == 0 {
					succeed(q.Pause())
				}
			}
			succeed(s.st.Sync(b.Context()))
			run(b, s)
		})
	}
}

// cpu is the time that this process has run, which other work on the machine disturbs less than it does the clock's.
func cpu() time.Duration {
	var usage syscall.Rusage
	succeed(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// BenchmarkPage includes the background sampling in cpu-ns/op. The last figure is that of one sample.
func BenchmarkPage(b *testing.B) {
	eachSize(b, func(b *testing.B, s *site) {
		job := s.enqueue("the last", queue.Key("last")).String()
		s.get("./")
		measure := func(name string, work func()) {
			b.Run(name, func(b *testing.B) {
				began := cpu()
				for b.Loop() {
					work()
				}
				b.ReportMetric(float64(cpu()-began)/float64(b.N), "cpu-ns/op")
			})
		}
		for _, page := range [][2]string{
			{"overview", "./"}, {"ready", "queue?name=q"}, {"running", "queue?name=q&state=running"},
			{"delayed", "queue?name=q&state=delayed"}, {"groups", "groups?name=q"}, {"job", "job?name=q&id=" + job}, {"key", "queue?name=q&find=last"},
			{"search", "queue?name=q&find=g1"},
			{"settings", "settings?name=q"}, {"containers", "containers"}, {"recovery", "recovery"},
		} {
			s.get(page[1])
			measure(page[0], func() {
				if w := s.fetch(page[1]); w.Code != http.StatusOK {
					b.Fatal(w.Body)
				}
			})
		}
		w := &watcher{store: s.st}
		before := must(w.take(noSurvey))
		measure("sample", func() { must(w.take(before)) })
	})
}

// BenchmarkCycle enqueues, receives and acks, by turns alone and beside a dashboard that two tabs keep
// up to date. It reports the median of how much longer a job then takes. Run it with -benchtime 5x.
func BenchmarkCycle(b *testing.B) {
	eachSize(b, func(b *testing.B, s *site) {
		q, body := must(queue.Open(s.st, "cycle", nil)), make([]byte, 128)
		cycle := func() (wall, busy float64) {
			var job queue.Job
			began, beganCPU, count := time.Now(), cpu(), 0.0
			for ; time.Since(began) < *phase; count += 1000 {
				for range 1000 {
					must(q.Enqueue(b.Context(), body))
					succeed(q.ReceiveInto(b.Context(), &job))
					succeed(job.Ack())
				}
			}
			return float64(time.Since(began)) / count, float64(cpu()-beganCPU) / count
		}
		var slower, busier []float64
		for b.Loop() {
			alone, aloneCPU := cycle()
			closeTabs := s.openTabs("./", "queue?name=cycle")
			watched, watchedCPU := cycle()
			closeTabs()
			slower, busier = append(slower, 100*(watched/alone-1)), append(busier, 100*(watchedCPU/aloneCPU-1))
		}
		b.ReportMetric(slices.Sorted(slices.Values(slower))[len(slower)/2], "%slower")
		b.ReportMetric(slices.Sorted(slices.Values(busier))[len(busier)/2], "%more-cpu")
	})
}

// openTabs fetches pages as often as the script does. Closing them returns once sampling has stopped.
func (s *site) openTabs(links ...string) (closeTabs func()) {
	var tabs sync.WaitGroup
	closed := make(chan struct{})
	s.get(links[0])
	tabs.Go(func() {
		for {
			select {
			case <-closed:
				return
			case <-time.After(2 * time.Second):
				for _, link := range links {
					s.fetch(link)
				}
			}
		}
	})
	return func() {
		close(closed)
		tabs.Wait()
		for w, stopped := s.Handler.(*dashboard).watcher, false; !stopped; time.Sleep(10 * time.Millisecond) {
			w.mutex.Lock()
			w.asked, stopped = time.Time{}, w.latest == nil
			w.mutex.Unlock()
		}
	}
}
