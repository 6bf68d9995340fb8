package ui

// This file turns a view, or an error, into a page.

import (
	"bytes"
	"cmp"
	"errors"
	"html/template"
	"io/fs"
	"net/http"
	"net/url"
	"path"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/show"
)

// pageSize is the most rows of a table that has further pages.
const pageSize = 25

// page is what layout.html is given. The page's own template gets the View.
type page struct {
	template string
	status   int
	Title    string
	// Section is the item of the main menu that it is under.
	Section string
	// Live has the script keep the page up to date.
	Live bool
	View any

	// render sets these.
	Store   string
	Outcome *outcome
}

func (d *dashboard) parseTemplates() map[string]*template.Template {
	shared := template.New("layout.html").Funcs(formats).Funcs(template.FuncMap{"writable": func() bool { return !d.ReadOnly }})
	template.Must(shared.ParseFS(files, "templates/layout.html", "templates/parts.html"))
	names, _ := fs.Glob(files, "templates/pages/*.html") // the pattern is valid
	all := map[string]*template.Template{}
	for _, name := range names {
		all[strings.TrimSuffix(path.Base(name), ".html")] = template.Must(template.Must(shared.Clone()).ParseFS(files, name))
	}
	return all
}

func (d *dashboard) render(w http.ResponseWriter, r *http.Request, p *page) {
	p.Store, p.Outcome = filepath.Base(d.store.Heap().Dir()), d.outcomes.find(param(r, "done"))
	var html bytes.Buffer
	if err := d.templates[p.template].Execute(&html, p); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(cmp.Or(p.status, http.StatusOK))
	_, _ = w.Write(html.Bytes()) // the browser has left
}

// link returns a route with a query, from names and values. It leaves out empty values. The
// others are written as show.Text has them, because a browser alters some bytes of a form's fields.
func link(route string, pairs ...string) string {
	var query []string
	for i := 0; i+1 < len(pairs); i += 2 {
		if pairs[i+1] != "" {
			query = append(query, pairs[i]+"="+url.QueryEscape(show.Text(pairs[i+1])))
		}
	}
	return strings.TrimSuffix("./"+route+"?"+strings.Join(query, "&"), "?")
}

// param undoes link. So a user can also type any bytes, quoted as the pages show them.
func param(r *http.Request, name string) string {
	value := r.FormValue(name)
	if unquoted, err := strconv.Unquote(value); err == nil && value[0] == '"' {
		return unquoted
	}
	return value
}

// pager is the links to other pages of a table. Each is "" if there is no such page.
type pager struct{ First, Previous, Next string }

// offsetIn returns how many rows a request skips.
func offsetIn(r *http.Request) int {
	offset, _ := strconv.ParseInt(param(r, "from"), 10, 32)
	return max(int(offset), 0)
}

// pagerAt is the pager of a table whose pages are found by counting rows.
func pagerAt(offset int, more bool, route string, pairs ...string) (p pager) {
	at := func(offset int) string { return link(route, append(pairs, "from", strconv.Itoa(offset))...) }
	if offset > 0 {
		p.First, p.Previous = link(route, pairs...), at(max(offset-pageSize, 0))
	}
	if more {
		p.Next = at(offset + pageSize)
	}
	return p
}

// pageOf returns the rows that a request asks for.
func pageOf[T any](r *http.Request, rows []T, route string, pairs ...string) ([]T, pager) {
	offset := min(offsetIn(r), len(rows))
	end := min(offset+pageSize, len(rows))
	return rows[offset:end], pagerAt(offset, end < len(rows), route, pairs...)
}

// refusal is an error in a request, in a sentence for the user.
type refusal struct {
	status int
	reason string
}

func (r refusal) Error() string { return r.reason }

func refuse(status int, reason string) error { return refusal{status, reason} }

// trouble is an error as a page tells it.
type trouble struct {
	cause                 error
	status                int
	Title, Advice, Detail string
}

const repairAdvice = "A check, on the Recovery page, finds all the damage. `nvstore repair STORE DEST` salvages the rest."

var troubles = []trouble{
	{cause: nvstore.ErrNotFound, status: http.StatusNotFound, Title: "Not found", Advice: "It may have been removed since the link was made."},
	{cause: nvstore.ErrDropped, status: http.StatusNotFound, Title: "Not found", Advice: "It has just been dropped."},
	{cause: nvstore.ErrKind, status: http.StatusNotFound, Title: "Not found", Advice: "Look for it under Containers."},
	{cause: nvstore.ErrLimit, status: http.StatusBadRequest, Title: "That is beyond a limit"},
	{cause: nvstore.ErrCorrupt, status: http.StatusInternalServerError, Title: "The store is damaged", Advice: repairAdvice},
	{cause: nvstore.ErrFull, status: http.StatusInsufficientStorage, Title: "There is no room", Advice: "Purge some jobs, free some disk, or raise the capacity."},
	{cause: nvstore.ErrNoStore, status: http.StatusServiceUnavailable, Title: "The store has been deleted", Advice: "Start the dashboard again on a store that exists."},
	{cause: nvstore.ErrClosed, status: http.StatusServiceUnavailable, Title: "The store has been closed", Advice: "The program that serves this page is stopping."},
}

func troubleOf(err error) trouble {
	if r, ok := errors.AsType[refusal](err); ok {
		return trouble{status: r.status, Title: http.StatusText(r.status), Advice: r.reason}
	}
	for _, t := range troubles {
		if errors.Is(err, t.cause) {
			t.Detail = err.Error()
			return t
		}
	}
	return trouble{status: http.StatusInternalServerError, Title: "Something went wrong", Detail: err.Error()}
}

func errorPage(err error) *page {
	t := troubleOf(err)
	return &page{template: "error", status: t.status, Title: t.Title, View: t}
}
