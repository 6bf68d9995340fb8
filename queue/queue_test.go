package queue

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/nvstore/nvstore"
)

func TestOrderIsByPriorityThenEnqueue(t *testing.T) {
	t.Parallel()
	f := newFixture(t, nil)
	f.put("lowest", Priority(math.MinInt32))
	f.put("a")
	f.put("high 1", Priority(5))
	f.put("b", Delay(time.Second))
	f.put("low", Priority(-1))
	f.put("c", Key("k"))
	f.put("high 2", Priority(5))
	f.put("highest", Priority(math.MaxInt32))
	f.put("d", At(time.Unix(1, 0)))
	f.counts(8, 1, 0, 0)
	f.clock.pass(time.Second)
	if next := must(f.Peek()); string(next.Body) != "highest" || next.Priority != math.MaxInt32 {
		t.Errorf("peeked at %+v", next)
	}
	f.expect("highest", "high 1", "high 2", "a", "b", "c", "d", "low", "lowest")
	wantErr(t, errorOf(f.Peek()), ErrEmpty)
}

func TestBodiesOfEverySizeSurviveEveryTransition(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{MaxAttempts: 2})
	for _, size := range []int{0, 1, 1024, 1025, 70_000, 1 << 20} {
		body := strings.Repeat("\x00\xffnv", size)[:size]
		id := f.put(body, Delay(time.Second))
		f.clock.pass(time.Second)
		job := f.take(body)
		ok(job.Extend(0))
		ok(job.Release())
		ok(f.take(body).Nack(nil))
		f.clock.pass(time.Second)
		ok(f.take(body).Nack(nil))
		ok(f.Retry(t.Context(), id))
		f.expect(body)
	}
}

func TestFailuresBackOffAndThenDie(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{MaxAttempts: 6, Backoff: time.Minute, MaxBackoff: 5 * time.Minute})
	id := f.put("job")
	for attempt, most := range []time.Duration{1, 2, 4, 5, 5} {
		job := f.take("job")
		if job.ID != id || job.Attempts != attempt+1 || attempt > 0 && job.LastError != strconv.Itoa(attempt-1) {
			t.Fatalf("attempt %d is %+v", attempt+1, job.Info)
		}
		ok(job.Nack(errors.New(strconv.Itoa(attempt))))
		f.clock.pass(most*time.Minute/2 - 1)
		f.counts(0, 1, 0, 0)
		f.clock.pass(most*time.Minute/2 + 1)
	}
	ok(f.take("job").Nack(errors.New("x" + strings.Repeat("é", 1000))))
	f.counts(0, 0, 0, 1)
	if dead := list(f.Queue, Dead)[0]; dead.ID != id || dead.Attempts != 6 || len(dead.LastError) != 1023 || !utf8.ValidString(dead.LastError) {
		t.Errorf("the dead job is %+v", dead)
	}
}

func TestBackoffHasJitter(t *testing.T) {
	t.Parallel()
	f := newFixture(t, nil)
	for range 50 {
		f.put("job")
		ok(f.take("job").Nack(nil))
	}
	times := map[time.Time]bool{}
	for _, job := range list(f.Queue, Delayed) {
		times[job.Due] = true
	}
	if len(times) < 45 {
		t.Errorf("50 jobs that failed together are due at %d times", len(times))
	}
}

func TestDeadLetters(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{Capacity: 3})
	var ids []ID
	for _, body := range []string{"a", "b", "c", "d", "e", "f"} {
		ids = append(ids, f.put(body))
		ok(f.take(body).DeadLetter(errors.New("bad " + body)))
	}
	ok(f.Cancel(t.Context(), ids[0]))
	ok(f.Retry(t.Context(), ids[2]))
	if count, err := f.RetryDead(t.Context()); count != 2 || !errors.Is(err, ErrFull) {
		t.Fatalf("retried %d, %v; want 2 and a full queue", count, err)
	}
	if job := f.take("b"); job.Attempts != 1 || job.LastError != "bad b" || job.ID != ids[1] {
		t.Errorf("the retried job is %+v", job.Info)
	}
	if count := must(f.PurgeDead(t.Context())); count != 2 {
		t.Errorf("purged %d, want 2", count)
	}
	want := Stats{Ready: 2, Running: 1, Enqueued: 6, Delivered: 7, Removed: 3}
	if got := must(f.Stats()); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestLostLeaseCanDoNothing(t *testing.T) {
	t.Parallel()
	ways := map[string]func(*fixture, *Job){
		"expired": func(f *fixture, _ *Job) { f.clock.pass(30 * time.Second) },
		"replaced": func(f *fixture, _ *Job) {
			f.clock.pass(30 * time.Second)
			f.take("job")
			f.clock.pass(-30 * time.Second) // so that only the store can tell
		},
		"released": func(f *fixture, job *Job) {
			ok(job.Release())
			f.take("job")
			job.ended = false
		},
	}
	for name, lose := range ways {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, nil)
			out := f.open("out", nil)
			f.put("job")
			job := f.take("job")
			lose(f, job)
			for _, err := range []error{
				job.Ack(), job.Nack(nil), job.DeadLetter(nil), job.Release(), job.Extend(0),
				job.Forward(t.Context(), out.Draft(nil)), job.Forward(t.Context(), out.Draft(nil), out.Draft(nil)),
			} {
				wantErr(t, err, ErrLeaseLost)
			}
			if must(f.Len()) != 1 || must(out.Len()) != 0 {
				t.Errorf("the queues hold %d and %d jobs, want 1 and 0", must(f.Len()), must(out.Len()))
			}
		})
	}
	wantErr(t, new(Job).Ack(), ErrLeaseLost)
}

func TestExtendAndRelease(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{MaxAttempts: 1})
	f.put("a")
	f.put("b")
	job := f.take("a")
	for range 5 {
		f.clock.pass(29 * time.Second)
		ok(job.Extend(0))
	}
	ok(job.Extend(time.Hour))
	f.clock.pass(59 * time.Minute)
	f.counts(1, 0, 1, 0)
	if left := list(f.Queue, Running)[0].Due.Sub(f.clock.Wall().Time()); left != time.Minute {
		t.Errorf("the lease has %v left, want a minute", left)
	}
	ok(job.Release())
	if job = f.take("a"); job.Attempts != 1 {
		t.Errorf("after a release the attempt is %d, want 1", job.Attempts)
	}
	f.clock.pass(time.Minute)
	if dead := list(f.Queue, Dead); len(dead) != 1 || dead[0].LastError != "the lease expired" {
		t.Errorf("the dead are %+v", dead)
	}
}

func TestCancel(t *testing.T) {
	t.Parallel()
	f := newFixture(t, nil)
	running := f.put("running")
	job := f.take("running")
	var ids []ID
	for i := range 10 {
		ids = append(ids, f.put(strconv.Itoa(i)))
	}
	cancelled := []ID{
		ids[3], ids[9], ids[0], ids[7], f.put("x", Delay(time.Hour)), f.put("x", At(time.Unix(1<<40, 0))),
		f.put("x", Priority(3)), f.put("x", Priority(-3)),
	}
	f.put("first", Priority(9))
	impostor := ids[5]
	impostor[0]++
	for _, id := range cancelled {
		ok(f.Cancel(t.Context(), id))
	}
	for _, id := range append(cancelled, impostor, ID{}) {
		wantErr(t, f.Cancel(t.Context(), id), ErrNotFound)
	}
	wantErr(t, f.Cancel(t.Context(), running), ErrRunning)
	wantErr(t, f.Retry(t.Context(), running), ErrRunning)
	ok(job.Ack())
	ok(f.Retry(t.Context(), f.put("hurried", Delay(time.Hour))))
	f.expect("first", "1", "2", "4", "5", "6", "8", "hurried")
	if count := elements(f.Queue); count != 0 {
		t.Errorf("%d elements are left", count)
	}
}

func TestPause(t *testing.T) {
	t.Parallel()
	f := newFixture(t, nil)
	f.put("a")
	job := f.take("a")
	ok(f.Pause())
	f.put("b")
	ok(job.Ack())
	f.restart()
	f.clock.pass(time.Minute)
	wantErr(t, errorOf(f.TryReceive()), ErrEmpty)
	if stats := must(f.Stats()); !stats.Paused || stats.Oldest != time.Minute || string(must(f.Peek()).Body) != "b" {
		t.Errorf("the stats are %+v", stats)
	}
	time.AfterFunc(10*time.Millisecond, func() { ok(f.Resume()) })
	ok(must(f.Receive(t.Context())).Ack())
}

func TestSettings(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{Capacity: 7, Lease: time.Minute})
	want := Options{Capacity: 7, MaxAttempts: 10, Lease: time.Minute, Backoff: time.Second, MaxBackoff: time.Hour, KeyWindow: time.Hour}
	for _, options := range []*Options{nil, {Capacity: 7}, &want} {
		if got := must(Open(f.st, "jobs", options)).Options(); got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
	_, err := Open(f.st, "jobs", &Options{Lease: time.Second})
	if wantErr(t, err, ErrSettings); !strings.Contains(err.Error(), "lease is 1m0s, not 1s") {
		t.Errorf("the error is %q", err)
	}
	for _, options := range []Options{{Capacity: -2}, {Lease: -1}, {Lease: math.MaxInt64}, {Backoff: 2, MaxBackoff: 1}} {
		wantErr(t, errorOf(Open(f.st, "new", &options)), ErrSettings)
	}
	must(f.st.Deque("new"))
	wantErr(t, errorOf(Open(f.st, "new", nil)), nvstore.ErrKind)
	wantErr(t, errorOf(f.st.Deque("jobs")), nvstore.ErrKind)
}

func TestDropAndCloseEndWaits(t *testing.T) {
	t.Parallel()
	f := newFixture(t, nil)
	f.put("a", Key("k"))
	f.put("b", Delay(time.Hour))
	job := f.take("a")
	time.AfterFunc(10*time.Millisecond, func() { ok(f.st.Drop("jobs")) })
	wantErr(t, errorOf(f.Receive(t.Context())), nvstore.ErrDropped)
	wantErr(t, job.Ack(), nvstore.ErrDropped)
	q := f.open("jobs", nil)
	verify(t, f.st)
	time.AfterFunc(10*time.Millisecond, func() { ok(f.st.Close()) })
	wantErr(t, errorOf(q.Receive(t.Context())), nvstore.ErrClosed)
}

func TestIDAsText(t *testing.T) {
	t.Parallel()
	id := newFixture(t, nil).put("")
	var parsed ID
	if ok(parsed.UnmarshalText(must(id.MarshalText()))); parsed != id || fmt.Sprint(id) != id.String() {
		t.Errorf("%v came back as %v", id, parsed)
	}
	for _, text := range []string{"", "12", id.String() + "00", strings.Repeat("z", 32)} {
		if _, err := ParseID(text); err == nil {
			t.Errorf("%q parsed", text)
		}
	}
}
