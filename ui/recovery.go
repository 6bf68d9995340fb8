package ui

// This file is the page of clients, deaths and the check.

import (
	"net/http"

	"github.com/nvstore/nvstore/internal/meta"
)

// shownClients is the most that are listed. The stalled come first.
const shownClients = 50

type recoveryView struct {
	*survey
	Shown                      []client
	Alive, Stalled, Dead, More int
	Events                     []meta.Event
	Pager                      pager
	Check                      checkView
}

func (d *dashboard) recovery(_ http.ResponseWriter, r *http.Request) (*page, error) {
	s, err := d.watcher.survey()
	if err != nil {
		return nil, err
	}
	v := recoveryView{survey: s, Shown: s.Clients[:min(len(s.Clients), shownClients)], Check: d.checks.view()}
	for _, c := range s.Clients {
		if c.Stalled {
			v.Stalled++
		}
	}
	for _, e := range s.History.Events {
		if e.Kind == meta.Recovery {
			v.Dead++
		}
	}
	v.Alive, v.More = len(s.Clients)-v.Stalled, len(s.Clients)-len(v.Shown)
	v.Events, v.Pager = pageOf(r, s.History.Events, "recovery")
	return &page{template: "recovery", Title: "Recovery", Section: "recovery", Live: true, View: v}, nil
}
