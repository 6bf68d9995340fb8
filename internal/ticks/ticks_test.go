package ticks

import (
	"strings"
	"testing"
	"time"
)

func series(t *testing.T, expression, zone string) *Series {
	s, err := Timing{Cron: expression, Zone: zone}.Series()
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestNext(t *testing.T) {
	const layout = "2006-01-02T15:04-07"
	for _, c := range []struct{ name, expression, zone, times string }{
		{"a skipped time comes at the change", "30 2 * * *", "Europe/Paris", "2030-03-30T02:30+01 2030-03-31T03:00+02 2030-04-01T02:30+02"},
		{"several skipped times come once", "0,30 2,3 * * *", "Europe/Paris", "2030-03-31T01:00+01 2030-03-31T03:00+02 2030-03-31T03:30+02"},
		{"a repeated time comes the first time", "30 2 * * *", "Europe/Paris", "2030-10-26T02:30+02 2030-10-27T02:30+02 2030-10-28T02:30+01"},
		{"nor from inside the repeat", "30 2 * * *", "Europe/Paris", "2030-10-27T02:10+01 2030-10-28T02:30+01"},
		{"the hour after a repeat", "0 3 * * *", "Europe/Paris", "2030-10-26T03:00+02 2030-10-27T03:00+01 2030-10-28T03:00+01"},
		{"every hour, in spring", "30 * * * *", "Europe/Paris", "2030-03-31T01:30+01 2030-03-31T03:30+02"},
		{"every hour, in autumn", "0,30 * * * *", "Europe/Paris", "2030-10-27T02:30+02 2030-10-27T02:00+01 2030-10-27T02:30+01 2030-10-27T03:00+01"},
		{"a skipped midnight", "@daily", "America/Santiago", "2030-09-07T00:00-04 2030-09-08T01:00-03 2030-09-09T00:00-03"},
		{"past both changes", "0 0 1 1 *", "America/New_York", "2030-01-01T00:00-05 2031-01-01T00:00-05"},
		{"late in the zone's rules", "0 12 31 12 *", "America/New_York", "2039-12-31T12:00-05 2040-12-31T12:00-05 2041-12-31T12:00-05"},
		{"a leap day", "0 0 29 2 *", "+01:00", "2030-01-01T00:00+01 2032-02-29T00:00+01"},
		{"Sunday as 7", "0 0 * * 6-7", "UTC", "2030-01-01T00:00+00 2030-01-05T00:00+00 2030-01-06T00:00+00 2030-01-12T00:00+00"},
	} {
		s, times := series(t, c.expression, c.zone), strings.Fields(c.times)
		for i, want := range times[1:] {
			from, err := time.Parse(layout, times[i])
			if got := s.Next(from).In(s.zone).Format(layout); got != want || err != nil {
				t.Errorf("%s: after %s came %s, want %s (%v)", c.name, times[i], got, want, err)
			}
		}
	}
}

func TestLatestAgreesWithAWalk(t *testing.T) {
	s := series(t, "15 2,14 * * 1-5", "Europe/Paris")
	all := []time.Time{s.Next(time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC))}
	for range 700 {
		all = append(all, s.Next(all[len(all)-1]))
	}
	for _, count := range []int{1, 2, 50, 701, 1000} {
		if got, want := s.Latest(all[0], all[700].Add(time.Minute), count), all[max(0, 701-count)]; !got.Equal(want) {
			t.Errorf("the last %d start at %v, want %v", count, got, want)
		}
	}
}

func TestZoneOf(t *testing.T) {
	for want, location := range map[string]*time.Location{"UTC": time.UTC, "+05:30": time.FixedZone("IST", 19800), "-03:00": time.FixedZone("CET", -10800)} {
		if got, err := ZoneOf(location); got != want || err != nil {
			t.Errorf("got %q, %v; want %q", got, err, want)
		}
	}
}
