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
	"github.com/nvstore/nvstore/internal/show"
	"github.com/nvstore/nvstore/pmem"
)

const (
	shownName = 28 // bytes
	unknown   = "-"
)

// frame is a sample and the one before it, which is nil at first.
type frame struct{ now, before *Sample }

// Frame returns the lines of top. Rates are those since an earlier sample, which may
// be nil. If they exceed a height other than 0, the longest containers and the busiest clients stay.
func (s *Sample) Frame(title string, before *Sample, height int) []string {
	f := frame{s, before}
	lines, plain, queues, clients := f.summary(title), table{}, table{}, f.clients()
	plain.headings = []string{"CONTAINER", "KIND", "LENGTH", "CHANGE/S"}
	queues.headings = []string{"QUEUE", "READY", "DELAYED", "RUNNING", "DEAD", "OLDEST", "IN/S", "ACKED/S", "WAITING", "BLOCKED", "KEPT"}
	schedules := table{headings: []string{"SCHEDULE", "QUEUE", "NEXT"}}
	earlier := map[op.ID]container{}
	if before != nil {
		for _, c := range before.containers {
			earlier[c.id] = c
		}
	}
	for _, c := range s.containers {
		if c.queue != nil && c.err == nil {
			queues.add(c.length, f.queue(c, earlier[c.id])...)
			for _, each := range c.queue.schedules {
				schedules.add(int(-each.next.Sub(s.time).Minutes()), show.Brief(each.name, shownName), show.Brief(c.name, shownName), f.tick(each.next))
			}
		} else {
			plain.add(c.length, f.container(c, earlier[c.id])...)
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
	rate := float64(change) / f.now.time.Sub(f.before.time).Seconds()
	if change != 0 && -10 < rate && rate < 10 {
		return fmt.Sprintf("%.1f", rate)
	}
	return humanize.Comma(int64(rate))
}

// operations counts those begun in a slot between the samples. Naming a slot restarts its sequence.
func (f frame) operations(slot pmem.Slot) int64 {
	count := f.now.sequences[slot]
	if f.before != nil && int(slot) < len(f.before.sequences) && f.before.sequences[slot] <= count {
		count -= f.before.sequences[slot]
	}
	return int64(count)
}

func (f frame) summary(title string) []string {
	s, operations := f.now, int64(0)
	for slot := range s.sequences {
		operations += f.operations(pmem.Slot(slot))
	}
	space := fmt.Sprintf("heap: %s   disk: %s", show.Size(s.HeapSize), show.Size(s.DiskSize))
	if s.MaxSize != 0 {
		space += "   cap: " + show.Size(s.MaxSize)
	}
	lines := []string{
		s.time.Format(time.TimeOnly) + "   " + show.Text(title),
		fmt.Sprintf("other processes: %d   their clients: %d   operations/s: %s", s.Processes-1, len(s.clients), f.rate(operations)),
		fmt.Sprintf("durability lag: %v   checkpoint: %d   %s", s.DurabilityLag.Round(time.Millisecond), s.checkpoint, space),
	}
	if s.checkpointer != "" && s.DurabilityLag > time.Second {
		lines = append(lines, show.Line("a checkpoint is held up in "+s.checkpointer))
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

func (f frame) container(c, before container) []string {
	length, change := number(c.length), unknown
	switch {
	case c.err != nil:
		length = "?"
	case !c.exact:
		length += "+"
	case before.exact && before.err == nil:
		change = f.rate(int64(c.length - before.length))
	}
	return []string{show.Brief(c.name, shownName), show.Text(c.kind), length, change}
}

func (f frame) queue(c, before container) []string {
	q, name, oldest, waiting, in, acked := c.queue, show.Brief(c.name, shownName), unknown, unknown, unknown, unknown
	if q.Paused {
		name += " (paused)"
	}
	if q.Ready > 0 {
		oldest, waiting = q.Oldest.Round(time.Second).String(), q.Waiting.Round(time.Second).String()
	}
	if before.queue != nil && before.err == nil {
		in, acked = f.rate(int64(q.Enqueued-before.queue.Enqueued)), f.rate(int64(q.Acked-before.queue.Acked))
	}
	return []string{
		name, number(q.Ready), number(q.Delayed), number(q.Running), number(q.Dead), oldest, in, acked,
		waiting, number(q.Blocked), number(q.Completed + q.Cancelled),
	}
}

func (f frame) tick(next time.Time) string {
	left := next.Sub(f.now.time).Round(time.Second)
	if left < 0 {
		return (-left).String() + " overdue"
	}
	return "in " + left.String()
}

func (f frame) clients() table {
	t := table{headings: []string{"SLOT", "CLIENT", "PID", "HOST", "OPERATIONS/S"}}
	for _, c := range f.now.clients {
		name, operations := unknown, f.operations(c.slot)
		if c.name != "" {
			name = show.Brief(c.name, shownName)
		}
		t.add(int(operations), strconv.Itoa(int(c.slot)), name, strconv.Itoa(c.process.PID), show.Brief(c.process.Host, shownName), f.rate(operations))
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
