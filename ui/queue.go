package ui

// This file is what a queue's pages share, and those of its groups and schedules.

import (
	"cmp"
	"errors"
	"net/http"
	"time"

	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/show"
)

// withQueue lends a function the queue that a request names, which it never creates.
func (d *dashboard) withQueue(name string, use func(*op.Client, *jobs.Queue) error) error {
	if name == "" {
		return refuse(http.StatusNotFound, "The address names no queue.")
	}
	entry, err := d.store.Find(name)
	if err != nil {
		return err
	}
	return d.store.Run(nil, func(x *op.Client) error {
		q, err := jobs.Open(x, entry, jobs.ClockOf(d.store))
		if err != nil {
			return err
		}
		q.Logger = d.store.Config().Logger
		return use(x, q)
	})
}

// queueHead is the top of each of a queue's pages.
type queueHead struct {
	Name string
	// Route is the page's, and Here a link to it as it is.
	Route, Here string
	jobs.Stats
	Problems []problem
}

// queuePage returns the page of a route, whose view comes from a function.
func (d *dashboard) queuePage(r *http.Request, route string, view func(*op.Client, *jobs.Queue, queueHead) (any, error)) (*page, error) {
	head := queueHead{Name: param(r, "name"), Route: route}
	head.Here = link(route, "name", head.Name, "state", param(r, "state"), "find", param(r, "find"), "from", param(r, "from"))
	p := &page{template: route, Title: show.Text(head.Name), Section: "overview"}
	p.Live = param(r, "find") == "" || param(r, "from") == "" // a search's later pages cost too much to repeat
	return p, d.withQueue(head.Name, func(x *op.Client, q *jobs.Queue) (err error) {
		// A queue whose upkeep fails can still be looked at.
		if err := q.Upkeep(x); err != nil {
			head.Problems = []problem{{Level: alarm, What: err.Error(), Advice: troubleOf(err).Advice}}
		}
		if head.Stats, err = q.Stats(x); err != nil {
			return err
		}
		for _, each := range queueProblems(head.Name, &head.Stats, q.Settings()) {
			if each.Queue = ""; each.Link == head.Here {
				each.Label = ""
			}
			head.Problems = append(head.Problems, each)
		}
		p.View, err = view(x, q, head)
		return err
	})
}

type groupsView struct {
	queueHead
	Groups []jobs.Group
	Limit  string
	Pager  pager
}

var errPageFull = errors.New("the page is full")

func (d *dashboard) groups(_ http.ResponseWriter, r *http.Request) (*page, error) {
	return d.queuePage(r, "groups", func(x *op.Client, q *jobs.Queue, head queueHead) (any, error) {
		v, from := groupsView{queueHead: head, Limit: limitText(cmp.Or(q.Settings().GroupLimit, 1))}, param(r, "from")
		err := q.Groups(x, from, func(g jobs.Group) error {
			if len(v.Groups) == pageSize {
				return errPageFull
			}
			v.Groups = append(v.Groups, g)
			return nil
		})
		if errors.Is(err, errPageFull) {
			v.Pager.Next, err = link("groups", "name", v.Name, "from", v.Groups[pageSize-1].Name), nil
		}
		if from != "" {
			v.Pager.First = link("groups", "name", v.Name)
		}
		return v, err
	})
}

type schedulesView struct {
	queueHead
	Schedules []scheduleRow
	Pager     pager
}

type scheduleRow struct {
	Name, Timing, Preview string
	Next                  time.Time
}

func (d *dashboard) schedules(_ http.ResponseWriter, r *http.Request) (*page, error) {
	return d.queuePage(r, "schedules", func(x *op.Client, q *jobs.Queue, head queueHead) (any, error) {
		v := schedulesView{queueHead: head}
		all, err := q.Schedules(x)
		all, v.Pager = pageOf(r, all, "schedules", "name", v.Name)
		for _, s := range all {
			row := scheduleRow{s.Name, s.Timing.Cron + " (" + s.Timing.Zone + ")", preview(s.Job.Body), s.Next.Time()}
			if s.Timing.Cron == "" {
				row.Timing = "every " + durationText(s.Timing.Every)
			}
			v.Schedules = append(v.Schedules, row)
		}
		return v, err
	})
}
