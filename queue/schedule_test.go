package queue

import (
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
)

// ticks acks the ready jobs, and requires them to be those of the ticks at these times after the clock's start.
func (f *fixture) ticks(want ...time.Duration) {
	f.t.Helper()
	var got []time.Duration
	for job, err := f.TryReceive(); err == nil; job, err = f.TryReceive() {
		ok(job.Ack())
		got = append(got, must(time.Parse(time.RFC3339, job.Headers["nvstore.tick"])).Sub(newClock().Wall().Time()))
	}
	if !slices.Equal(got, want) {
		f.t.Fatalf("the ticks were at %v, want %v", got, want)
	}
}

func TestSchedule(t *testing.T) {
	t.Parallel()
	const day = 24 * time.Hour
	f := newFixture(t, nil)
	nightly := Cron("0 3 * * *", must(time.LoadLocation("Europe/Paris")))
	ok(f.Schedule("nightly", nightly, []byte("old")))
	f.clock.pass(2*time.Hour - 1)
	f.ticks()
	f.clock.pass(1)
	f.restart()
	ok(f.Schedule("nightly", nightly, []byte("\xff"), Header("h", "\xfe"), Priority(2))) // as each start does; the tick is not lost
	if next := must(f.Peek()); string(next.Body) != "\xff" || next.Headers["h"] != "\xfe" || next.Headers["nvstore.schedule"] != "nightly" || next.Priority != 2 {
		t.Errorf("the job is %+v", next)
	}
	f.ticks(2 * time.Hour)
	f.clock.set(-time.Hour) // no tick is repeated
	f.ticks()
	f.clock.pass(2 * time.Hour)
	f.ticks()
	if all := must(f.rebuildWhole().Schedules()); len(all) != 1 || all[0].Timing.Zone.String() != "Europe/Paris" || all[0].Next.Sub(f.clock.Wall().Time()) != 23*time.Hour {
		t.Errorf("the schedules are %+v", all)
	}
	f.clock.set(100 * day) // in summer time
	f.ticks(100*day + time.Hour)
	f.clock.set(-100 * day) // the clock was wrong
	f.ticks()
	f.clock.pass(day)
	f.ticks(day + 2*time.Hour)
	ok(f.Unschedule("nightly"))
	wantErr(t, f.Unschedule("nightly"), ErrNotFound)
	f.leavesOnly(0)

	for _, bad := range []Timing{{}, Every(1), Cron("0 3 * *", nil), Cron("0 0 30 2 *", nil), Cron("@every 1s", nil), {Cron: "@daily", Every: time.Hour}} {
		wantErr(t, f.Schedule("bad", bad, nil), ErrSettings)
	}
	wantErr(t, f.Schedule("", nightly, nil), nvstore.ErrLimit)
	wantErr(t, f.Schedule("bad", nightly, make([]byte, 1<<20+1)), nvstore.ErrLimit)
	wantErr(t, f.Schedule("bad", nightly, nil, At(time.Now())), nvstore.ErrUnsupported)
}

func TestMissedTicks(t *testing.T) {
	t.Parallel()
	const h = time.Hour
	for catchUp, want := range map[int][]time.Duration{SkipMissed: nil, 0: {10 * h}, 3: {8 * h, 9 * h, 10 * h}, 20: {h, 2 * h, 3 * h, 4 * h, 5 * h, 6 * h, 7 * h, 8 * h, 9 * h, 10 * h}} {
		for _, when := range []Timing{Every(h), Cron("0 * * * *", nil)} {
			f := newFixture(t, nil)
			when.CatchUp = catchUp
			ok(f.Schedule("s", when, nil))
			f.clock.pass(10*h + 30*time.Minute)
			f.ticks(want...)
			f.clock.pass(31 * time.Minute)
			f.ticks(11 * h)
		}
	}
}

func TestATickWhileTheLastJobIsUnfinished(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		option        Option
		during, after []time.Duration
	}{
		{Option{}, []time.Duration{2 * time.Second}, nil},
		{UniqueKey("s"), nil, nil},
		{Group("s"), nil, []time.Duration{2 * time.Second}},
	} {
		f := newFixture(t, nil)
		ok(f.Schedule("s", Every(time.Second), nil, c.option))
		f.clock.pass(time.Second)
		job := f.take("")
		f.clock.pass(time.Second)
		f.ticks(c.during...)
		ok(job.Ack())
		f.ticks(c.after...)
		f.clock.pass(time.Second)
		f.ticks(3 * time.Second)
	}
	// A tick waits for room.
	f := newFixture(t, &Options{Capacity: 1})
	ok(f.Schedule("s", Every(time.Second), nil))
	f.put("in the way")
	f.clock.pass(time.Second)
	ok(f.take("in the way").Ack())
	f.ticks(time.Second)
}

func TestEachTickMakesOneJobWhoeverTries(t *testing.T) {
	t.Parallel()
	f := newFixture(t, nil)
	rivals := []*fixture{f, attach(t, f.dir, f.clock, nil), attach(t, f.dir, f.clock, nil)}
	ok(f.Schedule("s", Timing{Every: time.Second, CatchUp: 1000}, nil))
	var want []time.Duration
	for range 200 {
		for range 3 {
			f.clock.pass(time.Second)
			want = append(want, time.Duration(len(want)+1)*time.Second)
		}
		var group sync.WaitGroup
		for _, rival := range rivals {
			group.Go(func() { must(rival.Stats()) })
		}
		group.Wait()
	}
	f.ticks(want...)
}
