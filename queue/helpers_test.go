package queue

import (
	"context"
	"errors"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
)

// must stops the test binary with the place of an unexpected error.
func must[T any](value T, err error) T {
	ok(err)
	return value
}

func ok(err error) {
	if err != nil {
		panic(err)
	}
}

func wantErr(t testing.TB, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}

func errorOf[T any](_ T, err error) error { return err }

// fakeClock moves only when it is told to.
type fakeClock struct {
	wall, steady atomic.Int64
	boot         atomic.Uint64
}

func newClock() *fakeClock {
	c := new(fakeClock)
	c.wall.Store(time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC).UnixNano())
	c.steady.Store(int64(1000 * time.Hour))
	c.boot.Store(1)
	return c
}

func (c *fakeClock) Wall() jobs.Instant    { return jobs.Instant(c.wall.Load()) }
func (c *fakeClock) Steady() time.Duration { return time.Duration(c.steady.Load()) }
func (c *fakeClock) Boot() uint64          { return c.boot.Load() }
func (c *fakeClock) set(by time.Duration)  { c.wall.Add(int64(by)) }

func (c *fakeClock) pass(while time.Duration) {
	c.steady.Add(int64(while))
	c.set(while)
}

func (c *fakeClock) reboot(down time.Duration) {
	c.boot.Add(1)
	c.steady.Store(int64(time.Second))
	c.set(down)
}

// openStore opens a store that is checked, queues and all, when the test ends.
func openStore(t testing.TB, dir string, options *nvstore.Options) *nvstore.Store {
	st := must(nvstore.Open(dir, options))
	t.Cleanup(func() {
		if (*session.Store)(st).Closing().Err() == nil && !t.Failed() {
			verify(t, st)
		}
		ok(st.Close())
	})
	return st
}

func verify(t testing.TB, st *nvstore.Store) {
	t.Helper()
	if err := st.Check(context.Background()); err != nil {
		t.Error(err)
	}
	if err := (*session.Store)(st).Run(nil, func(x *op.Client) (err error) {
		for _, entry := range must(catalog.List(x)) {
			if entry.Kind == jobs.Kind {
				err = errors.Join(err, must(jobs.Open(x, entry, jobs.System{})).Verify(x))
			}
		}
		return err
	}); err != nil {
		t.Error(err)
	}
}

func storeDir(t testing.TB) string { return filepath.Join(t.TempDir(), "store") }

// fixture is a queue on a fake clock.
type fixture struct {
	*Queue
	t     *testing.T
	dir   string
	st    *nvstore.Store
	clock *fakeClock
}

func newFixture(t *testing.T, options *Options) *fixture {
	return attach(t, storeDir(t), newClock(), options)
}

// attach opens the store once more, which to the queue is another process.
func attach(t *testing.T, dir string, clock *fakeClock, options *Options) *fixture {
	f := &fixture{t: t, dir: dir, st: openStore(t, dir, nil), clock: clock}
	f.Queue = f.open("jobs", options)
	return f
}

func (f *fixture) open(name string, options *Options) *Queue {
	q := must(Open(f.st, name, options))
	q.jobs.Clock = f.clock
	return q
}

func (f *fixture) restart() {
	ok(f.st.Close())
	*f = *attach(f.t, f.dir, f.clock, nil)
}

func (f *fixture) put(body string, options ...Option) ID {
	return must(f.Enqueue(f.t.Context(), []byte(body), options...))
}

// take receives the next job, which must have a body.
func (f *fixture) take(body string) *Job {
	f.t.Helper()
	job, err := f.TryReceive()
	if err != nil || string(job.Body) != body {
		f.t.Fatalf("received %+v, %v; want %q", job, err, body)
	}
	return job
}

// expect acks the ready jobs, which must have these bodies, as Jobs lists them too.
func (f *fixture) expect(want ...string) {
	f.t.Helper()
	if listed := bodies(f.Queue, Ready); !slices.Equal(listed, want) {
		f.t.Fatalf("listed %q, want %q", listed, want)
	}
	for _, body := range want {
		ok(f.take(body).Ack())
	}
	wantErr(f.t, errorOf(f.TryReceive()), ErrEmpty)
}

// counts compares the numbers of jobs that are ready, delayed, running and dead.
func (f *fixture) counts(want ...int) {
	f.t.Helper()
	s := must(f.Stats())
	if got := []int{s.Ready, s.Delayed, s.Running, s.Dead}; !slices.Equal(got, want) || must(f.Len()) != s.Ready+s.Delayed+s.Running {
		f.t.Fatalf("ready, delayed, running and dead are %v and Len is %d; want %v", got, must(f.Len()), want)
	}
}

func list(q *Queue, state State) (all []Info) {
	for info, err := range q.Jobs(state) {
		all = append(all, must(info, err))
	}
	return all
}

func bodies(q *Queue, state State) (all []string) {
	for _, info := range list(q, state) {
		all = append(all, string(info.Body))
	}
	return all
}

// elements counts what a queue's parts hold, apart from the counters and signposts.
func elements(q *Queue) int { return countElements(q, false) }

func signposts(q *Queue) int { return countElements(q, true) }

func countElements(q *Queue, local bool) (count int) {
	ok(q.run(func(x *op.Client) error {
		return x.Do(func() error {
			for i := 1; i < len(q.jobs.Entry.Structures); i++ {
				part := &q.jobs.Entry.Structures[i]
				part.Kind.Scan(x, part, func(e *op.Element) bool {
					if (jobs.Legend{}).Local(i, e.Key) == local {
						count++
					}
					return true
				})
			}
			return nil
		})
	}))
	return count
}

// state requires a job to be in a state, and returns it.
func (f *fixture) state(id ID, want State) Info {
	f.t.Helper()
	info, err := f.Get(id)
	if err != nil || info.State != want || info.ID != id {
		f.t.Fatalf("got %+v, %v; want a job that is %v", info, err, want)
	}
	return info
}

// drain acks every ready job, and returns their bodies.
func (f *fixture) drain() (all []string) {
	for {
		job, err := f.TryReceive()
		if errors.Is(err, ErrEmpty) {
			return all
		}
		ok(must(job, err).Ack())
		all = append(all, string(job.Body))
	}
}

func (f *fixture) drains(want ...string) {
	f.t.Helper()
	if got := f.drain(); !slices.Equal(got, want) {
		f.t.Fatalf("received %q, want %q", got, want)
	}
}

// leavesOnly requires the queue to hold so many elements.
func (f *fixture) leavesOnly(want int) {
	f.t.Helper()
	if must(f.Stats()); elements(f.Queue) != want || signposts(f.Queue) != 0 {
		f.t.Errorf("%d elements and %d signposts are left, want %d and none", elements(f.Queue), signposts(f.Queue), want)
	}
}
