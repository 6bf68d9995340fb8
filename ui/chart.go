package ui

// This file lays out charts. A plot is 1,000 units wide and 100 high, and the page stretches it.

import (
	"math"
	"strconv"
	"time"
)

// point is a queue in one sample. It is small, since every queue has a window of them.
type point struct {
	at           int64   // Unix milliseconds
	in, out      float32 // jobs enqueued and completed, a second
	ready, later float32 // jobs; the later ones are delayed or blocked
	waiting      float32 // seconds
}

func (p *point) add(q point) {
	p.in, p.out, p.ready, p.later, p.waiting = p.in+q.in, p.out+q.out, p.ready+q.ready, p.later+q.later, max(p.waiting, q.waiting)
}

// series is the points of a window, oldest first.
type series []point

// with leaves the points of s as they are, for the pages that are reading them.
func (s series) with(p point) series {
	for len(s) > 0 && p.at-s[0].at > window.Milliseconds() {
		s = s[1:]
	}
	return append(s, p)
}

type chart struct {
	Title string
	// Top labels the vertical axis, and Span is the time that the chart covers.
	Top   string
	Span  time.Duration
	Plots []plot
}

type plot struct {
	Name, Latest string
	// Line and Area are the points of an SVG polyline and polygon.
	Line, Area string
}

type measure struct {
	name string
	of   func(*point) float32
}

var completions = measure{"completed", func(p *point) float32 { return p.out }}

// Charts returns those of throughput, backlog and waiting time.
func (s series) Charts() []chart {
	perSecond := func(n float64) string { return rate(n) + "/s" }
	seconds := func(n float64) string { return span(time.Duration(n * float64(time.Second))) }
	return []chart{
		s.chart("Throughput", roundUp, perSecond, completions, measure{"enqueued", func(p *point) float32 { return p.in }}),
		s.chart("Backlog", roundUp, rate, measure{"ready", func(p *point) float32 { return p.ready }}, measure{"delayed or blocked", func(p *point) float32 { return p.later }}),
		s.chart("Waiting time", roundUpSeconds, seconds, measure{"longest wait", func(p *point) float32 { return p.waiting }}),
	}
}

// Spark returns the latest completions, for a row of a table.
func (s series) Spark() plot {
	const points = 60
	return s[max(0, len(s)-points):].chart("", roundUp, rate, completions).Plots[0]
}

func (s series) chart(title string, round func(float64) float64, label func(float64) string, measures ...measure) chart {
	c, peak := chart{Title: title, Span: time.Minute}, float32(0)
	for i := range s {
		for _, m := range measures {
			peak = max(peak, m.of(&s[i]))
		}
	}
	if len(s) > 0 {
		c.Span = max(c.Span, time.Duration(s[len(s)-1].at-s[0].at)*time.Millisecond)
	}
	top := round(float64(peak))
	c.Top = label(top)
	for _, m := range measures {
		p := plot{Name: m.name, Latest: "–"}
		if len(s) > 0 {
			p.Latest = label(float64(m.of(&s[len(s)-1])))
			p.Line, p.Area = s.trace(m, c.Span, top)
		}
		c.Plots = append(c.Plots, p)
	}
	return c
}

func (s series) trace(m measure, over time.Duration, top float64) (line, area string) {
	x := func(p *point) int64 { return 1000 - (s[len(s)-1].at-p.at)*1000/over.Milliseconds() }
	var points []byte
	for i := range s {
		points = append(strconv.AppendInt(points, x(&s[i]), 10), ',')
		points = append(strconv.AppendFloat(points, 100-float64(m.of(&s[i]))*100/top, 'f', 1, 32), ' ')
	}
	return string(points), string(points) + "1000,100 " + strconv.FormatInt(x(&s[0]), 10) + ",100"
}

// roundUpSeconds is roundUp in the largest unit of time that fits.
func roundUpSeconds(n float64) float64 {
	for _, unit := range [...]time.Duration{day, time.Hour, time.Minute} {
		if n > unit.Seconds()*5/6 {
			return roundUp(n/unit.Seconds()) * unit.Seconds()
		}
	}
	return roundUp(n)
}

// roundUp returns the next of 1, 2, 5, 10, 20 and so on.
func roundUp(n float64) float64 {
	power := math.Pow(10, math.Floor(math.Log10(max(n, 1))))
	for _, factor := range [...]float64{1, 2, 5} {
		if n <= factor*power {
			return factor * power
		}
	}
	return 10 * power
}
