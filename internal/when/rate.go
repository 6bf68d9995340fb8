package when

import (
	"errors"
	"strconv"
	"strings"
	"time"
)

// Rate reads a number of events for each period, such as 20/s, 100/hour or 5/10m.
func Rate(text string) (count int, per time.Duration, err error) {
	number, period, _ := strings.Cut(text, "/")
	if period = strings.TrimSpace(period); period != "" && !strings.ContainsAny(period[:1], "0123456789.+-") {
		period = "1" + period
	}
	if count, err = strconv.Atoi(strings.TrimSpace(number)); err != nil || count < 1 || period == "" {
		return 0, 0, errors.New("want a whole number and a period, such as 20/s, 100/h or 1/10s")
	}
	if per, err = Duration(period); err == nil && per == 0 {
		err = errors.New("a rate's period cannot be 0")
	}
	return count, per, err
}

// Length writes a length of time briefly, as Duration reads it: 1h, and not 1h0m0s.
func Length(d time.Duration) string {
	text := d.String()
	if strings.HasSuffix(text, "m0s") {
		text = strings.TrimSuffix(text, "0s")
	}
	if strings.HasSuffix(text, "h0m") {
		text = strings.TrimSuffix(text, "0m")
	}
	return text
}
