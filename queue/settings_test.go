package queue

import (
	"errors"
	"strings"
	"testing"
	"time"
)

func TestConfigureUnderABacklog(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{MaxAttempts: 1, Capacity: 2})
	other := attach(t, f.dir, f.clock, nil)
	id := f.put("a")
	f.put("b")
	blocked := make(chan error)
	go func() { blocked <- errorOf(other.Enqueue(t.Context(), []byte("c"))) }()
	ok(f.Configure(Options{MaxAttempts: 2, Capacity: Unlimited, Backoff: 2 * time.Hour}))
	ok(<-blocked)
	ok(other.take("a").Nack(nil))
	if wait := other.state(id, Delayed).Due.Sub(f.clock.Wall().Time()); wait < time.Hour {
		t.Errorf("the backoff is %v", wait)
	}
	f.restart()
	want := Options{Capacity: Unlimited, MaxAttempts: 2, Lease: 30 * time.Second, Backoff: 2 * time.Hour, MaxBackoff: 2 * time.Hour, KeyWindow: time.Hour}
	if f.Options() != want || other.Options() != want {
		t.Errorf("got %+v and %+v, want %+v", f.Options(), other.Options(), want)
	}
	if copied := f.rebuildWhole(); copied.Options() != want {
		t.Errorf("a copy has %+v", copied.Options())
	}
}

func TestEnsure(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{MaxAttempts: 3, Lease: time.Minute})
	all := Options{
		MaxAttempts: 5, WhenFull: DropOldest, MaxAge: time.Hour, Retention: time.Hour, MaxRetained: 9, GroupLimit: 4,
		Rate: Rate{Count: 20}, GroupRate: Rate{Count: 2, Per: time.Minute, Burst: 1},
	}
	_, err := Open(f.st, "jobs", &all)
	if wantErr(t, err, ErrSettings); strings.Count(err.Error(), ", not ") != 8 {
		t.Errorf("the error is %q", err)
	}
	got := must(Ensure(f.st, "jobs", &all)).Options()
	if got.Lease != time.Minute || got.MaxAttempts != 5 || got.Rate != (Rate{20, time.Second, 20}) || got.GroupRate != all.GroupRate {
		t.Errorf("got %+v", got)
	}
	must(Open(f.st, "jobs", &all))
	ok(f.Configure(Options{
		WhenFull: WaitForRoom, MaxAge: None, Retention: None, MaxRetained: Unlimited, GroupLimit: 1,
		Rate: Rate{Count: Unlimited}, GroupRate: Rate{Count: Unlimited},
	}))
	if want := (Options{Capacity: Unlimited, MaxAttempts: 5, Lease: time.Minute, Backoff: time.Second, MaxBackoff: time.Hour, KeyWindow: time.Hour}); f.Options() != want {
		t.Errorf("got %+v, want %+v", f.Options(), want)
	}
	before := f.Options()
	for _, bad := range []Options{
		{Retention: -2}, {MaxRetained: -2}, {GroupLimit: -2}, {WhenFull: 3}, {Rate: Rate{Count: -2}}, {Rate: Rate{Per: time.Second}},
		{Rate: Rate{Count: 2_000_000}}, {GroupRate: Rate{Count: 1, Per: time.Hour, Burst: 1 << 30}},
	} {
		if err := f.Configure(bad); !errors.Is(err, ErrSettings) || f.Options() != before {
			t.Errorf("%+v gave %v and %+v", bad, err, f.Options())
		}
	}
}

func TestDropOldest(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{Capacity: 4, WhenFull: DropOldest, Retention: time.Hour})
	f.put("running")
	running := f.take("running")
	first := f.put("delayed", Delay(time.Hour))
	f.put("urgent", Priority(100))
	f.put("grouped", Group("g"))
	for _, body := range []string{"a", "b"} {
		f.put(body, NoWait())
	}
	must(f.EnqueueAll(t.Context(), [][]byte{[]byte("c"), []byte("d")}, NoWait()))
	if stats := must(f.Stats()); stats.Dropped != 4 || !strings.Contains(f.state(first, Cancelled).LastError, "dropped") {
		t.Errorf("the stats are %+v", stats)
	}
	held := must(f.ReceiveBatch(t.Context(), 9))
	if len(held) != 3 || string(held[0].Body) != "b" {
		t.Fatalf("received %d jobs, from %q", len(held), held[0].Body)
	}
	wantErr(t, errorOf(f.Enqueue(t.Context(), nil, NoWait())), ErrFull) // it would itself be the one to go
	ok(f.AckAll(append(held, running)))
}

func TestRate(t *testing.T) {
	t.Parallel()
	f := newFixture(t, &Options{Rate: Rate{Count: 4}})
	other := attach(t, f.dir, f.clock, nil)
	must(f.EnqueueAll(t.Context(), make([][]byte, 100)))
	takes := func(from *fixture, want int) {
		t.Helper()
		if got := len(from.drain()); got != want {
			t.Fatalf("received %d jobs, want %d", got, want)
		}
	}
	takes(f, 4)
	takes(other, 0)
	f.clock.pass(249 * time.Millisecond)
	takes(f, 0)
	f.clock.pass(252 * time.Millisecond)
	takes(other, 2)
	f.restart()
	takes(f, 0)
	f.clock.pass(time.Hour)
	takes(f, 4) // and no more is saved up
	f.clock.set(-24 * time.Hour)
	takes(f, 4) // a clock that is set back costs one burst, and not a day's wait
	ok(f.Configure(Options{Rate: Rate{Count: 1, Per: time.Minute, Burst: 3}}))
	f.clock.pass(time.Hour)
	if batch := must(other.ReceiveBatch(t.Context(), 10)); len(batch) != 3 {
		t.Errorf("a batch has %d jobs, want 3", len(batch))
	}
}

func TestReceiveSleepsUntilTheRateAllows(t *testing.T) {
	t.Parallel()
	f := shared(t, Options{Rate: Rate{Count: 50, Burst: 1}})
	must(f.EnqueueAll(t.Context(), make([][]byte, 6)))
	began := time.Now()
	for range 6 {
		ok(must(f.Receive(t.Context())).Ack())
	}
	if took := time.Since(began); took < 99*time.Millisecond {
		t.Errorf("6 jobs at 50 a second took %v", took)
	}
}
