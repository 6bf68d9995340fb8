package jobs

// The notes, which only mean something in a queue, are fuzzed by way of a dump: see package dump.

import (
	"bytes"
	"reflect"
	"testing"
	"time"

	"github.com/nvstore/nvstore/internal/fuzzing"
	"github.com/nvstore/nvstore/internal/ticks"
)

func FuzzRecord(f *testing.F) {
	full := Record{shelf: 1, order: 2, ID: ID{3, 4}, Enqueued: 5, Due: 6, Priority: -7, Attempts: 8, Deliveries: 9, orphaned: true, Key: []byte("key")}
	f.Add(full.appendTo(nil))
	full.Started = 10
	f.Add(full.appendTo(nil))
	full.extras = extras{1, 2, 3, 4, 5, 6, []byte("group"), firstGroupShelf, Progress{1, 2, "note"}.encode(), nil, leads | waits}
	full.fail(11, "first")
	full.fail(12, "second")
	f.Add(full.appendTo(nil))
	f.Fuzz(func(t *testing.T, stored []byte) {
		fuzzing.Bounded(t, len(stored), fuzzing.Parser, func() {
			var r, again Record
			if !r.decode(stored) {
				return
			}
			written := r.appendTo(nil)
			if !again.decode(written) || !bytes.Equal(again.appendTo(nil), written) || again.ID != r.ID || again.Progress() != r.Progress() ||
				!reflect.DeepEqual(again.Failures(), r.Failures()) {
				t.Fatalf("%+v is read again as %+v", r, again)
			}
			// What the queue makes of a record that it has read, it must be able to read too.
			if r.fail(1, "another"); !again.decode(r.appendTo(nil)) {
				t.Errorf("after a failure, %+v cannot be read", r)
			}
		})
	})
}

func FuzzEnvelope(f *testing.F) {
	f.Add((&Envelope{map[string]string{"a": "b", "\xff": ""}, []Source{{"q", 1 << 55, []ID{{1, 2}, {3, 4}}}}}).appendTo(nil))
	f.Add([]byte("\xff\xff\xff\xff\xff\xff\xff\xff\x7f"))
	f.Add([]byte("\x00\x01\x00\x00\x80\x80\x80\x80\x80\x80\x80\x80\x10"))
	f.Fuzz(func(t *testing.T, stored []byte) {
		fuzzing.Bounded(t, len(stored), fuzzing.Parser, func() {
			var e, again Envelope
			if e.decode(stored) && (!again.decode(e.appendTo(nil)) || !reflect.DeepEqual(again, e)) {
				t.Errorf("%+v is read again as %+v", e, again)
			}
		})
	})
}

func FuzzSchedule(f *testing.F) {
	more := &More{Headers: map[string]string{"a": "b"}, Group: "g", MaxAttempts: 2, Timeout: 3, ExpireAfter: 4, Unique: true}
	for _, timing := range []ticks.Timing{{Every: time.Second}, {Cron: "0 3 * * *", Zone: "Europe/Paris"}} {
		s := Schedule{Timing: timing, CatchUp: 1, Job: Draft{Body: []byte("body"), Key: "k", Delay: 5, More: more}}
		f.Add(big.AppendUint64(schedulePrefix("name"), 7)[1:], s.encode())
	}
	f.Fuzz(func(t *testing.T, name, value []byte) {
		key := append(scheduleTable.key(nil), name...)
		fuzzing.Bounded(t, len(key)+len(value), fuzzing.Parser, func() {
			s, err := decodeSchedule(key, value)
			if err != nil {
				return
			}
			if again, err := decodeSchedule(key, s.encode()); err != nil || !bytes.Equal(again.encode(), s.encode()) {
				t.Errorf("%+v is read again as %+v, %v", s, again, err)
			}
		})
	})
}

// FuzzSettings also holds that the arithmetic on any valid settings stays in range.
func FuzzSettings(f *testing.F) {
	f.Add(Settings{}.encode(), uint32(1))
	f.Add(Settings{
		Capacity: 5, MaxAttempts: Unlimited, Backoff: 1, MaxBackoff: longest, WhenFull: DropOldest, MaxAge: 1, Retention: 2, MaxRetained: 3, GroupLimit: 4,
		Rate: Rate{1, time.Hour, 100}, GroupRate: Rate{Count: 1_000_000},
	}.encode(), uint32(70))
	f.Fuzz(func(t *testing.T, stored []byte, attempts uint32) {
		fuzzing.Bounded(t, len(stored), fuzzing.Parser, func() {
			s, err := decodeSettings(stored)
			if err != nil {
				return
			}
			if again, err := decodeSettings(s.encode()); err != nil || again != s {
				t.Errorf("%+v is read again as %+v, %v", s, again, err)
			}
			if wait := s.backoff(&Record{Attempts: attempts}); wait < 0 || wait > s.MaxBackoff {
				t.Errorf("%+v backs off by %v", s, wait)
			}
			const now = Instant(2e18)
			for _, rate := range [...]Rate{s.Rate, s.GroupRate} {
				if rate.Count == 0 {
					continue
				}
				if next, wait := rate.spend(0, now); next <= now || wait != 0 {
					t.Errorf("the first delivery at %v waits %v, and leaves %v", rate, wait, next)
				}
			}
		})
	})
}
