package ui

// This file is the functions that templates call. html/template keeps users' bytes from
// being markup, and these make visible the ones that a browser would hide or obey.

import (
	"fmt"
	"html/template"
	"math"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/nvstore/nvstore/internal/show"
)

var formats = template.FuncMap{
	"text":   show.Text[string], // a name, key or other short field
	"line":   show.Line,         // a sentence that may hold users' bytes
	"lines":  lines,
	"brief":  func(s string) string { return show.Brief(s, 80) },
	"number": func(n int) string { return humanize.Comma(int64(n)) },
	"count":  show.Count[int],
	"size":   show.Size[int64],
	"rate":   rate,
	"span":   span,
	"ago":    ago,
	"stamp":  func(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05 UTC") },
	"title":  title,
	"link":   link,
	// In advice, every second piece is a command.
	"pieces": func(advice string) []string { return strings.Split(advice, "`") },
	"odd":    func(n int) bool { return n%2 != 0 },
}

// lines is show.Line that keeps newlines and tabs.
func lines(text string) string {
	all := strings.Split(text, "\n")
	for i, line := range all {
		cells := strings.Split(line, "\t")
		for j := range cells {
			cells[j] = show.Line(cells[j])
		}
		all[i] = strings.Join(cells, "\t")
	}
	return strings.Join(all, "\n")
}

func title(words string) string { return strings.ToUpper(words[:1]) + words[1:] }

// rate gives a decimal only to a small number.
func rate(n float64) string {
	if n >= 10 {
		return humanize.Comma(int64(math.Round(n)))
	}
	return strings.TrimSuffix(fmt.Sprintf("%.1f", n), ".0")
}

const day = 24 * time.Hour

// span rounds a length of time down, to two units at most.
func span(d time.Duration) string {
	two := func(large, small time.Duration, largeUnit, smallUnit string) string {
		if rest := d % large / small; rest != 0 {
			return fmt.Sprintf("%d%s %d%s", d/large, largeUnit, rest, smallUnit)
		}
		return fmt.Sprintf("%d%s", d/large, largeUnit)
	}
	switch {
	case d >= day:
		return two(day, time.Hour, "d", "h")
	case d >= time.Hour:
		return two(time.Hour, time.Minute, "h", "m")
	case d >= time.Minute:
		return two(time.Minute, time.Second, "m", "s")
	case d >= time.Second || d < time.Millisecond:
		return fmt.Sprintf("%ds", max(d, 0)/time.Second)
	}
	return fmt.Sprintf("%dms", d/time.Millisecond)
}

func ago(t time.Time) string {
	switch d := time.Since(t); {
	case d.Abs() < time.Second:
		return "now"
	case d < 0:
		return "in " + span(d.Abs())
	default:
		return span(d) + " ago"
	}
}
