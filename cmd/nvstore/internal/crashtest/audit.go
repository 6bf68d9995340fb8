package crashtest

// The audit replays the logs in the order of the clock. An operation takes effect
// at some instant between its start and its end, so a value is surely in a lane
// from the end of the operation that gave it to the start of the one that took
// it, and can be there only from the start of the first to the end of the second.
// Every rule below holds for any linearizable history: none raises a false alarm.

import (
	"fmt"
	"math"
	"slices"
)

// presence is the account of one token in one lane, while it is unbalanced or being read.
type presence struct {
	token                                          token
	givesBegun, givesEnded, takesBegun, takesEnded int
	readers                                        int
	// since is when the token last became sure to be there.
	since tick
	// least and most bound its position in the lane.
	least, most int64
}

func (s *presence) sure() int { return max(s.givesEnded-s.takesBegun, 0) }

type presenceKey struct {
	lane  lane
	token token
}

type audit struct {
	places    []string
	presences map[presenceKey]*presence
	// present lists, oldest first, the tokens that are sure to be in each lane.
	present map[lane][]*presence
}

// cursor is the audit's place in a log.
type cursor struct {
	events []event
	inside bool
	// gone is how many times the running event's token had left when it began.
	gone int
}

func (c *cursor) next() tick {
	switch {
	case len(c.events) == 0:
		return never
	case c.inside:
		return c.events[0].end
	}
	return c.events[0].start
}

// auditLogs verifies logs that begin and end with every container empty.
func auditLogs(logs [][]event, places []string) error {
	a := audit{places: places, presences: map[presenceKey]*presence{}, present: map[lane][]*presence{}}
	logs = slices.Concat(logs, sideLogs(logs))
	cursors := make([]cursor, len(logs))
	for i, events := range logs {
		cursors[i].events = events
	}
	for {
		c := &cursors[0]
		for i := range cursors {
			if cursors[i].next() < c.next() {
				c = &cursors[i]
			}
		}
		if c.next() == never {
			break
		}
		if c.inside = !c.inside; c.inside {
			c.gone = a.begin(&c.events[0])
			continue
		}
		if err := a.end(&c.events[0], c.gone); err != nil {
			return err
		}
		c.events = c.events[1:]
	}
	for key := range a.presences {
		return a.violation("lost", key.lane, "value %d went in and never came out", key.token)
	}
	return nil
}

// sideLogs gives each further token of a batch an event, as if another client had moved it at the same time.
func sideLogs(logs [][]event) (more [][]event) {
	for _, events := range logs {
		var sides [len(intent{}.also)][]event
		for i := range events {
			e := &events[i]
			for n, t := range e.also {
				if t != 0 {
					sides[n] = append(sides[n], event{intent: intent{from: e.from, to: e.to, took: t}, start: e.start})
					sides[n][len(sides[n])-1].finish(e.result(), e.end)
				}
			}
		}
		more = append(more, slices.DeleteFunc(sides[:], func(side []event) bool { return side == nil })...)
	}
	return more
}

func (a *audit) violation(sort string, l lane, format string, arguments ...any) error {
	return fmt.Errorf("%w: %s: in %q, key %d: %s", ErrViolation, sort, a.places[l.place], l.key, fmt.Sprintf(format, arguments...))
}

func (a *audit) presence(l lane, t token) *presence {
	s := a.presences[presenceKey{l, t}]
	if s == nil {
		s = &presence{token: t, least: math.MaxInt64, most: math.MinInt64}
		a.presences[presenceKey{l, t}] = s
	}
	return s
}

func (a *audit) closeIfBalanced(l lane, s *presence) {
	if s.readers == 0 && s.givesBegun == s.givesEnded && s.takesBegun == s.takesEnded && s.givesEnded == s.takesEnded {
		delete(a.presences, presenceKey{l, s.token})
	}
}

func (e *event) hasSource() bool {
	return e.from.place != 0 && (e.result() == changed || e.result() == saw)
}

// position bounds where an event put a value, on a line that runs from front to back.
func (e *event) position(to spot) (least, most int64) {
	const rankWidth = 1 << 50
	middle := int64(to.rank) * rankWidth
	switch to.side {
	case front:
		return middle - int64(e.end), middle - int64(e.start)
	case back:
		return middle + int64(e.start), middle + int64(e.end)
	default:
		return middle - rankWidth/4, middle + rankWidth/4
	}
}

func (a *audit) begin(e *event) (gone int) {
	if e.hasSource() {
		s := a.presence(e.from.lane, e.took)
		if gone = s.takesEnded; e.result() == saw {
			s.readers++
		} else if s.takesBegun++; s.givesEnded == s.takesBegun {
			present := a.present[e.from.lane]
			i := slices.Index(present, s)
			a.present[e.from.lane] = slices.Delete(present, i, i+1)
		}
	}
	for _, to := range e.to {
		if to.place != 0 && e.result() == changed {
			s := a.presence(to.lane, e.given())
			least, most := e.position(to)
			s.givesBegun, s.least, s.most = s.givesBegun+1, min(s.least, least), max(s.most, most)
		}
	}
	return gone
}

func (a *audit) end(e *event, gone int) error {
	if e.result() == missed {
		if present := a.present[e.from.lane]; len(present) > 0 && present[0].since < e.start {
			return a.violation("lost", e.from.lane, "nothing was found while value %d was there", present[0].token)
		}
	}
	if e.hasSource() {
		if err := a.endSource(e, gone); err != nil {
			return err
		}
	}
	for _, to := range e.to {
		if to.place == 0 || e.result() != changed {
			continue
		}
		s := a.presence(to.lane, e.given())
		if s.givesEnded++; s.sure() == 1 {
			s.since, a.present[to.lane] = e.end, append(a.present[to.lane], s)
		}
		if to.single && (s.sure() > 1 || len(a.present[to.lane]) > 1) {
			return a.violation("lost", to.lane, "value %d went in while the key had another", s.token)
		}
		a.closeIfBalanced(to.lane, s)
	}
	return nil
}

func (a *audit) endSource(e *event, gone int) error {
	from := e.from
	s := a.presence(from.lane, e.took)
	if e.result() == saw {
		s.readers--
	} else {
		gone = s.takesEnded
		s.takesEnded++
	}
	if s.givesBegun <= gone {
		return a.violation("repeated", from.lane, "value %d came out more often than it went in", s.token)
	}
	if from.side != anywhere {
		for _, other := range a.present[from.lane] {
			if other.since < e.start && (from.side == front && other.most < s.least || from.side == back && other.least > s.most) {
				return a.violation("reordered", from.lane, "value %d came out past value %d", s.token, other.token)
			}
		}
	}
	a.closeIfBalanced(from.lane, s)
	return nil
}
