// Package ticks says when a schedule is due: at the times of a cron expression in a
// time zone, or at an interval. It keeps no state, and never reads the clock.
//
// A library parses the expression and steps through calendar times. This package maps those
// to instants, so that the two daylight-saving changes are defined. An expression that names
// its hours ticks once for each time: at the change if the clock skips that time, and at
// the first if it shows it twice. One that has every hour follows elapsed time.
package ticks

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"
	_ "time/tzdata" // every process that receives must be able to load a schedule's zone

	"github.com/robfig/cron/v3"
)

// Timing is when a schedule ticks, as it is stored. It has either Cron and Zone, or Every.
type Timing struct {
	Cron string `json:"cron,omitzero"`
	// Zone is a name such as "Europe/Paris", or an offset such as "+01:00".
	Zone  string        `json:"zone,omitzero"`
	Every time.Duration `json:"every_ns,omitzero"`
}

// ShortestInterval is the least Every.
const ShortestInterval = 10 * time.Millisecond

// Series is the ticks of a Timing.
type Series struct {
	every    time.Duration
	calendar *cron.SpecSchedule // in UTC, which stands for the zone's calendar
	zone     *time.Location
}

// Series checks a timing.
func (t Timing) Series() (*Series, error) {
	if t.Cron == "" {
		if t.Every < ShortestInterval || t.Every > 100*365*24*time.Hour {
			return nil, fmt.Errorf("a schedule needs a cron expression, or an interval from %v to 100 years", ShortestInterval)
		}
		return &Series{every: t.Every}, nil
	}
	zone, err := Location(t.Zone)
	if err != nil {
		return nil, err
	}
	calendar, err := parse(t.Cron)
	if err != nil {
		return nil, fmt.Errorf("cron expression %.80q: %w", t.Cron, err)
	}
	return &Series{calendar: calendar, zone: zone}, nil
}

func parse(expression string) (*cron.SpecSchedule, error) {
	fields := strings.Fields(expression)
	if len(expression) > 1000 {
		return nil, errors.New("it has over 1,000 bytes")
	}
	if len(fields) > 0 && strings.Contains(fields[0], "TZ=") {
		return nil, errors.New("give the time zone apart from it")
	}
	if len(fields) == 5 {
		fields[4] = withSundayAsZero(fields[4])
	}
	parsed, err := cron.ParseStandard(strings.Join(fields, " "))
	if err != nil {
		return nil, fmt.Errorf("%w (the fields are minute, hour, day of month, month and day of week)", err)
	}
	calendar, ok := parsed.(*cron.SpecSchedule)
	if !ok {
		return nil, errors.New("give an interval apart from it")
	}
	if calendar.Location = time.UTC; calendar.Next(time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)).IsZero() {
		return nil, errors.New("no date matches it")
	}
	return calendar, nil
}

// withSundayAsZero rewrites days of the week for the parser, which does not know 7.
func withSundayAsZero(days string) string {
	parts := strings.Split(days, ",")
	for i, part := range parts {
		if part == "7" || part == "7-7" {
			parts[i] = "0"
		} else if from, ok := strings.CutSuffix(part, "-7"); ok {
			parts[i] = from + "-6,0"
		}
	}
	return strings.Join(parts, ",")
}

// Location loads a Timing's zone.
func Location(zone string) (*time.Location, error) {
	if at, err := time.Parse("-07:00", zone); err == nil {
		_, offset := at.Zone()
		return time.FixedZone(zone, offset), nil
	}
	location, err := time.LoadLocation(zone)
	if err != nil || zone == "Local" {
		return nil, fmt.Errorf("there is no time zone %.80q; name one such as Europe/Paris, UTC or +01:00", zone)
	}
	return location, nil
}

// ZoneOf names a location so that any process on the machine loads the same.
func ZoneOf(location *time.Location) (string, error) {
	name := location.String()
	if location == time.Local {
		if name = strings.TrimPrefix(os.Getenv("TZ"), ":"); name == "" {
			name, _ = os.Readlink("/etc/localtime")
		}
		if _, inDatabase, found := strings.Cut(name, "zoneinfo/"); found {
			name = inDatabase
		}
	}
	winter, summer := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC), time.Date(2030, 7, 1, 0, 0, 0, 0, time.UTC)
	offsets := func(l *time.Location) [2]string {
		return [...]string{winter.In(l).Format("-07:00"), summer.In(l).Format("-07:00")}
	}
	own := offsets(location)
	if loaded, err := Location(name); err == nil && name != "" && offsets(loaded) == own {
		return name, nil
	}
	if own[0] != own[1] {
		return "", fmt.Errorf("time zone %q has no name that other processes can load; name one such as Europe/Paris", location)
	}
	return own[0], nil
}

// Next returns the first tick after an instant, or the zero Time if none comes within five
// years. For an interval, that instant must be a tick.
func (s *Series) Next(after time.Time) time.Time {
	if s.calendar == nil {
		return after.Add(s.every)
	}
	const allHours = 1<<24 - 1
	hourly := s.calendar.Hour&allHours == allHours
	// Each turn of the loop covers a stretch in which the zone has one offset.
	for from := after.In(s.zone); ; {
		start, end := from.ZoneBounds()
		if !end.IsZero() && !end.After(from) {
			end = from.Add(time.Hour) // package time's bounds are a day short in a leap year past a zone's table
		}
		shown, crossed := calendarTime(from), from.After(after)
		if crossed {
			shown = shown.Add(-time.Nanosecond)
		}
		if !start.IsZero() && !hourly {
			// The calendar had reached this before the change. Earlier times have been shown once.
			reached := calendarTime(start.Add(-time.Nanosecond))
			if crossed && from.Equal(start) && !s.calendar.Next(reached).After(calendarTime(start)) {
				return nonzero(s.calendar.Next(reached), start)
			}
			if reached.After(shown) {
				shown = reached
			}
		}
		next := s.calendar.Next(shown)
		at := from.Add(next.Sub(calendarTime(from)))
		if next.IsZero() || end.IsZero() || at.Before(end) {
			return nonzero(next, at)
		}
		from = end
	}
}

func nonzero(found, at time.Time) time.Time {
	if found.IsZero() {
		return found
	}
	return at
}

// calendarTime returns what the clock shows at an instant, as a time in UTC.
func calendarTime(at time.Time) time.Time {
	_, offset := at.Zone()
	return at.UTC().Add(time.Duration(offset) * time.Second)
}

// Latest returns the earliest of the last count ticks from first, which is one, until now.
func (s *Series) Latest(first, now time.Time, count int) time.Time {
	if s.calendar == nil {
		return first.Add(max(0, now.Sub(first)/s.every+1-time.Duration(count)) * s.every)
	}
	// Look back ever further, so that a year of missed minutes is not walked.
	for span := time.Hour; ; span *= 4 {
		var found []time.Time
		at := first
		if span < now.Sub(first) {
			at = s.Next(now.Add(-span))
		}
		for ; !at.IsZero() && !at.After(now); at = s.Next(at) {
			found = append(found, at)
		}
		if len(found) >= count {
			return found[len(found)-count]
		} else if span >= now.Sub(first) || span > 50*365*24*time.Hour {
			return first
		}
	}
}
