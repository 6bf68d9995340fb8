package jobs

// This file stores schedules. Each has a note with its definition, and a timer for its
// next tick. Ticks.go makes their jobs.

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/ticks"
	"github.com/nvstore/nvstore/pmem"
)

// Limits on a schedule.
const (
	MaxScheduleBody = 1 << 20
	MaxCatchUp      = 1000
)

// The headers of a job that a schedule has made: its name, and the tick in RFC 3339.
const (
	ScheduleHeader = "nvstore.schedule"
	TickHeader     = "nvstore.tick"
)

// SkipMissed is the CatchUp that makes no job for a tick that was missed.
const SkipMissed = -1

// Schedule is a schedule's definition.
type Schedule struct {
	Name   string
	Timing ticks.Timing
	// CatchUp is how many of the latest ticks that are due make jobs: SkipMissed, or at least 1.
	CatchUp int
	// Job is the draft of each job, but for its queue. It has no At, ExpireAt or After.
	Job Draft
	// Next is set only by Schedules.
	Next Instant
}

// storedSchedule is a definition as JSON, with users' text as bytes, which JSON would otherwise alter.
type storedSchedule struct {
	ticks.Timing
	*More
	CatchUp  int           `json:"catch_up"`
	Body     []byte        `json:"body,omitzero"`
	Envelope []byte        `json:"envelope,omitzero"`
	Key      []byte        `json:"key,omitzero"`
	Group    []byte        `json:"group,omitzero"`
	Priority int32         `json:"priority,omitzero"`
	Delay    time.Duration `json:"delay_ns,omitzero"`
}

func (s *Schedule) encode() []byte {
	d, m := &s.Job, s.Job.more()
	e := Envelope{Headers: m.Headers}
	encoded, _ := json.Marshal(storedSchedule{s.Timing, m, s.CatchUp, d.Body, e.appendTo(nil), []byte(d.Key), []byte(m.Group), d.Priority, d.Delay})
	return encoded
}

// A definition's key is its name, after a byte of size, and then its next tick.
func schedulePrefix(name string) []byte {
	return append(append(scheduleTable.key(nil), byte(len(name))), name...)
}

func decodeSchedule(key, value []byte) (*Schedule, error) {
	in, stored := reader{rest: key[1:]}, storedSchedule{More: new(More)}
	s := &Schedule{Name: string(in.bytes(uint64(in.fixed(1)[0])))}
	var e Envelope
	err := json.Unmarshal(value, &stored)
	if s.Next = Instant(in.word()); err == nil && !in.failed && e.decode(stored.Envelope) {
		stored.Headers, stored.More.Group = e.Headers, string(stored.Group)
		s.Timing, s.CatchUp = stored.Timing, stored.CatchUp
		s.Job = Draft{Body: stored.Body, Key: string(stored.Key), Priority: stored.Priority, Delay: stored.Delay, More: stored.More}
		if _, err = s.check(); err == nil {
			return s, nil
		}
	}
	return nil, fmt.Errorf("%w: schedule %q is not valid", pmem.ErrCorrupt, s.Name)
}

func (s *Schedule) check() (*ticks.Series, error) {
	m := s.Job.more()
	switch err := cmp.Or(backup.CheckName(s.Name), m.check(s.Job.Key)); {
	case err != nil:
		return nil, err
	case len(s.Job.Body) > MaxScheduleBody || len(s.Job.Key) > MaxKey || s.CatchUp > MaxCatchUp || s.CatchUp < SkipMissed || s.CatchUp == 0:
		return nil, fmt.Errorf("%w: a schedule has a body of at most 1 MiB and a key of at most 1 KiB, and catches up on at most %d ticks", pmem.ErrLimit, MaxCatchUp)
	case s.Job.At != 0 || m.ExpireAt != 0 || len(m.After) != 0:
		return nil, fmt.Errorf("%w: a schedule's jobs cannot have one fixed time, or wait for other jobs", op.ErrUnsupported)
	}
	series, err := s.Timing.Series()
	if err != nil {
		return nil, fmt.Errorf("%w: %w", op.ErrSettings, err)
	}
	return series, nil
}

// after returns a series' next tick, which for one that has no more is the last instant there is.
func after(series *ticks.Series, at Instant) Instant {
	if next := series.Next(at.Time()); !next.IsZero() {
		return InstantOf(next)
	}
	return InstantOf(time.Unix(1<<40, 0))
}

// findSchedule leaves a definition in n, and returns its next tick.
func (c *call) findSchedule(n *note, name string) (Instant, error) {
	prefix := schedulePrefix(name)
	if err := c.findNote(n, prefix, len(prefix)); err != nil {
		return 0, err
	}
	in := n.fields(len(prefix))
	return Instant(in.word()), nil
}

func tickKey(name string, at Instant) []byte { return append(tickTable.key(nil, uint64(at)), name...) }

// planUnschedule removes a definition that has been found, and its timer. The caller passes its value on, or discards it.
func (c *call) planUnschedule(n *note, name string, next Instant) error {
	if err := n.cursor.Remove(); err != nil {
		return err
	}
	key := tickKey(name, next)
	if err := c.findNote(&c.note, key, len(key)); err != nil || len(c.note.Key) != len(key) {
		return unless(err, errNothing)
	}
	return c.planRemoveNote(&c.note)
}

func (c *call) planSchedule(name string, next Instant, definition op.Value) error {
	if err := c.planGive(notesPart, big.AppendUint64(schedulePrefix(name), uint64(next)), definition); err != nil {
		return err
	}
	t, now := c.tally(), uint64(c.Clock.Wall()/Instant(time.Second))
	t.Set(lastTick, t.Read(lastTick), max(now, t.Read(lastTick)))
	c.planAlert()
	return c.planAddNote(tickKey(name, next), op.Value{})
}

// SetSchedule adds a schedule, or replaces the one of its name. If the timing is the same, so is the next tick.
func (q *Queue) SetSchedule(x *op.Client, s *Schedule) error {
	series, err := s.check()
	if err != nil {
		return err
	}
	return q.run(x, func(c *call) error {
		return c.do(func() error {
			c.begin(backup.Schedule)
			definition, err := x.NewValue(s.encode())
			if err != nil {
				return err
			}
			return x.Compose(func() error {
				var n note
				next := after(series, c.Clock.Wall())
				due, err := c.findSchedule(&n, s.Name)
				if nothing(err) {
					n.cursor.KeepGap() // or two clients could each add one
					return c.planSchedule(s.Name, next, definition)
				} else if err != nil {
					return err
				}
				if old, err := decodeSchedule(n.Key, n.Value.Bytes); err == nil && old.Timing == s.Timing {
					next = due
				}
				x.Discard(&n.Element)
				if err := c.planUnschedule(&n, s.Name, due); err != nil {
					return err
				}
				return c.planSchedule(s.Name, next, definition)
			})
		})
	})
}

// Unschedule removes a schedule, or returns op.ErrNotFound.
func (q *Queue) Unschedule(x *op.Client, name string) error {
	if err := backup.CheckName(name); err != nil {
		return err
	}
	return q.run(x, func(c *call) error {
		return c.operate(backup.Schedule, func() error {
			var n note
			next, err := c.findSchedule(&n, name)
			if err != nil {
				return err
			}
			x.Discard(&n.Element)
			return c.planUnschedule(&n, name, next)
		})
	})
}

// Schedules returns the schedules, by name.
func (q *Queue) Schedules(x *op.Client) (all []*Schedule, err error) {
	err = q.run(x, func(c *call) error { all, err = c.schedules(); return err })
	return all, err
}

func (c *call) schedules() (all []*Schedule, err error) {
	err = c.eachNote(scheduleTable.key(nil), 1, func(key, value []byte) error {
		s, err := decodeSchedule(key, value)
		if err == nil {
			// One whose timer moves on meanwhile is met again.
			all = append(slices.DeleteFunc(all, func(old *Schedule) bool { return old.Name == s.Name }), s)
		}
		return err
	})
	slices.SortFunc(all, func(a, b *Schedule) int { return cmp.Compare(a.Name, b.Name) })
	return all, err
}

// DraftAt returns the job of one tick.
func (s *Schedule) DraftAt(q *Queue, tick Instant) Draft {
	d, m := s.Job, *s.Job.more()
	m.Headers = maps.Collect(maps.All(m.Headers))
	m.Headers[ScheduleHeader], m.Headers[TickHeader] = s.Name, tick.Time().UTC().Format(time.RFC3339Nano)
	d.Queue, d.More = q, &m
	return d
}
