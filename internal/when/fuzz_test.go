package when

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/nvstore/nvstore/internal/fuzzing"
)

func FuzzDuration(f *testing.F) {
	for _, seed := range []string{"1h30m", " +7 days 2.5H", ".5w", "15250w", "106751d 24h", "1:30", "3M", "0", "1µs"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var d time.Duration
		var err error
		if fuzzing.Bounded(t, len(text), fuzzing.Parser, func() { d, err = Duration(text) }); err != nil {
			return
		}
		if again, err := Duration(Length(d)); d < 0 || again != d || err != nil {
			t.Errorf("%q is %v, which is written %q and read as %v, %v", text, d, Length(d), again, err)
		}
	})
}

func FuzzRate(f *testing.F) {
	for _, seed := range []string{"20/s", "100 / hour", "5/10m", "1/0s", "1/", "9223372036854775807/.5d"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var count int
		var per time.Duration
		var err error
		if fuzzing.Bounded(t, len(text), fuzzing.Parser, func() { count, per, err = Rate(text) }); err != nil {
			return
		}
		if n, d, err := Rate(fmt.Sprint(count, "/", Length(per))); count < 1 || per <= 0 || n != count || d != per || err != nil {
			t.Errorf("%q is %d in %v, and then %d in %v, %v", text, count, per, n, d, err)
		}
	})
}

func FuzzTime(f *testing.F) {
	for _, seed := range []string{
		"2031-01-31T09:00:00.5+01:00", "2031/1/31 9pm Asia/Tokyo", "2030-03-31 02:30", "2030-10-27 02:30:00,25", "03:00 -0330",
		"now", "7d", "31.1.2031", "12am UTC", "0000-01-01", "9999-12-31 23:59 EST",
	} {
		f.Add(seed, uint32(0))
	}
	zone, err := time.LoadLocation("Europe/Paris")
	if err != nil {
		f.Fatal(err)
	}
	f.Fuzz(func(t *testing.T, text string, seconds uint32) {
		now := time.Date(2030, 3, 30, 12, 0, 0, 0, zone).Add(time.Duration(seconds) * time.Second)
		var at time.Time
		var err error
		if fuzzing.Bounded(t, len(text), fuzzing.Parser, func() { at, err = Time(text, now) }); err != nil {
			return
		}
		// Only a date can name the past.
		if at.Before(now) && !dateShape.MatchString(strings.TrimSpace(text)) {
			t.Errorf("at %v, %q is %v", now, text, at)
		}
		if written, err := at.UTC().MarshalText(); err == nil {
			if again, err := Time(string(written), now); err != nil || !again.Equal(at) {
				t.Errorf("%q is %s, which is read as %v, %v", text, written, again, err)
			}
		}
	})
}
