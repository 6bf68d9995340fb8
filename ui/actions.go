package ui

// This file is the buttons that change a queue or its jobs.

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/show"
)

// verb is something that is done to the jobs that were chosen, or to all in a state.
type verb struct {
	doing, done string
	// consequence is "" unless it destroys something.
	consequence string
	one         func(*jobs.Queue, context.Context, *op.Client, jobs.ID) error
	all         func(*jobs.Queue, context.Context, *op.Client, jobs.State) (int, error)
}

var verbs = map[string]verb{
	"retry": {"Retrying", "Retried", "", (*jobs.Queue).Retry, (*jobs.Queue).RetryAll},
	"cancel": {
		"Cancelling", "Cancelled", "A cancelled job never runs again, and is kept only for the queue's retention. " + alsoStopped,
		(*jobs.Queue).Abort, (*jobs.Queue).AbortAll,
	},
	"purge": {"Purging", "Purged", "A purged job is deleted, with its body and its errors. " + alsoStopped, (*jobs.Queue).Remove, (*jobs.Queue).Purge},
}

const alsoStopped = "One that is running is told to stop, and those that wait for it become dead. This cannot be undone."

// change is an action that is ready to run. It returns a sentence on what it did, even with an error.
type change func(context.Context, *op.Client, *jobs.Queue) (string, error)

// question is the view of the page that asks before a change. It posts the same form again.
type question struct {
	Ask, Consequence, Button string
	Action, Back             string
	Fields                   url.Values
}

func (d *dashboard) act(w http.ResponseWriter, r *http.Request) (*page, error) {
	switch name, all := strings.CutSuffix(r.PostFormValue("do"), "-all"); {
	case verbs[name].one != nil:
		return d.actOnJobs(w, r, name, all)
	case name == "pause":
		return d.perform(w, r, "Pausing", setPaused(true, "Paused the queue."))
	case name == "resume":
		return d.perform(w, r, "Resuming", setPaused(false, "Resumed the queue."))
	case name == "run":
		return d.perform(w, r, "Enqueuing", runSchedule(param(r, "schedule")))
	}
	return nil, refuse(http.StatusBadRequest, "There is no such action.")
}

func (d *dashboard) actOnJobs(w http.ResponseWriter, r *http.Request, name string, all bool) (*page, error) {
	var (
		v      = verbs[name]
		object string
		run    change
	)
	if all {
		s, err := stateNamed(param(r, "state"))
		if err != nil {
			return nil, err
		}
		err = d.withQueue(param(r, "name"), func(x *op.Client, q *jobs.Queue) error {
			stats, err := q.Stats(x)
			object = fmt.Sprintf("every %s job (%s now)", s.Name, show.Count(s.count(&stats), "job"))
			return err
		})
		if run = v.onState(s); err != nil {
			return nil, err
		}
	} else {
		var ids []jobs.ID
		for _, text := range r.PostForm["id"] {
			id, err := parseID(text)
			if ids = append(ids, id); err != nil {
				return nil, err
			}
		}
		if object, run = show.Count(len(ids), "job"), v.onJobs(ids); len(ids) == 0 {
			return nil, refuse(http.StatusBadRequest, "Choose some jobs first.")
		}
	}
	if all && v.consequence == "" {
		v.consequence = "Each becomes ready at once, whatever it was waiting for. A dead one gets all its attempts again."
	}
	if v.consequence != "" && !confirmed(r) {
		return ask(r, fmt.Sprintf("%s %s in %s?", title(name), object, show.Text(param(r, "name"))), v.consequence, name), nil
	}
	return d.perform(w, r, v.doing, run)
}

func (v verb) onState(s *state) change {
	return func(ctx context.Context, x *op.Client, q *jobs.Queue) (string, error) {
		count, err := 0, q.Upkeep(x)
		if err == nil {
			count, err = v.all(q, ctx, x, s.id)
		}
		return v.done + " " + show.Count(count, s.Name+" job") + ".", err
	}
}

func (v verb) onJobs(ids []jobs.ID) change {
	return func(ctx context.Context, x *op.Client, q *jobs.Queue) (report string, err error) {
		done, moved := 0, 0
		for i := 0; i < len(ids) && err == nil; i++ {
			if err = v.one(q, ctx, x, ids[i]); err == nil {
				done++
			} else if errors.Is(err, nvstore.ErrNotFound) || errors.Is(err, jobs.ErrRunning) {
				moved, err = moved+1, nil
			}
		}
		if report = v.done + " " + show.Count(done, "job") + "."; moved > 0 {
			report += " Left " + show.Count(moved, "job") + " that had started or finished."
		}
		return report, err
	}
}

func setPaused(paused bool, report string) change {
	return func(_ context.Context, x *op.Client, q *jobs.Queue) (string, error) {
		return reportIf(report, q.SetPaused(x, paused))
	}
}

// runSchedule enqueues a schedule's job, and leaves its next tick as it is.
func runSchedule(name string) change {
	return func(_ context.Context, x *op.Client, q *jobs.Queue) (string, error) {
		all, err := q.Schedules(x)
		i := slices.IndexFunc(all, func(s *jobs.Schedule) bool { return s.Name == name })
		if i < 0 {
			return "", cmp.Or(err, fmt.Errorf("schedule %s: %w", show.Text(name), nvstore.ErrNotFound))
		}
		draft := all[i].DraftAt(q, jobs.InstantOf(time.Now()))
		err = jobs.Enqueue(x, &draft)
		return reportIf(fmt.Sprintf("Enqueued job %d for %s.", draft.ID.Serial, show.Text(name)), err)
	}
}

func reportIf(report string, err error) (string, error) {
	if err != nil {
		return "", err
	}
	return report, nil
}

func confirmed(r *http.Request) bool { return r.PostFormValue("confirmed") != "" }

func ask(r *http.Request, what, consequence, button string) *page {
	action := "./" + lastElement(r.URL.Path) + "?" + r.URL.Query().Encode()
	return &page{template: "question", Title: title(button), Section: "overview", View: question{
		what, consequence, button, action, pageNamed(r, cmp.Or(param(r, "here"), param(r, "back")), ""), maps.Clone(r.PostForm),
	}}
}

// perform starts a change, and sends the browser to a page that reports its outcome. One that
// takes long, such as a purge of millions, goes on without the browser, until the store is closed.
func (d *dashboard) perform(w http.ResponseWriter, r *http.Request, doing string, run change) (*page, error) {
	const patience = 2 * time.Second
	name, finished := param(r, "name"), make(chan struct{})
	id := d.outcomes.start(doing + "… This goes on if you leave the page.")
	go func() {
		defer close(finished)
		var report string
		err := d.withQueue(name, func(x *op.Client, q *jobs.Queue) (err error) {
			report, err = run(d.store.Closing(), x, q)
			return err
		})
		d.outcomes.finish(id, report, err)
	}()
	select {
	case <-finished:
	case <-time.After(patience):
	}
	redirect(w, pageNamed(r, param(r, "back"), id))
	return nil, nil
}

// pageNamed returns a link that came in a request, with the id of an outcome. It can lead only to a page of the dashboard.
func pageNamed(r *http.Request, to, outcome string) string {
	route, text, _ := strings.Cut(strings.TrimPrefix(to, "./"), "?")
	query, _ := url.ParseQuery(text) // what is valid of it will do
	if to == "" || pages[route] == nil {
		route, query = "queue", url.Values{"name": {r.FormValue("name")}}
	}
	if outcome != "" {
		query.Set("done", outcome)
	}
	return "./" + route + "?" + query.Encode()
}
