package queue

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/op"
)

func (f *fixture) rebuildWhole() *fixture {
	return f.rebuild(func(int, *op.Element) bool { return true })
}

// fillEveryState leaves jobs in every list, and returns the state of each.
func (f *fixture) fillEveryState() map[ID]State {
	want := map[ID]State{}
	for _, end := range []struct {
		state State
		end   func(*Job) error
	}{
		{Dead, func(j *Job) error { return j.DeadLetter(nil) }}, {Completed, (*Job).Ack},
		{Delayed, func(j *Job) error { return j.Nack(nil) }}, {Running, func(*Job) error { return nil }},
	} {
		want[f.put("out")] = end.state
		ok(end.end(f.take("out")))
	}
	for _, options := range [][]Option{{}, {Priority(3)}, {Priority(-5000)}, {Group("g")}, {Group("g")}, {Group("h"), Priority(1)}} {
		want[f.put("ready", options...)] = Ready
	}
	late := f.put("late", At(f.clock.Wall().Time().Add(time.Hour)))
	cancelled := f.put("cancelled")
	ok(f.Cancel(f.t.Context(), cancelled))
	want[late], want[cancelled], want[f.put("blocked", After(late))] = Delayed, Cancelled, Blocked
	return want
}

func TestGetInEveryState(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{Retention: time.Hour})
	want := f.fillEveryState()
	counts := map[State]int{}
	for id, state := range want {
		f.state(id, state)
		counts[state]++
		id[0]++
		wantErr(t, errorOf(f.Get(id)), ErrNotFound)
	}
	for state, count := range counts {
		if listed := list(f.Queue, state); len(listed) != count || want[listed[0].ID] != state || listed[0].State != state {
			t.Errorf("%v lists %+v, want %d jobs", state, listed, count)
		}
	}
	// With no index, as after a repair, jobs are still found.
	for name, keep := range map[string]func(int, *op.Element) bool{
		"all":      func(int, *op.Element) bool { return true },
		"no notes": func(part int, _ *op.Element) bool { return part != 7 },
	} {
		copied := f.rebuild(keep)
		for id, state := range want {
			if state == Running {
				state = Ready
			}
			copied.state(id, state)
		}
		if got := len(copied.drain()); got != counts[Ready]+1 {
			t.Errorf("with %s, %d jobs ran", name, got)
		}
		verify(t, f.st)
		ok(f.st.Drop("copy"))
	}
}

func TestPurgeEveryState(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{Retention: time.Hour})
	want := f.fillEveryState()
	for _, state := range []State{Blocked, Ready, Delayed, Dead, Completed, Cancelled, Running} {
		count := 0
		for _, s := range want {
			if s == state {
				count++
			}
		}
		if got := must(f.Purge(t.Context(), state)); got != count {
			t.Errorf("purged %d jobs that were %v, want %d", got, state, count)
		}
	}
	f.clock.pass(time.Minute) // the aborted job's lease ends
	if stats := must(f.Stats()); stats.Cancelled != 1 || must(f.Len()) != 0 {
		t.Errorf("the stats are %+v", stats)
	}
	wantErr(t, errorOf(f.Purge(t.Context(), 99)), nvstore.ErrUnsupported)
}

func TestGetNeverMissesAJobThatIsChangingState(t *testing.T) {
	t.Parallel()
	f := shared(t, Options{MaxAttempts: Unlimited, Backoff: 1, GroupLimit: 2})
	ids := []ID{f.put("a"), f.put("b", Priority(50)), f.put("c", Group("g")), f.put("d", Group("g")), f.put("e", Group("g"))}
	ctx, stop := context.WithCancel(t.Context())
	var movers sync.WaitGroup
	movers.Go(func() {
		ok(f.Work(ctx, 3, func(ctx context.Context, job *Job) error {
			switch rand.N(3) {
			case 0:
				return job.Release()
			case 1:
				ok(job.DeadLetter(nil))
				return f.Retry(context.WithoutCancel(ctx), job.ID)
			}
			return job.Nack(nil)
		}))
	})
	for i := 0; i < 20_000 || must(f.Stats()).Delivered < 5000; i++ {
		must(f.Get(ids[i%len(ids)]))
	}
	stop()
	movers.Wait()
}

func TestLookUpAndCancelDeepInABacklog(t *testing.T) {
	t.Parallel()
	f := newFixture(t, nil)
	var ids []ID
	for i := range 2000 {
		ids = append(ids, f.put(strconv.Itoa(i)))
	}
	ids = append(ids, must(f.EnqueueAll(t.Context(), make([][]byte, 2000)))...)
	posts := signposts(f.Queue)
	if posts < 4000/64/2 {
		t.Fatalf("4,000 jobs have %d signposts", posts)
	}
	// A copy has none, as a queue of format 1 has, until a search passes.
	copied := f.rebuildWhole()
	none := signposts(copied.Queue)
	if copied.state(ids[3999], Ready); none != 0 || signposts(copied.Queue) < posts {
		t.Errorf("a copy has %d signposts, then %d; want 0, then %d", none, signposts(copied.Queue), posts)
	}
	left := map[ID]bool{}
	for i, id := range ids {
		if left[id] = true; i%3 == 1 {
			ok(f.Cancel(t.Context(), id))
			delete(left, id)
		}
	}
	for _, id := range ids {
		if _, err := f.Get(id); (err == nil) != left[id] {
			t.Fatalf("job %v: %v", id, err)
		}
	}
	if stats := must(f.Stats()); stats.Ready != len(left) || len(list(f.Queue, Ready)) != len(left) {
		t.Errorf("the stats are %+v, want %d ready", stats, len(left))
	}
	verify(t, f.st)
	for len(left) > 0 {
		batch := must(f.ReceiveBatch(t.Context(), 1+rand.N(150)))
		for _, job := range batch {
			for !left[ids[0]] {
				ids = ids[1:]
			}
			if delete(left, job.ID); job.ID != ids[0] {
				t.Fatalf("received %v, want %v", job.ID, ids[0])
			}
		}
		ok(f.AckAll(batch))
	}
	f.leavesOnly(0)
}

func TestOptionsTravelWithTheJob(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{Retention: time.Hour})
	headers := map[string]string{"a": "", "\x00\xff": strings.Repeat("\n\xfe", 5000)}
	expires := f.clock.Wall().Time().Add(time.Hour)
	options := []Option{Group("g"), MaxAttempts(7), Timeout(time.Minute), ExpireAt(expires), UniqueKey("k"), Header("a", "lost")}
	for name, value := range headers {
		options = append(options, Header(name, value))
	}
	id := f.put("body", options...)
	check := func(i Info) {
		t.Helper()
		if string(i.Body) != "body" || !maps.Equal(i.Headers, headers) || i.Group != "g" || i.MaxAttempts != 7 || i.Timeout != time.Minute || !i.Expires.Equal(expires) || i.Key != "k" {
			t.Fatalf("the job is %+v", i)
		}
	}
	for attempt := 1; attempt <= 7; attempt++ {
		check(must(f.Peek()))
		check(must(f.GetByKey("k")))
		job := f.take("body")
		if check(job.Info); !job.Started.Equal(f.clock.Wall().Time()) {
			t.Errorf("it started at %v", job.Started)
		}
		ok(job.Nack(RetryAfter(time.Second, errors.New(strings.Repeat(strconv.Itoa(attempt), 300)))))
		f.clock.pass(time.Second)
	}
	dead := f.state(id, Dead)
	check(dead)
	if first, last := dead.Failures[0], dead.Failures[4]; len(dead.Failures) != 5 || first.Attempt != 3 || first.Error != strings.Repeat("3", 256) ||
		last.Error != dead.LastError || len(last.Error) != 300 || last.At.Sub(first.At) != 4*time.Second {
		t.Errorf("the failures are %+v", dead.Failures)
	}
	for _, tooMuch := range []Option{
		Header("", "v"), Header(strings.Repeat("n", 1025), ""), Header("n", strings.Repeat("v", 4<<20)), Group(strings.Repeat("g", 256)),
		MaxAttempts(-2), Timeout(-1), ExpireAfter(-1),
	} {
		wantErr(t, errorOf(f.Enqueue(t.Context(), nil, tooMuch)), nvstore.ErrLimit)
	}
}

func TestRetention(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{Retention: time.Hour, MaxRetained: 3})
	late := f.put("late", Delay(time.Minute))
	var ids []ID
	for i := range 4 {
		ids = append(ids, f.put("job"))
		f.clock.pass(time.Second)
		ok(f.take("job").Complete(t.Context(), []byte(strings.Repeat("r", i*1000))))
	}
	wantErr(t, errorOf(f.Get(ids[0])), ErrNotFound)
	ok(f.Cancel(t.Context(), late)) // the first enqueued, and the last to finish
	wantErr(t, errorOf(f.Get(ids[1])), ErrNotFound)
	f.restart()
	if kept := f.state(ids[3], Completed); len(kept.Result) != 3000 || !kept.Due.Equal(f.clock.Wall().Time()) || kept.Started.IsZero() || string(kept.Body) != "job" {
		t.Errorf("the kept job is %+v", kept)
	}
	wantErr(t, f.Cancel(t.Context(), ids[3]), ErrNotFound)
	wantErr(t, errorOf(f.Wait(t.Context(), late)), ErrCancelled)
	f.clock.pass(time.Hour - 1)
	if stats := must(f.Stats()); stats.Completed != 1 || stats.Cancelled != 1 || stats.Acked != 4 || stats.Removed != 1 {
		t.Errorf("the stats are %+v", stats)
	}
	f.clock.pass(1)
	f.leavesOnly(0)
}

func TestResultIsKeptBrieflyWithNoRetention(t *testing.T) {
	t.Parallel()
	f := newFixture(t, nil)
	with, without := f.put("a"), f.put("b")
	ok(f.take("a").Complete(t.Context(), []byte("result")))
	ok(f.take("b").Complete(t.Context(), nil))
	wantErr(t, errorOf(f.Wait(t.Context(), without)), ErrNotFound)
	if result := must(f.Wait(t.Context(), with)); string(result) != "result" {
		t.Errorf("the result is %q", result)
	}
	f.clock.pass(time.Minute)
	f.leavesOnly(0)
}

func TestWaitWakesInAnotherProcess(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{Retention: time.Hour})
	worker := attach(t, f.dir, f.clock, nil)
	ctx, stop := context.WithCancel(t.Context())
	finished := make(chan error)
	go func() {
		finished <- worker.Work(ctx, 1, func(ctx context.Context, job *Job) error {
			if len(job.Body) == 0 {
				return NoRetry(errors.New("hopeless"))
			}
			return job.Complete(ctx, job.Body)
		})
	}()
	// A lost wake-up costs half a second, so this many would time the test out.
	for i := range 2000 {
		if result := must(f.Wait(t.Context(), f.put(strconv.Itoa(i)))); string(result) != strconv.Itoa(i) {
			t.Fatalf("job %d has the result %q", i, result)
		}
	}
	if _, err := f.Wait(t.Context(), f.put("")); !errors.Is(err, ErrDead) || !strings.Contains(err.Error(), "hopeless") {
		t.Errorf("a dead job gave %v", err)
	}
	stop()
	ok(<-finished)
}

func TestSnoozeAndProgress(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{MaxAttempts: 1})
	id := f.put("job")
	for range 3 {
		job := f.take("job")
		if job.ID != id || job.Attempts != 1 || job.Progress != (Progress{}) {
			t.Fatalf("the job is %+v", job.Info)
		}
		progress := Progress{3, 10, "resizing"}
		if ok(job.SetProgress(progress)); f.state(id, Running).Progress != progress {
			t.Errorf("the progress is %+v", f.state(id, Running).Progress)
		}
		wantErr(t, job.SetProgress(Progress{Note: strings.Repeat("n", 257)}), nvstore.ErrLimit)
		ok(job.Snooze(time.Minute))
		f.clock.pass(time.Minute - 1)
		f.state(id, Delayed)
		f.clock.pass(1)
	}
}

func TestExpiry(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{Retention: time.Hour})
	soon := ExpireAfter(time.Second)
	f.put("running", soon)
	f.put("fails", soon)
	running, fails := f.take("running"), f.take("fails")
	ids := []ID{f.put("x", soon), f.put("x", soon, Delay(time.Hour)), f.put("x", soon, Group("g")), f.put("x", soon, Group("g")), fails.ID}
	f.put("stays", Group("g"), ExpireAfter(time.Minute))
	f.clock.pass(time.Second)
	if stats := must(f.Stats()); stats.Expired != 4 {
		t.Errorf("the stats are %+v", stats)
	}
	ok(running.Ack())
	ok(fails.Release())
	f.drains("stays")
	for _, id := range ids {
		if info := f.state(id, Cancelled); !strings.Contains(info.LastError, "expired") {
			t.Errorf("the job is %+v", info)
		}
	}
	ok(f.Configure(Options{MaxAge: time.Minute}))
	f.put("old")
	f.put("old", Delay(time.Hour))
	f.clock.pass(time.Second)
	f.put("young", Priority(-20))
	f.clock.pass(time.Minute - time.Second)
	f.counts(1, 0, 0, 0)
	f.clock.pass(2 * time.Hour)
	must(f.Stats())
	f.clock.pass(time.Hour)
	f.leavesOnly(1) // the settings
}

func TestWaitingCountsFromWhenAJobFellDue(t *testing.T) {
	t.Parallel()
	f := newFixture(t, nil)
	f.put("late", Delay(24*time.Hour))
	f.clock.pass(24*time.Hour + time.Second)
	if stats := must(f.Stats()); stats.Waiting != time.Second || stats.Oldest != 24*time.Hour+time.Second {
		t.Errorf("the stats are %+v", stats)
	}
	job := f.take("late")
	f.put("next", Delay(1))
	f.clock.pass(11)
	ok(job.Release()) // it goes first, and has waited less
	if stats := must(f.Stats()); stats.Waiting != 10 || !slices.Equal(bodies(f.Queue, Ready), []string{"late", "next"}) {
		t.Errorf("the stats are %+v", stats)
	}
}
