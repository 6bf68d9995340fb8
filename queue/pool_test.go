package queue

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"log/slog"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
)

// untilDrained returns a context that ends when a queue has no unfinished job.
func untilDrained(t testing.TB, q *Queue) context.Context {
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		_ = q.WaitDrained(ctx)
		cancel()
	}()
	return ctx
}

func TestWorkRunsEachJobOnce(t *testing.T) {
	t.Parallel()
	f := shared(t, Options{})
	second := must(Open(f.st, "second", &Options{Capacity: 8}))
	const count = 5000
	for i := range count {
		f.put(strconv.Itoa(i), Priority(i%3-1))
	}
	var runs [count]atomic.Int32
	ctx, stop := context.WithCancel(t.Context())
	finished := make(chan error)
	go func() {
		finished <- second.Work(ctx, 3, func(_ context.Context, job *Job) error {
			runs[must(strconv.Atoi(string(job.Body)))].Add(1)
			return nil
		})
	}()
	ok(f.Work(untilDrained(t, f.Queue), 8, func(ctx context.Context, job *Job) error {
		return job.Forward(ctx, second.Draft(job.Body))
	}))
	ok(second.WaitDrained(ctx))
	stop()
	ok(<-finished)
	for i := range runs {
		if runs[i].Load() != 1 {
			t.Fatalf("job %d ran %d times", i, runs[i].Load())
		}
	}
}

func TestWorkTurnsPanicsIntoFailures(t *testing.T) {
	t.Parallel()
	f := shared(t, Options{MaxAttempts: 1})
	for _, body := range []string{"panic", "exit", "fail", "fine"} {
		f.put(body)
	}
	ok(f.Work(untilDrained(t, f.Queue), 1, func(_ context.Context, job *Job) error {
		switch string(job.Body) {
		case "panic":
			panic("boom")
		case "exit":
			runtime.Goexit()
		case "fail":
			return errors.New("refused")
		}
		return nil
	}))
	dead := list(f.Queue, Dead)
	if !slices.EqualFunc(dead, []string{"panic: boom", "the handler ended", "refused"}, func(job Info, want string) bool {
		return strings.HasPrefix(job.LastError, want)
	}) {
		t.Errorf("the dead are %+v", dead)
	}
}

func TestSlowWorkerKeepsItsJobAndStalledOneLosesIt(t *testing.T) {
	t.Parallel()
	const lease = 8 * time.Millisecond
	f := newFixture(t, &Options{Lease: lease, MaxAttempts: 1})
	f.put("job")
	client := must(f.st.Client("worker"))
	var cause error
	ok(f.As(client).Work(untilDrained(t, f.Queue), 1, func(ctx context.Context, _ *Job) error {
		ok(client.Bookmark([]byte("for the ack")))
		for range 10 {
			f.clock.pass(lease - 1)
			for list(f.Queue, Running)[0].Due.Sub(f.clock.Wall().Time()) < lease {
				time.Sleep(time.Millisecond)
			}
		}
		f.clock.pass(lease)
		<-ctx.Done()
		cause = context.Cause(ctx)
		f.counts(0, 0, 0, 1)
		return nil
	}))
	if last := client.Last(); !errors.Is(cause, ErrLeaseLost) || last.Operation != "receive" || len(last.Bookmark) != 0 {
		t.Errorf("the handler's context ended with %v, and the outcome is %+v", cause, last)
	}
}

func TestWorkStopsGracefully(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{Lease: 50 * time.Millisecond})
	for _, body := range []string{"finishes", "overstays", "waits"} {
		f.put(body)
	}
	ctx, stop := context.WithCancel(t.Context())
	ok(f.Work(ctx, 2, func(handling context.Context, job *Job) error {
		if string(job.Body) == "finishes" {
			<-ctx.Done()
			return nil
		}
		stopped := time.Now()
		stop()
		if <-handling.Done(); time.Since(stopped) < 50*time.Millisecond {
			t.Errorf("a handler had only %v to finish", time.Since(stopped))
		}
		return handling.Err()
	}))
	if next := must(f.Peek()); next.Attempts != 0 {
		t.Errorf("the job that was cut short has used %d attempts", next.Attempts)
	}
	f.expect("overstays", "waits")
}

func TestWorkEndsWithItsQueue(t *testing.T) {
	t.Parallel()
	f := shared(t, Options{})
	wantErr(t, f.Work(t.Context(), 0, nil), nvstore.ErrLimit)
	time.AfterFunc(10*time.Millisecond, func() { ok(f.st.Drop("jobs")) })
	wantErr(t, f.Work(t.Context(), 3, nil), nvstore.ErrDropped)
	q := must(Open(f.st, "jobs", nil))
	must(q.Enqueue(t.Context(), nil))
	wantErr(t, q.Work(t.Context(), 3, func(ctx context.Context, _ *Job) error {
		ok(f.st.Close())
		<-ctx.Done()
		return nil
	}), nvstore.ErrClosed)
}

type decimal struct{}

func (decimal) Encode(n int) ([]byte, error)    { return []byte("#" + strconv.Itoa(n)), nil }
func (decimal) Decode(body []byte) (int, error) { return strconv.Atoi(string(body[1:])) }

func TestTyped(t *testing.T) {
	t.Parallel()
	f := shared(t, Options{})
	numbers, out := NewTyped[int](f.Queue, decimal{}), must(Open(f.st, "out", nil))
	f.put("junk")
	f.put("more junk")
	must(numbers.Enqueue(t.Context(), 7))
	_, _, err := numbers.Receive(t.Context())
	wantErr(t, err, ErrUndecodable)
	squares := NewTyped[map[string]int](out, nil)
	ok(numbers.Work(untilDrained(t, f.Queue), 1, func(ctx context.Context, n int, job *Job) error {
		return job.Forward(ctx, squares.Draft(map[string]int{"square": n * n}))
	}))
	f.counts(0, 0, 0, 2)
	if value, job, err := squares.Receive(t.Context()); err != nil || value["square"] != 49 || string(job.Body) != `{"square":49}` {
		t.Errorf("received %v, %+v, %v", value, job, err)
	}
	unencodable := NewTyped[chan int](out, nil)
	if errorOf(unencodable.Enqueue(t.Context(), nil)) == nil || errorOf(EnqueueAll(t.Context(), unencodable.Draft(nil))) == nil {
		t.Error("a channel was enqueued")
	}
}

func TestWorkSurvivesAnErrorThatPanics(t *testing.T) {
	t.Parallel()
	f := shared(t, Options{MaxAttempts: 1})
	f.put("job")
	ok(f.Work(untilDrained(t, f.Queue), 1, func(context.Context, *Job) error { return (*strconv.NumError)(nil) }))
	f.counts(0, 0, 0, 1)
}

func TestAbortEndsTheHandlerInAnotherProcess(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{Retention: time.Hour})
	worker := attach(t, f.dir, f.clock, nil)
	ctx, stop := context.WithCancel(t.Context())
	started, finished := make(chan struct{}), make(chan error)
	go func() {
		finished <- worker.Work(ctx, 2, func(ctx context.Context, job *Job) error {
			started <- struct{}{}
			if <-ctx.Done(); !errors.Is(context.Cause(ctx), ErrCancelled) || !errors.Is(job.Extend(0), ErrCancelled) {
				t.Errorf("the context ended with %v", context.Cause(ctx))
			}
			if string(job.Body) == "finishes" {
				return nil
			}
			return ctx.Err()
		})
	}()
	// A lost wake-up costs five seconds, so this many would time the test out.
	for i := range 400 {
		body, want := "gives up", ErrCancelled
		if i%2 == 0 {
			body, want = "finishes", nil
		}
		id := f.put(body)
		<-started
		wantErr(t, f.Cancel(ctx, id), ErrRunning)
		ok(f.Abort(ctx, id))
		wantErr(t, errorOf(f.Wait(ctx, id)), want)
	}
	stop()
	ok(<-finished)
}

func TestPoolOrdersItsQueues(t *testing.T) {
	t.Parallel()
	for _, strict := range []bool{true, false} {
		f := shared(t, Options{})
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		var order []string
		pool := Pool{Workers: 1, Strict: strict}
		for name, weight := range map[string]int{"light": 1, "heavy": 3, "empty": 50} {
			q := must(Open(f.st, name, nil))
			if name != "empty" {
				must(q.EnqueueAll(ctx, make([][]byte, 2000)))
			}
			pool.Add(q, weight, func(_ context.Context, job *Job) error {
				if order = append(order, job.Queue().Name()); len(order) == 4000 {
					stop()
				}
				return nil
			})
		}
		ok(pool.Run(ctx))
		heavy := strings.Count(strings.Join(order[:2000], " "), "heavy")
		// By weight 1,500 are expected, with a deviation of 19.
		if strict && heavy != 2000 || !strict && (heavy < 1350 || heavy > 1650) {
			t.Errorf("strict is %v, and %d of the first 2,000 jobs were the heavy queue's", strict, heavy)
		}
	}
}

func TestPoolOptions(t *testing.T) {
	t.Parallel()
	var log bytes.Buffer
	st := openStore(t, storeDir(t), &nvstore.Options{Logger: slog.New(slog.NewTextHandler(&log, nil))})
	q := must(Open(st, "jobs", &Options{MaxAttempts: 2, Backoff: 1}))
	slow := must(q.Enqueue(t.Context(), nil))
	own := must(q.Enqueue(t.Context(), nil, Timeout(time.Millisecond), MaxAttempts(1)))
	var calls []string
	wrap := func(name string) func(Handler) Handler {
		return func(next Handler) Handler {
			return func(ctx context.Context, job *Job) error { calls = append(calls, name); return next(ctx, job) }
		}
	}
	pool := Pool{Workers: 1, Timeout: 5 * time.Millisecond, Middleware: []func(Handler) Handler{wrap("outer"), wrap("inner")}}
	failures := map[ID][]bool{}
	pool.OnFailure = func(job *Job, err error, dead bool) {
		wantErr(t, err, context.DeadlineExceeded)
		failures[job.ID] = append(failures[job.ID], dead)
	}
	pool.Add(q, 1, func(ctx context.Context, job *Job) error {
		if deadline, _ := ctx.Deadline(); time.Until(deadline) > cmp.Or(job.Timeout, pool.Timeout) {
			t.Errorf("job %v has until %v", job.ID, deadline)
		}
		<-ctx.Done()
		return ctx.Err()
	})
	ok(pool.Run(untilDrained(t, q)))
	if !slices.Equal(failures[slow], []bool{false, true}) || !slices.Equal(failures[own], []bool{true}) || !slices.Equal(calls[:2], []string{"outer", "inner"}) {
		t.Errorf("the failures are %v, and the calls %v", failures, calls)
	}
	if strings.Count(log.String(), slow.String()) != 2 || strings.Count(log.String(), "a job is dead") != 2 {
		t.Errorf("the log is %s", &log)
	}

	// A grace that is shorter than the lease.
	id := must(q.Enqueue(t.Context(), nil))
	ok(q.Configure(Options{Lease: time.Hour}))
	ctx, stop := context.WithCancel(t.Context())
	pool = Pool{Workers: 1, Grace: time.Millisecond}
	pool.Add(q, 1, func(ctx context.Context, _ *Job) error { stop(); <-ctx.Done(); return ctx.Err() })
	if ok(pool.Run(ctx)); must(q.Get(id)).Attempts != 0 {
		t.Errorf("the job is %+v", must(q.Get(id)))
	}
	wantErr(t, (&Pool{Workers: 1}).Run(t.Context()), nvstore.ErrLimit)
}

func TestKindsShareAQueue(t *testing.T) {
	t.Parallel()
	f := shared(t, Options{MaxAttempts: 2, Backoff: 1})
	numbers, words := NewKind[int](f.Queue, "number", nil), NewKind[string](f.Queue, "word", nil)
	must(numbers.Enqueue(t.Context(), 7))
	must(words.Enqueue(t.Context(), "seven"))
	must(NewKind[struct{}](f.Queue, "newer", nil).Enqueue(t.Context(), struct{}{}))
	f.put("{}")
	var got []string
	ok(f.Work(untilDrained(t, f.Queue), 1, ByKind(
		numbers.Route(func(_ context.Context, n int, _ *Job) error { got = append(got, strconv.Itoa(n)); return nil }),
		words.Route(func(_ context.Context, word string, _ *Job) error { got = append(got, word); return nil }),
	)))
	if dead := list(f.Queue, Dead); !slices.Equal(got, []string{"7", "seven"}) || len(dead) != 2 || dead[0].Attempts != 2 || !strings.Contains(dead[0].LastError, `unknown kind: "newer"`) {
		t.Errorf("handled %q, and the dead are %+v", got, dead)
	}
	must(f.RetryDead(t.Context()))
	_, _, err := NewTyped[struct{}](f.Queue, nil).Receive(t.Context())
	wantErr(t, err, ErrUnknownKind)
}
