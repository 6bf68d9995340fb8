package nvtest_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/nvtest"
	"github.com/nvstore/nvstore/queue"
)

// probe is a test that may fail without failing its parent.
type probe struct {
	testing.TB
	output   strings.Builder
	failed   bool
	cleanups []func()
}

func (p *probe) Helper()                        {}
func (p *probe) Failed() bool                   { return p.failed }
func (p *probe) Cleanup(f func())               { p.cleanups = append(p.cleanups, f) }
func (p *probe) FailNow()                       { p.failed = true; runtime.Goexit() }
func (p *probe) Log(a ...any)                   { fmt.Fprintln(&p.output, a...) }
func (p *probe) Logf(format string, a ...any)   { p.Log(fmt.Sprintf(format, a...)) }
func (p *probe) Fatal(a ...any)                 { p.Log(a...); p.FailNow() }
func (p *probe) Fatalf(format string, a ...any) { p.Fatal(fmt.Sprintf(format, a...)) }
func (p *probe) Errorf(format string, a ...any) { p.Logf(format, a...); p.failed = true }

func (p *probe) end() {
	for _, cleanup := range slices.Backward(p.cleanups) {
		cleanup()
	}
}

// wantFailure runs a test that must fail, and print some phrases. It returns the output.
func wantFailure(t *testing.T, test func(testing.TB), phrases ...string) string {
	t.Helper()
	p, done := &probe{TB: t}, make(chan struct{})
	go func() {
		defer close(done)
		defer p.end()
		test(p)
	}()
	<-done
	output := p.output.String()
	for _, phrase := range phrases {
		if !p.failed || !strings.Contains(output, phrase) {
			t.Fatalf("failed is %v, want a failure with %q in:\n%s", p.failed, phrase, output)
		}
	}
	return output
}

func want[T comparable](t testing.TB, what string, got, wanted T) {
	t.Helper()
	if got != wanted {
		t.Fatalf("%s is %v, want %v", what, got, wanted)
	}
}

func succeeds(context.Context, *queue.Job) error { return nil }

func TestRunOneEndsTheLeaseAsWorkDoes(t *testing.T) {
	busy := errors.New("busy")
	for name, c := range map[string]struct {
		handler queue.Handler
		state   queue.State
		failed  bool
	}{
		"nil":      {succeeds, queue.Completed, false},
		"error":    {func(context.Context, *queue.Job) error { return busy }, queue.Delayed, true},
		"panic":    {func(context.Context, *queue.Job) error { panic(busy) }, queue.Delayed, true},
		"no retry": {func(context.Context, *queue.Job) error { return queue.NoRetry(busy) }, queue.Dead, true},
		"release":  {func(_ context.Context, job *queue.Job) error { return job.Release() }, queue.Ready, false},
	} {
		st, _ := nvtest.Open(t, nil)
		q := must(queue.Open(st, "q", nil))
		must(q.Enqueue(t.Context(), []byte("body")))
		attempt := nvtest.RunOne(t, q, c.handler)
		want(t, name+": the state", attempt.State, c.state)
		want(t, name+": failure", attempt.Err != nil, c.failed)
		want(t, name+": the body", string(attempt.Job.Body), "body")
	}
}

func TestAssertionsFail(t *testing.T) {
	st, _ := nvtest.Open(t, nil)
	q := must(queue.Open(st, "q", nil))
	wantFailure(t, func(t testing.TB) { nvtest.RunOne(t, q, succeeds) }, "no job to run")
	must(q.Enqueue(t.Context(), []byte("a"), queue.Delay(time.Hour)))
	must(q.Enqueue(t.Context(), []byte("b")))
	must(q.Enqueue(t.Context(), []byte("c"), queue.Priority(1)))
	want(t, "the priority", nvtest.WantJobs(t, q, "a", "b", "c")[2].Priority, 1)
	wantFailure(t, func(t testing.TB) { nvtest.WantJobs(t, q, "a", "b") }, `["a" "b" "c"]`)
	wantFailure(t, func(t testing.TB) { nvtest.Open(t, &nvtest.Options{MaxSize: -1}) }, "negative")
}

func TestAPoolNoticesTheClock(t *testing.T) {
	midnight := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	st, clock := nvtest.Open(t, &nvtest.Options{Start: midnight})
	q := must(queue.Open(st, "q", nil))
	check(q.Schedule("nightly", queue.Cron("0 3 * * *", time.UTC), []byte("report")))
	must(q.Enqueue(t.Context(), []byte("later"), queue.Delay(time.Hour)))
	ctx, stop := context.WithCancel(t.Context())
	ran, stopped := make(chan string), make(chan error)
	go func() {
		stopped <- q.Work(ctx, 2, func(_ context.Context, job *queue.Job) error {
			ran <- fmt.Sprint(string(job.Body), " at ", clock.Now().Sub(midnight))
			return nil
		})
	}()
	clock.Advance(time.Hour)
	want(t, "the first job", <-ran, "later at 1h0m0s")
	check(q.WaitDrained(ctx))
	clock.Advance(2 * time.Hour)
	want(t, "the second job", <-ran, "report at 3h0m0s")
	stop()
	check(<-stopped)
}

// The lease is shorter than the time between two looks at the leases.
func TestAWaitingReceiveNoticesALeaseExpire(t *testing.T) {
	st, clock := nvtest.Open(t, nil)
	q := must(queue.Open(st, "q", &queue.Options{Lease: 20 * time.Millisecond, Backoff: time.Millisecond}))
	must(q.Enqueue(t.Context(), []byte("job")))
	first := must(q.Receive(t.Context()))
	received := make(chan *queue.Job)
	go func() { received <- must(q.Receive(t.Context())) }()
	clock.Advance(20 * time.Millisecond)
	for must(q.Get(first.ID)).LastError == "" {
		time.Sleep(time.Millisecond)
	}
	clock.Advance(time.Millisecond)
	want(t, "the attempts", (<-received).Attempts, 2)
	want(t, "the first lease is lost", errors.Is(first.Ack(), queue.ErrLeaseLost), true)
}

func TestDrainMovesTheClock(t *testing.T) {
	st, clock := nvtest.Open(t, nil)
	start := clock.Now()
	q := must(queue.Open(st, "q", &queue.Options{MaxAttempts: 3, Rate: queue.Rate{Count: 1, Per: time.Minute}}))
	must(q.EnqueueAll(t.Context(), [][]byte{[]byte("good"), []byte("bad")}, queue.Delay(24*time.Hour)))
	var runs []string
	check(nvtest.Drain(t.Context(), st, q, func(_ context.Context, job *queue.Job) error {
		if runs = append(runs, string(job.Body)); string(job.Body) == "bad" {
			return errors.New("bad")
		}
		return nil
	}))
	want(t, "the runs", strings.Join(runs, " "), "good bad bad bad")
	want(t, "the dead", must(q.Stats()).Dead, 1)
	want(t, "the whole minutes that passed", clock.Now().Sub(start).Truncate(time.Minute), 24*time.Hour+3*time.Minute)
}

func TestAStoreInMemoryFillsAndIsChecked(t *testing.T) {
	st, _ := nvtest.Open(t, &nvtest.Options{MaxSize: 4 << 20})
	d := must(st.Deque("d"))
	var err error
	for err == nil {
		err = d.PushBack(make([]byte, 10_000))
	}
	want(t, "the store is full", errors.Is(err, nvstore.ErrFull), true)
	check(errors.Join(st.Sync(t.Context()), st.Check(t.Context())))
	must(st.Stats())
}

// BenchmarkOpen reports the process's CPU time, the kernel's included, which a busy machine changes little.
func BenchmarkOpen(b *testing.B) {
	cpu := func() int64 {
		var usage syscall.Rusage
		check(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
		return usage.Utime.Nano() + usage.Stime.Nano()
	}
	for _, withJob := range []bool{false, true} {
		b.Run(fmt.Sprint("queue and job=", withJob), func(b *testing.B) {
			began := cpu()
			for b.Loop() {
				p := &probe{TB: b}
				if st, _ := nvtest.Open(p, nil); withJob {
					must(must(queue.Open(st, "q", nil)).Enqueue(b.Context(), []byte("job")))
				}
				p.end()
			}
			b.ReportMetric(float64(cpu()-began)/float64(b.N)/1000, "cpu-µs/op")
		})
	}
}
