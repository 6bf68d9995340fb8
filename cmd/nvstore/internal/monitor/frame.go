// Package monitor shows samples of a live store, for top and metrics.
//
// Read frame.go first, which lays one out as text. screen.go shows that on a terminal,
// and metrics.go renders one for Prometheus.
package monitor

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/sample"
	"github.com/nvstore/nvstore/internal/show"
	"github.com/nvstore/nvstore/pmem"
)

const (
	shownName = 28 // bytes
	unknown   = "-"
)

// frame is a sample and the one before it, which is nil at first.
type frame struct{ now, before *sample.Sample }

// Frame returns the lines of top. Rates are those since an earlier sample, which may
// be nil. If they exceed a height other than 0, the longest containers and the busiest clients stay.
func Frame(s *sample.Sample, title string, before *sample.Sample, height int) []string {
	f := frame{s, before}
	lines, plain, queues, clients := f.summary(title), table{}, table{}, f.clients()
	plain.headings = []string{"CONTAINER", "KIND", "LENGTH", "CHANGE/S"}
	queues.headings = []string{"QUEUE", "READY", "DELAYED", "RUNNING", "DEAD", "OLDEST", "IN/S", "ACKED/S", "WAITING", "BLOCKED", "KEPT"}
	schedules := table{headings: []string{"SCHEDULE", "QUEUE", "NEXT"}}
	earlier := map[op.ID]sample.Container{}
	if before != nil {
		for _, c := range before.Containers {
			earlier[c.ID] = c
		}
	}
	for _, c := range s.Containers {
		if c.Queue != nil && c.Err == nil {
			queues.add(c.Length, f.queue(c, earlier[c.ID])...)
			for _, each := range c.Queue.Schedules {
				schedules.add(int(-each.Next.Sub(s.Time).Minutes()), show.Brief(each.Name, shownName), show.Brief(c.Name, shownName), f.tick(each.Next))
			}
		} else {
			plain.add(c.Length, f.container(c, earlier[c.ID])...)
		}
	}
	tables := []*table{&queues, &schedules, &plain, &clients}
	if height > 0 {
		fit(tables, height-len(lines))
	}
	for _, t := range tables {
		lines = append(lines, t.lines()...)
	}
	if height > 0 && len(lines) > height {
		lines = lines[:height]
	}
	return lines
}

func (f frame) rate(change int64) string {
	if f.before == nil {
		return unknown
	}
	rate := float64(change) / f.now.Time.Sub(f.before.Time).Seconds()
	if change != 0 && -10 < rate && rate < 10 {
		return fmt.Sprintf("%.1f", rate)
	}
	return humanize.Comma(int64(rate))
}

// operations counts those begun in a slot between the samples. Naming a slot restarts its sequence.
func (f frame) operations(slot pmem.Slot) int64 {
	count := f.now.Sequences[slot]
	if f.before != nil && int(slot) < len(f.before.Sequences) && f.before.Sequences[slot] <= count {
		count -= f.before.Sequences[slot]
	}
	return int64(count)
}

func (f frame) summary(title string) []string {
	s, operations := f.now, int64(0)
	for slot := range s.Sequences {
		operations += f.operations(pmem.Slot(slot))
	}
	space := fmt.Sprintf("heap: %s   disk: %s", show.Size(s.HeapSize), show.Size(s.DiskSize))
	if s.MaxDisk != 0 {
		space += " of " + show.Size(s.MaxDisk)
	}
	if s.MaxSize != 0 {
		space += "   cap: " + show.Size(s.MaxSize)
	}
	lines := []string{
		s.Time.Format(time.TimeOnly) + "   " + show.Text(title),
		fmt.Sprintf("other processes: %d   their clients: %d   operations/s: %s", s.Processes-1, len(s.Clients), f.rate(operations)),
		fmt.Sprintf("durability lag: %v   checkpoint: %d   %s", s.DurabilityLag.Round(time.Millisecond), s.Checkpoint, space),
	}
	if s.Checkpointer != "" && s.DurabilityLag > time.Second {
		lines = append(lines, show.Line("a checkpoint is held up in "+s.Checkpointer))
	}
	if s.CheckpointError != nil {
		lines = append(lines, show.Line("the last checkpoint failed: "+s.CheckpointError.Error()))
	}
	if err := s.Err(); err != nil {
		lines = append(lines, show.Line(err.Error()))
	}
	return lines
}

func number(n int) string { return humanize.Comma(int64(n)) }

func (f frame) container(c, before sample.Container) []string {
	length, change := number(c.Length), unknown
	switch {
	case c.Err != nil:
		length = "?"
	case !c.Exact:
		length += "+"
	case before.Exact && before.Err == nil:
		change = f.rate(int64(c.Length - before.Length))
	}
	return []string{show.Brief(c.Name, shownName), show.Text(c.Kind), length, change}
}

func (f frame) queue(c, before sample.Container) []string {
	q, name, oldest, waiting, in, acked := c.Queue, show.Brief(c.Name, shownName), unknown, unknown, unknown, unknown
	if q.Paused {
		name += " (paused)"
	}
	if q.Ready > 0 {
		oldest, waiting = q.Oldest.Round(time.Second).String(), q.Waiting.Round(time.Second).String()
	}
	if before.Queue != nil && before.Err == nil {
		in, acked = f.rate(int64(q.Enqueued-before.Queue.Enqueued)), f.rate(int64(q.Acked-before.Queue.Acked))
	}
	return []string{
		name, number(q.Ready), number(q.Delayed), number(q.Running), number(q.Dead), oldest, in, acked,
		waiting, number(q.Blocked), number(q.Completed + q.Cancelled),
	}
}

func (f frame) tick(next time.Time) string {
	left := next.Sub(f.now.Time).Round(time.Second)
	if left < 0 {
		return (-left).String() + " overdue"
	}
	return "in " + left.String()
}

func (f frame) clients() table {
	t := table{headings: []string{"SLOT", "CLIENT", "PID", "HOST", "OPERATIONS/S"}}
	for _, c := range f.now.Clients {
		name, operations := unknown, f.operations(c.Slot)
		if c.Name != "" {
			name = show.Brief(c.Name, shownName)
		}
		t.add(int(operations), strconv.Itoa(int(c.Slot)), name, strconv.Itoa(c.Process.PID), show.Brief(c.Process.Host, shownName), f.rate(operations))
	}
	return t
}

type table struct {
	headings []string
	rows     []row
	hidden   int
}

type row struct {
	weight int // the lightest are hidden first
	cells  []string
}

func (t *table) add(weight int, cells ...string) { t.rows = append(t.rows, row{weight, cells}) }

func (t *table) height() int {
	if len(t.rows) == 0 {
		return 0
	}
	return 2 + len(t.rows) + min(t.hidden, 1)
}

// fit hides rows of whichever table is tallest, until all have room or one row each.
func fit(tables []*table, room int) {
	for {
		total := 0
		for _, t := range tables {
			total += t.height()
		}
		tallest := slices.MaxFunc(tables, func(a, b *table) int { return cmp.Compare(len(a.rows), len(b.rows)) })
		if total <= room || len(tallest.rows) <= 1 {
			return
		}
		if tallest.hidden == 0 {
			slices.SortStableFunc(tallest.rows, func(a, b row) int { return cmp.Compare(b.weight, a.weight) })
		}
		tallest.rows, tallest.hidden = tallest.rows[:len(tallest.rows)-1], tallest.hidden+1
	}
}

func (t *table) lines() []string {
	if len(t.rows) == 0 {
		return nil
	}
	var out strings.Builder
	aligned := show.NewTable(&out, t.headings...)
	for _, r := range t.rows {
		aligned.Row(r.cells...)
	}
	_ = aligned.Flush() // into memory
	if t.hidden > 0 {
		fmt.Fprintf(&out, "and %s more\n", number(t.hidden))
	}
	return strings.Split("\n"+strings.TrimSuffix(out.String(), "\n"), "\n")
}
