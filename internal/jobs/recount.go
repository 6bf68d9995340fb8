package jobs

// This file makes a queue's counters and notes fit its jobs, when it is new or has been
// rebuilt from elements that may be incomplete; and verifies that they do.

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/tally"
	"github.com/nvstore/nvstore/pmem"
)

// census is what the parts hold.
type census struct {
	jobs       [listCount]uint64
	notes      [tables]uint64
	releases   uint64
	lastSerial uint64
	disordered bool // fresh is, beyond what orderedFrom allows
	unindexed  uint64
	groups     map[uint64]*group
	// holders has the keys that unfinished jobs hold.
	holders map[string]bool
	// wrong has the notes that do not fit the jobs, and missing the timers that schedules lack.
	wrong, missing [][]byte
	// twice is a serial that two jobs have, or 0. Only Verify looks for one.
	twice uint64
}

func (c *call) takeCensus(seen map[uint64]bool) (*census, error) {
	s := &census{groups: map[uint64]*group{}, holders: map[string]bool{}}
	err := c.doBare(func() error {
		for l := range listCount {
			var previous uint64
			visit := func(j *job, damage error) bool {
				if s.jobs[l]++; damage == nil {
					serial := j.ID.Serial
					s.disordered = s.disordered || l == fresh && serial < previous && previous >= c.tally().Read(orderedFrom)
					if s.lastSerial, previous = max(s.lastSerial, serial), serial; seen[serial] {
						s.twice = serial
					} else if seen != nil {
						seen[serial] = true
					}
					c.enrol(s, j)
				}
				return true
			}
			var err error
			switch l {
			case fresh:
				err = c.scanFresh(0, visit)
			case staged:
				err = c.scanStaged(visit)
			default:
				err = c.scanList(l, firstPlace(l), visit)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return s, c.eachNote([]byte{}, 0, func(key, _ []byte) error { return c.doBare(func() error { return c.enrolNote(s, key) }) })
}

func (c *call) enrol(s *census, j *job) {
	defer c.x.ReuseHazards(c.x.HazardMark())
	if c.indexed(j) && nothing(c.x.Observe(func() error { return c.findNote(&c.note, c.indexKey(j), placeSize) })) {
		s.unindexed++
	}
	if j.list == dead || j.list.kept() {
		return
	}
	if j.is(holdsKey) {
		s.holders[string(j.key())] = true
	}
	if len(j.Group) == 0 || j.list != grouped && !j.list.running() && !j.is(leads) {
		return
	}
	shelf := j.groupShelf
	if s.groups[shelf] == nil {
		s.groups[shelf] = &group{shelf: shelf, name: slices.Clone(j.Group)}
	}
	g := s.groups[shelf]
	if g.led, g.queued = g.led || j.is(leads), g.queued || j.list == grouped; j.list.running() {
		g.running++
	}
}

func (c *call) enrolNote(s *census, key []byte) error {
	t, in, fits := table(key[0]), reader{rest: key}, true
	if t >= tables {
		return nil
	}
	s.notes[t]++
	err := c.x.Observe(func() (err error) {
		switch in := in; {
		case t.isIndex():
			fits, err = c.indexFits(key)
		case t == signpostTable:
			fits = c.tally().Read(counted) != 0
			if serial := maxSerial - in.word()&maxSerial; fits {
				err = c.findFresh(&c.job, serial)
				fits = err == nil
			}
		case t == groupTable:
			in.bytes(1)
			shelf, stored := in.word(), groupStateIn(reader{rest: key[min(groupPrefix, len(key)):]})
			g := cmp.Or(s.groups[shelf], new(group))
			fits = stored.running == g.running && stored.led == g.led && (stored.queued || !g.queued)
			g.exists = fits
		case t == countdownTable:
			err = c.seekAt(&c.job, parkedPart, place{shelf: blockedShelf, serial: in.word() & maxSerial})
			fits = err == nil
		case t == scheduleTable && len(key) >= 10:
			timer := tickKey(string(key[2:len(key)-8]), Instant(big.Uint64(key[len(key)-8:])))
			if err = c.findNote(&c.note, timer, len(timer)); nothing(err) {
				s.missing = append(s.missing, timer)
			}
		}
		return unless(err, errNothing)
	})
	if t == endingTable && key[len(key)-1] != 0 {
		s.releases++
	}
	if !fits {
		s.wrong = append(s.wrong, key)
	}
	return err
}

// indexFits reports whether an index note leads to a job that should have it.
func (c *call) indexFits(key []byte) (bool, error) {
	t, in, j := table(key[0]), reader{rest: key}, &c.job
	serial, p := in.word()&maxSerial, lists[[...]list{delayedIndex: delayed, readyIndex: ready, groupedIndex: grouped, detachedIndex: detached, keptIndex: completed}[t]].part
	err := c.seekAt(j, p, place{in.word(), in.word(), serial})
	return err == nil && lists[j.list].index == t && c.indexed(j), unless(err, errNothing)
}

// counters returns what the counters should be. It keeps the totals where it can:
// a job that has been lost counts as never enqueued.
func (s *census) counters(t tally.Tally) (want [counters]uint64) {
	for counter := range counters {
		want[counter] = t.Read(counter)
	}
	enqueued := want[acked] + want[removed]
	for l, count := range s.jobs {
		if counter := lists[l].counter; counter != none {
			want[counter] = count
		}
		if !list(l).kept() {
			enqueued += count
		}
	}
	want[counted], want[unindexed] = 1, s.unindexed
	want[endings], want[releases] = s.notes[endingTable], s.releases
	want[linking], want[edges], want[notices] = s.notes[linkingTable], s.notes[edgeTable], s.notes[noticeTable]
	want[settingsVersion] = max(want[settingsVersion], 1) * s.notes[settingsTable]
	want[issued] = max(want[issued], s.lastSerial, enqueued)
	want[skipped] = want[issued] - enqueued
	running := s.jobs[leased] + s.jobs[detached]
	delivered := max(want[deliveries]/2, want[acked]+running)
	want[deliveries], want[returned] = 2*delivered+want[deliveries]%2, delivered-want[acked]-running
	if s.disordered {
		want[orderedFrom] = want[issued] + 1
	}
	return want
}

// errCounted says that another client has finished the recount.
var errCounted = errors.New("the queue has been counted")

// recount makes the counters and notes fit the jobs, once. Nobody else changes a queue
// before that. Several clients may try at once: they find the same faults, and each
// round that mends one commits only while the queue is still uncounted.
func (c *call) recount() error {
	var done, upgraded bool
	err := c.x.Do(func() error {
		err := c.x.Enter(c.part(countersPart))
		if err == nil {
			done, upgraded = c.tally().Read(counted) != 0, c.tally().Read(firstNew) != 0
			c.settings = &versionedSettings{c.settings.Settings, c.tally().Read(settingsVersion)} // the note may be lost
		}
		return err
	})
	if err == nil && !upgraded {
		err = unless(c.mend(c.planUpgrade), errCounted)
	}
	if err == nil && !done {
		err = unless(c.mendAll(), errCounted)
	}
	if c.settings = c.current.Load(); err != nil {
		return err
	}
	return c.do(func() error { return nil })
}

// planUpgrade is all that a queue of format 1 needs. It takes no space.
func (c *call) planUpgrade() error {
	t := c.tally()
	if t.Read(firstNew) != 0 {
		return errCounted
	}
	t.Set(firstNew, 0, t.Read(issued)+1)
	t.Set(identity, t.Read(identity), cmp.Or(t.Read(identity), uint64(c.Entry.ID())&maxSerial))
	return nil
}

func (c *call) mend(plan func() error) error {
	return c.doBare(func() error { return c.chore(plan) })
}

func (c *call) uncounted() error {
	if c.tally().Add(counted, 0) != 0 {
		return errCounted
	}
	return nil
}

func (c *call) mendAll() error {
	guarded := func(plan func() error) error {
		return unless(c.mend(func() error {
			if err := c.uncounted(); err != nil {
				return err
			}
			return plan()
		}), errNothing)
	}
	// A signpost has an offset in the store that the queue came from.
	if err := c.dropSignposts(c.uncounted); err != nil {
		return err
	}
	s, err := c.takeCensus(nil)
	if err != nil {
		return err
	}
	var plans []func() error
	for _, key := range s.wrong {
		plans = append(plans, func() error { return c.planDropNote(key) })
	}
	for _, key := range s.missing {
		plans = append(plans, func() error { return c.planAddNote(key, op.Value{}) })
	}
	for _, shelf := range slices.Sorted(maps.Keys(s.groups)) {
		if g := s.groups[shelf]; !g.exists {
			plans = append(plans, func() error { return c.planPutNote(g.key(nil, shelf), groupPrefix, op.Small(g.name)) })
		}
	}
	keys, err := c.strayKeys(s)
	for _, key := range keys {
		plans = append(plans, func() error { _, err := c.planDropKey(key); return err })
	}
	for i := 0; i < len(plans) && err == nil; i++ {
		err = guarded(plans[i])
	}
	if err != nil {
		return err
	}
	return guarded(func() error {
		t := c.tally()
		want := s.counters(t)
		if len(s.groups) > 0 {
			want[regrouping] = 1 // a leader may have been lost
		}
		for counter := range counters {
			if have := t.Read(counter); have != want[counter] {
				t.Set(counter, have, want[counter])
			}
		}
		return nil
	})
}

// strayKeys returns the keys that are held by no job.
func (c *call) strayKeys(s *census) (stray [][]byte, err error) {
	err = c.doBare(func() error {
		sorted.Scan(c.x, c.part(keysPart), func(e *op.Element) bool {
			if o, err := c.loadOwner(e); err == nil && o.is(holdsKey) && !s.holders[string(e.Key)] {
				stray = append(stray, slices.Clone(e.Key))
			}
			return true
		})
		return nil
	})
	return stray, err
}

// Verify checks a queue that nobody is changing: that no job is in two places, that the
// counters and notes fit the jobs, and that no group or key is held by a job that has gone.
func (q *Queue) Verify(x *op.Client) error {
	return q.run(x, func(c *call) error {
		s, err := c.takeCensus(map[uint64]bool{})
		if err != nil {
			return err
		}
		stray, err := c.strayKeys(s)
		if err != nil {
			return err
		}
		return c.doBare(func() error {
			if fault := c.fault(s, stray); fault != "" {
				return fmt.Errorf("%w: queue %q has %s", pmem.ErrCorrupt, q.Entry.Name, fault)
			}
			return nil
		})
	})
}

func (c *call) fault(s *census, strayKeys [][]byte) string {
	switch {
	case s.twice != 0:
		return fmt.Sprintf("job %d twice", s.twice)
	case len(s.wrong) > 0:
		return fmt.Sprintf("a note, %x, that does not fit its jobs", s.wrong[0])
	case len(s.missing) > 0:
		return "a schedule with no timer"
	case len(strayKeys) > 0:
		return fmt.Sprintf("a key, %q, that is held by no job", strayKeys[0])
	}
	for _, g := range s.groups {
		if !g.exists || !g.led && g.running == 0 && c.tally().Read(regrouping) == 0 {
			return fmt.Sprintf("a group, %q, that has no note or no leader", g.name)
		}
	}
	for counter, want := range s.counters(c.tally()) {
		if got := c.tally().Read(tally.Counter(counter)); got != want {
			return fmt.Sprintf("%d in its counter %q, and not %d", got, counterNames[counter], want)
		}
	}
	return ""
}
