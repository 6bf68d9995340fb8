package ui

// This file is the page of one job.

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/show"
)

const (
	shownHeaders    = 100
	shownHeaderSize = 1 << 10
	// largestLive is the largest job that is read again and again, to keep its page up to date.
	largestLive = 1 << 20
)

type jobView struct {
	jobRow
	Queue                 string
	Priority              int32
	MaxAttempts           string
	Started, Expires      time.Time
	Timeout               time.Duration
	Aborted               bool
	Body, Result          content
	Headers               []header
	Failures              []jobs.Failure // newest first
	After                 []dependency
	MoreHeaders, MoreJobs int
}

type header struct{ Name, Value string }

// dependency is a job that another waits for. Its State is nil if it cannot be found.
type dependency struct {
	Queue, ID string
	Serial    uint64
	State     *state
}

// findJob returns the job that a request names, and its queue's settings.
func (d *dashboard) findJob(r *http.Request) (found *jobs.Found, settings *jobs.Settings, err error) {
	id, err := parseID(param(r, "id"))
	if err != nil {
		return nil, nil, err
	}
	err = d.withQueue(param(r, "name"), func(x *op.Client, q *jobs.Queue) error {
		if found, err = q.Get(x, id); errors.Is(err, nvstore.ErrNotFound) {
			return errNoJob
		}
		settings = q.Settings()
		return err
	})
	return found, settings, err
}

var errNoJob = refuse(http.StatusNotFound, "The queue has no such job.")

func (d *dashboard) job(_ http.ResponseWriter, r *http.Request) (*page, error) {
	found, settings, err := d.findJob(r)
	if errors.Is(err, errNoJob) {
		return &page{template: "gone", status: http.StatusNotFound, Title: "No such job", Section: "overview", View: param(r, "name")}, nil
	} else if err != nil {
		return nil, err
	}
	envelope, body, err := found.Open(found.Value)
	if err != nil {
		return nil, err
	}
	v := jobView{
		jobRow: rowOf(&found.Record, found.State), Queue: param(r, "name"), Priority: found.Priority,
		MaxAttempts: limitText(cmp.Or(int(found.MaxAttempts), settings.MaxAttempts)),
		Started:     found.Started.Time(), Expires: found.Expires.Time(), Timeout: found.Timeout, Aborted: found.Aborted(),
		Body: contentOf(body), Result: contentOf(found.Result), Failures: found.Failures(),
	}
	slices.Reverse(v.Failures)
	names := slices.Sorted(maps.Keys(envelope.Headers))
	for _, name := range names[:min(len(names), shownHeaders)] {
		v.Headers = append(v.Headers, header{name, show.Brief(envelope.Headers[name], shownHeaderSize)})
	}
	v.MoreHeaders = len(names) - len(v.Headers)
	for _, source := range envelope.After {
		shown := source.Jobs[:min(len(source.Jobs), pageSize-len(v.After))]
		v.After, v.MoreJobs = append(v.After, d.dependencies(source.Queue, shown)...), v.MoreJobs+len(source.Jobs)-len(shown)
	}
	live := len(found.Value)+len(found.Result) <= largestLive
	return &page{template: "job", Title: fmt.Sprint("Job ", v.Serial), Section: "overview", Live: live, View: v}, nil
}

func (d *dashboard) dependencies(queue string, ids []jobs.ID) (all []dependency) {
	for _, id := range ids {
		all = append(all, dependency{Queue: queue, ID: idText(id), Serial: id.Serial})
	}
	// Whatever hides a job, its own page says what.
	_ = d.withQueue(queue, func(x *op.Client, q *jobs.Queue) error {
		for i, id := range ids {
			if state, err := q.StateOf(x, id); err == nil {
				all[i].State = stateOf(state)
			}
		}
		return nil
	})
	return all
}

// download sends the whole of a job's body or result, as a file that no browser will interpret.
func (d *dashboard) download(w http.ResponseWriter, r *http.Request) (*page, error) {
	found, _, err := d.findJob(r)
	if err != nil {
		return nil, err
	}
	part, bytes := "result", found.Result
	if param(r, "part") != part {
		part = "body"
		if _, bytes, err = found.Open(found.Value); err != nil {
			return nil, err
		}
	}
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Content-Disposition", fmt.Sprintf(`attachment; filename="%s.%s"`, idText(found.ID), part))
	_, _ = w.Write(bytes) // the browser has left
	return nil, nil
}
