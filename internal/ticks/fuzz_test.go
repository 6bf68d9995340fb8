package ticks

import (
	"testing"
	"time"

	"github.com/nvstore/nvstore/internal/fuzzing"
)

// FuzzCron holds that ticks go forward, and that counting back from the last finds the first.
func FuzzCron(f *testing.F) {
	for _, expression := range []string{
		"0 3 * * *", "@hourly", "*/5 1-3,7 ? jan 7", "TZ=", "0 0 31 2 *", "30 2 29 2 5-7", "@every 1s", "0/9223372036854775807 * * * *",
	} {
		for _, zone := range []string{"Europe/Paris", "Australia/Lord_Howe", "-03:30"} {
			f.Add(expression, zone, uint32(0))
		}
	}
	f.Fuzz(func(t *testing.T, expression, zone string, seconds uint32) {
		fuzzing.Bounded(t, len(expression)+len(zone), fuzzing.Parser, func() {
			s, err := Timing{Cron: expression, Zone: zone}.Series()
			if err != nil {
				return
			}
			from := time.Date(2030, 3, 31, 0, 59, 0, 0, time.UTC).Add(time.Duration(seconds) * time.Second)
			first := s.Next(from)
			if first.IsZero() {
				return
			}
			second := s.Next(first)
			if !first.After(from) || !second.IsZero() && (!second.After(first) || !s.Latest(first, second, 2).Equal(first)) {
				t.Errorf("after %v, %q in %q ticks at %v and %v", from, expression, zone, first, second)
			}
		})
	})
}
