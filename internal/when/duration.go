// Package when reads lengths of time and moments as people type them, for every flag that
// takes one. Text that could mean two things is refused, and the error says which two.
package when

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strings"
	"time"
)

var (
	term       = regexp.MustCompile(`^(\d+\.?\d*|\.\d+) *([\pL]*) *`)
	clockShape = regexp.MustCompile(`^\d+:\d\d(:\d\d)?$`)
	dateShape  = regexp.MustCompile(`^\d{4}[-/]\d`)

	errNoDuration = errors.New("want a length of time such as 500ms, 30s, 1h30m or 7d")
	errTooLong    = errors.New("that is over 292 years")
)

// units gives each spelling as a multiple of a unit that package time reads.
var units = func() map[string]unit {
	all := map[string]unit{}
	for spellings, u := range map[string]unit{
		"ns": {"ns", 1}, "us µs μs": {"us", 1}, "ms": {"ms", 1},
		"s sec secs second seconds": {"s", 1}, "m min mins minute minutes": {"m", 1}, "h hr hrs hour hours": {"h", 1},
		"d day days": {"h", 24}, "w week weeks": {"h", 7 * 24},
	} {
		for spelling := range strings.FieldsSeq(spellings) {
			all[spelling] = u
		}
	}
	return all
}()

type unit struct {
	base  string
	times time.Duration
}

// Duration reads a length of time that is not negative, such as 1h30m or 7d. A day is 24 hours.
func Duration(text string) (total time.Duration, err error) {
	if d, err := time.ParseDuration(text); err == nil && d >= 0 {
		return d, nil
	}
	rest := strings.TrimPrefix(strings.TrimSpace(text), "+")
	switch {
	case strings.HasPrefix(rest, "-"):
		return 0, errors.New("a length of time cannot be negative")
	case clockShape.MatchString(rest):
		return 0, errors.New("that could be hours and minutes, minutes and seconds, or a time of day; write a length as 1h30m")
	case dateShape.MatchString(rest):
		return 0, fmt.Errorf("that is a date; %w", errNoDuration)
	}
	for {
		match := term.FindStringSubmatch(rest)
		if match == nil {
			return 0, errNoDuration
		}
		d, err := lengthOf(match[1], match[2])
		if err != nil {
			return 0, err
		}
		if total += d; total < 0 {
			return 0, errTooLong
		}
		if rest = rest[len(match[0]):]; rest == "" {
			return total, nil
		}
	}
}

func lengthOf(number, spelling string) (time.Duration, error) {
	switch spelling {
	case "":
		return 0, fmt.Errorf("%s has no unit; write %[1]ss, %[1]sm, %[1]sh or %[1]sd", number)
	case "M":
		return 0, errors.New("a capital M could be minutes or months; write m, or count the days")
	case "mo", "month", "months", "y", "Y", "yr", "year", "years":
		return 0, errors.New("months and years differ in length; count the days, as in 30d")
	}
	u, known := units[strings.ToLower(spelling)]
	if !known {
		return 0, errNoDuration
	}
	d, err := time.ParseDuration(number + u.base)
	if err != nil || d > math.MaxInt64/u.times {
		return 0, errTooLong
	}
	return d * u.times, nil
}
