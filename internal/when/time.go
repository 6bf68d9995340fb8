package when

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

var (
	datePart  = regexp.MustCompile(`^(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[Tt]| +|$)`)
	clockPart = regexp.MustCompile(`(?i)^(\d\d?)(?::(\d\d)(?::(\d\d)(?:[.,](\d+))?)?)? *([ap]m\b)? *`)
	offset    = regexp.MustCompile(`^([-+])(\d\d)(?::?([0-5]\d))?$`)
	yearLast  = regexp.MustCompile(`^\d\d?[-/.]\d\d?([-/.]\d+)?( |$)`)
	zoneName  = regexp.MustCompile(`^[A-Z]\w+(/[\w+-]+)+$`)
	zoneShort = regexp.MustCompile(`^[A-Z]{2,5}$`)

	errNoTime = errors.New("want a time such as 2031-01-31, '2031-01-31 09:00', 03:00, '09:00 +0100' or 7d")
)

// Time reads a moment: a date, a time of day or both, with or without a zone, or else a length of time
// from now. The zone is by default now's. A date alone is its midnight, and a time of day alone is the next one.
func Time(text string, now time.Time) (time.Time, error) {
	if t, err := time.Parse(time.RFC3339, text); err == nil {
		return t, nil
	}
	rest := strings.TrimSpace(text)
	if rest == "now" {
		return now, nil
	}
	var date, clock []string
	if date = datePart.FindStringSubmatch(rest); date != nil {
		rest = rest[len(date[0]):]
	}
	// A number by itself is no time of day.
	if clock = clockPart.FindStringSubmatch(rest); clock != nil && clock[2]+clock[5] != "" {
		rest = rest[len(clock[0]):]
	} else if clock = nil; date == nil {
		return fromNow(rest, now)
	}
	zone, err := zoneOf(rest, now.Location())
	if err != nil {
		return time.Time{}, err
	}
	sinceMidnight, err := timeOfDay(clock)
	if err != nil {
		return time.Time{}, err
	}
	if date == nil {
		return next(sinceMidnight, now.In(zone))
	}
	month, day := time.Month(number(date[2])), number(date[3])
	midnight := time.Date(number(date[1]), month, day, 0, 0, 0, 0, time.UTC)
	if midnight.Month() != month || midnight.Day() != day {
		return time.Time{}, fmt.Errorf("%s has no day %d in month %d; the order is year, month, day", date[1], day, month)
	}
	return reading(midnight.Add(sinceMidnight)).in(zone)
}

func fromNow(text string, now time.Time) (time.Time, error) {
	switch {
	case yearLast.MatchString(text):
		return time.Time{}, errors.New("the day and the month could be in either order; put the year first, as in 2031-01-31")
	case offset.MatchString(text):
		return time.Time{}, fmt.Errorf("that is a zone with no time; write '09:00 %s', or a length such as 1h", text)
	case number(text) > 0 || text == "0":
		return time.Time{}, fmt.Errorf("a bare number could be an hour, a year or a count of seconds; %w", errNoTime)
	}
	d, err := Duration(text)
	if errors.Is(err, errNoDuration) {
		err = errNoTime
	}
	return now.Add(d), err
}

// number returns 0 for what is not one.
func number(digits string) int {
	n, _ := strconv.Atoi(digits)
	return n
}

// timeOfDay takes a match of clockPart, or nil for midnight.
func timeOfDay(clock []string) (time.Duration, error) {
	if clock == nil {
		return 0, nil
	}
	hour, minute, second := number(clock[1]), number(clock[2]), number(clock[3])
	half := strings.ToLower(clock[5])
	if hour > 23 || minute > 59 || second > 59 || half != "" && (hour < 1 || hour > 12) {
		return 0, fmt.Errorf("no clock shows %s", strings.TrimSpace(clock[0]))
	}
	switch half {
	case "am":
		hour %= 12
	case "pm":
		hour = hour%12 + 12
	}
	nanoseconds := number((clock[4] + "000000000")[:9])
	return time.Duration((hour*60+minute)*60+second)*time.Second + time.Duration(nanoseconds), nil
}

func zoneOf(text string, local *time.Location) (*time.Location, error) {
	switch match := offset.FindStringSubmatch(text); {
	case text == "":
		return local, nil
	case slices.Contains([]string{"Z", "UTC", "GMT"}, strings.ToUpper(text)):
		return time.UTC, nil
	case match != nil && number(match[2]) < 24:
		return time.FixedZone(text, number(match[1]+"60")*(60*number(match[2])+number(match[3]))), nil
	case zoneName.MatchString(text):
		return time.LoadLocation(text)
	case zoneShort.MatchString(text):
		return nil, fmt.Errorf("an abbreviation such as %s can name several zones; write an offset such as +0100, or a name such as Europe/Paris", text)
	}
	return nil, errNoTime
}

// reading is what a calendar and a clock show, in no zone. It is kept as if in UTC.
type reading time.Time

// moments returns when a zone's clocks show the reading: once, or around a change of the clocks twice or never.
func (r reading) moments(zone *time.Location) (all []time.Time) {
	// No zone is a day from UTC, so these fall either side of any change that matters.
	for _, days := range []int{-1, 1} {
		_, ahead := time.Time(r).AddDate(0, 0, days).In(zone).Zone()
		t := time.Time(r).Add(-time.Duration(ahead) * time.Second).In(zone)
		if _, then := t.Zone(); then == ahead && !slices.ContainsFunc(all, t.Equal) {
			all = append(all, t)
		}
	}
	return all
}

func (r reading) in(zone *time.Location) (time.Time, error) {
	shown := time.Time(r).Format("2006-01-02 15:04")
	switch all := r.moments(zone); len(all) {
	case 0:
		return time.Time{}, fmt.Errorf("%s does not happen, since the clocks go forward over it for daylight saving; choose another time, or add an offset such as +0100", shown)
	case 1:
		return all[0], nil
	default:
		return time.Time{}, fmt.Errorf("%s happens twice, since the clocks go back for daylight saving; add the offset %s or %s", shown, all[0].Format("-0700"), all[1].Format("-0700"))
	}
}

// next returns the first time, from now on, that now's zone shows a time of day.
func next(sinceMidnight time.Duration, now time.Time) (time.Time, error) {
	year, month, day := now.Date()
	today := time.Date(year, month, day, 0, 0, 0, 0, time.UTC).Add(sinceMidnight)
	_, ahead := now.Zone()
	moments := reading(today).moments(now.Location())
	if slices.ContainsFunc(moments, func(t time.Time) bool { return !t.Before(now) }) ||
		moments == nil && today.After(now.Add(time.Duration(ahead)*time.Second)) {
		return reading(today).in(now.Location())
	}
	return reading(today.AddDate(0, 0, 1)).in(now.Location())
}
