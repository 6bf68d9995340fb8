package ui

import (
	"net/http"
	"slices"
	"strings"
)

// shownProblems is the most problems of queues that the overview lists.
const shownProblems = 4

type overviewView struct {
	*survey
	Problems     []problem
	MoreProblems int
	Rows         []*queueRow
	Pager        pager
	Filter       string
	OnlyTroubled bool
}

func (d *dashboard) overview(_ http.ResponseWriter, r *http.Request) (*page, error) {
	s, err := d.watcher.survey()
	if err != nil {
		return nil, err
	}
	v := overviewView{survey: s, Rows: s.Queues, Filter: param(r, "filter"), OnlyTroubled: param(r, "only") != ""}
	shown := min(len(s.Total.Problems), shownProblems)
	v.Problems, v.MoreProblems = slices.Concat(s.Problems, s.Total.Problems[:shown]), len(s.Total.Problems)-shown
	slices.SortStableFunc(v.Problems, worstFirst)
	if v.OnlyTroubled {
		v.Rows = s.Troubled
	}
	v.Rows = matching(v.Rows, v.Filter, func(q **queueRow) string { return (*q).Name })
	v.Rows, v.Pager = pageOf(r, v.Rows, "", "filter", v.Filter, "only", param(r, "only"))
	return &page{template: "overview", Title: "Overview", Section: "overview", Live: true, View: v}, nil
}

// matching returns the rows whose names contain a text.
func matching[T any](rows []T, text string, name func(*T) string) (found []T) {
	if text == "" {
		return rows
	}
	for i := range rows {
		if strings.Contains(name(&rows[i]), text) {
			found = append(found, rows[i])
		}
	}
	return found
}
