package ui

// This file is a queue's first page: its jobs by state, or those that a search finds.

import (
	"cmp"
	"encoding/hex"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
)

// state is a state of jobs, as the pages treat it.
type state struct {
	id   jobs.State
	Name string
	// Due says what a job's due time means in it, and Empty what would bring a job there.
	Due, Empty string
	count      func(*jobs.Stats) int
}

const keptAdvice = "A queue keeps finished jobs only for its retention, which is among its settings."

// states are in the order of their tabs.
var states = []*state{
	{jobs.Ready, "ready", "", "Jobs wait here for a worker. Add one with `nvstore push STORE QUEUE BODY`.", func(s *jobs.Stats) int { return s.Ready }},
	{jobs.Running, "running", "Lease ends", "A job is here while a worker holds it.", func(s *jobs.Stats) int { return s.Running }},
	{jobs.Delayed, "delayed", "Due", "Jobs wait here for their time, or to be tried again.", func(s *jobs.Stats) int { return s.Delayed }},
	{jobs.Blocked, "blocked", "", "Jobs wait here for other jobs to complete.", func(s *jobs.Stats) int { return s.Blocked }},
	{jobs.Dead, "dead", "Died", "A job comes here when it is out of attempts.", func(s *jobs.Stats) int { return s.Dead }},
	{jobs.Completed, "completed", "Finished", keptAdvice, func(s *jobs.Stats) int { return s.Completed }},
	{jobs.Cancelled, "cancelled", "Finished", keptAdvice, func(s *jobs.Stats) int { return s.Cancelled }},
}

func stateOf(id jobs.State) *state {
	return states[slices.IndexFunc(states, func(s *state) bool { return s.id == id })]
}

func stateNamed(name string) (*state, error) {
	if i := slices.IndexFunc(states, func(s *state) bool { return s.Name == name }); i >= 0 {
		return states[i], nil
	}
	return nil, refuse(http.StatusBadRequest, "Jobs have no such state.")
}

func (s *state) CanRetry() bool {
	return s.id == jobs.Dead || s.id == jobs.Delayed || s.id == jobs.Blocked
}

func (s *state) CanCancel() bool { return s.id != jobs.Completed && s.id != jobs.Cancelled }

func idText(id jobs.ID) string {
	packed := id.Pack()
	return hex.EncodeToString(packed[:])
}

func parseID(text string) (jobs.ID, error) {
	packed, err := hex.DecodeString(strings.TrimSpace(text))
	if err != nil || len(packed) != 16 {
		return jobs.ID{}, refuse(http.StatusBadRequest, "A job's id is 32 hexadecimal digits.")
	}
	return jobs.Unpack([16]byte(packed)), nil
}

type listingView struct {
	queueHead
	Charts []chart
	Tabs   []tab
	// State is nil in a search, and Count is then 0.
	State *state
	Count int
	Find  string
	Rows  []jobRow
	Pager pager
}

type tab struct {
	*state
	Count int
}

// jobRow is a job in a table. Damage hides its body, or if there is no ID all of it.
type jobRow struct {
	ID                         string
	Serial                     uint64
	State                      *state
	Preview, Key, Group, Error string
	Attempts                   int
	Enqueued, Due              time.Time
	Progress                   jobs.Progress
	Damage                     error
}

func (d *dashboard) queue(_ http.ResponseWriter, r *http.Request) (*page, error) {
	survey, err := d.watcher.survey()
	if err != nil {
		return nil, err
	}
	return d.queuePage(r, "queue", func(x *op.Client, q *jobs.Queue, head queueHead) (_ any, err error) {
		v := &listingView{queueHead: head, Find: param(r, "find")}
		v.Charts = cmp.Or(survey.byID[q.Entry.ID()], new(queueRow)).Series.Charts()
		for _, s := range states {
			v.Tabs = append(v.Tabs, tab{s, s.count(&v.Stats)})
		}
		from := cursorIn(r)
		if from != (cursor{}) {
			v.Pager.First = link("queue", "name", v.Name, "state", param(r, "state"), "find", v.Find)
		}
		if v.Find != "" {
			return v, v.search(x, q, from)
		}
		if v.State, err = stateNamed(cmp.Or(param(r, "state"), "ready")); err != nil {
			return nil, err
		}
		v.Count = v.State.count(&v.Stats)
		return v, v.list(x, q, from)
	})
}

// cursor is where a page starts: the number of a search's walk, and then a jobs.Position.
type cursor [1 + len(jobs.Position{})]byte

func cursorIn(r *http.Request) (c cursor) {
	decoded, _ := hex.DecodeString(param(r, "from")) // any bytes are a place
	copy(c[:], decoded)
	return c
}

func (c *cursor) position() jobs.Position { return jobs.Position(c[1:]) }

// pass moves on to after a job. A damaged one has no position.
func (c *cursor) pass(seen *jobs.Seen) {
	if seen.Damage == nil {
		copy(c[1:], seen.Position[:])
	}
}

func (v *listingView) list(x *op.Client, q *jobs.Queue, at cursor) error {
	return q.Scan(x, v.State.id, at.position(), func(seen *jobs.Seen) bool {
		if len(v.Rows) >= pageSize && (seen.Damage == nil || len(v.Rows) >= 10*pageSize) {
			v.Pager.Next = link("queue", "name", v.Name, "state", v.State.Name, "from", hex.EncodeToString(at[:]))
			return false
		}
		v.Rows = append(v.Rows, rowOfSeen(seen))
		at.pass(seen)
		return true
	})
}

// search finds the job of an id, the job of a key, and the jobs of a group.
func (v *listingView) search(x *op.Client, q *jobs.Queue, at cursor) error {
	if at == (cursor{}) {
		id, err := parseID(v.Find)
		if err == nil {
			err = v.addJob(x, q, id)
		}
		if len(v.Rows) == 0 && !errors.Is(err, nvstore.ErrCorrupt) {
			if id, err = q.Owner(x, v.Find); err == nil {
				err = v.addJob(x, q, id)
			}
		}
		if err != nil && !errors.Is(err, nvstore.ErrNotFound) {
			return err
		}
	}
	named := len(v.Rows)
	err := v.searchGroup(x, q, at)
	if named > 0 && len(v.Rows) == named {
		v.Pager.Next = "" // it is an id or a key, with no sign of being a group too
	}
	slices.SortStableFunc(v.Rows, func(a, b jobRow) int { return cmp.Compare(a.Serial, b.Serial) })
	v.Rows = slices.CompactFunc(v.Rows, func(a, b jobRow) bool { return a.ID == b.ID })
	return err
}

func (v *listingView) addJob(x *op.Client, q *jobs.Queue, id jobs.ID) error {
	found, err := q.Get(x, id)
	if err == nil {
		v.Rows = append(v.Rows, rowOf(&found.Record, found.State))
		v.Rows[len(v.Rows)-1].setBody(&found.Record, found.Value)
	}
	return err
}

// How many jobs a search looks at: few for its first page, which must be as cheap as any other, and many when asked to go on.
const firstBudget, laterBudget = 200, 50_000

// searchGroup finds at once the jobs that wait for their turn. Nothing leads from a group to its
// other jobs, so it walks each state for those, the likely short ones first, as far as its budget goes.
func (v *listingView) searchGroup(x *op.Client, q *jobs.Queue, at cursor) error {
	const awaitingTurn = 1 // the walk that is of the group, and not of a state
	walks := [...]jobs.State{jobs.Running, awaitingTurn: jobs.Ready, jobs.Dead, jobs.Delayed, jobs.Blocked, jobs.Ready, jobs.Cancelled, jobs.Completed}
	budget := laterBudget
	if at == (cursor{}) {
		budget = firstBudget
	}
	visit := func(seen *jobs.Seen) bool {
		if at[0] != awaitingTurn && seen.AwaitsTurn() {
			return false
		}
		if budget--; budget < 0 || len(v.Rows) >= pageSize {
			v.Pager.Next = link("queue", "name", v.Name, "find", v.Find, "from", hex.EncodeToString(at[:]))
			return false
		}
		if at.pass(seen); string(seen.Group) == v.Find {
			v.Rows = append(v.Rows, rowOfSeen(seen))
		}
		return true
	}
	var err error
	for ; int(at[0]) < len(walks) && v.Pager.Next == "" && err == nil; at = (cursor{at[0] + 1}) {
		if at[0] == awaitingTurn {
			err = q.ScanGroup(x, v.Find, at.position(), visit)
		} else {
			err = q.Scan(x, walks[at[0]], at.position(), visit)
		}
	}
	return err
}

func rowOf(r *jobs.Record, in jobs.State) jobRow {
	return jobRow{
		ID: idText(r.ID), Serial: r.ID.Serial, State: stateOf(in), Key: string(r.Key), Group: string(r.Group), Error: string(r.Error),
		Attempts: int(r.Attempts), Enqueued: r.Enqueued.Time(), Due: r.Due.Time(), Progress: r.Progress(),
	}
}

func rowOfSeen(seen *jobs.Seen) jobRow {
	if seen.Damage != nil {
		return jobRow{Damage: seen.Damage}
	}
	row := rowOf(seen.Record, seen.State)
	if row.Preview = tooLargeToList(seen.Element); row.Preview == "" {
		var value []byte
		if value, row.Damage = seen.Element.AppendTo(nil); row.Damage == nil {
			row.setBody(seen.Record, value)
		}
	}
	return row
}

func (row *jobRow) setBody(r *jobs.Record, value []byte) {
	_, body, err := r.Open(value)
	row.Preview, row.Damage = preview(body), err
}
