// Package ui is a dashboard for a store, as an http.Handler: queues and their jobs,
// containers, and what recovery has decided. The manual is docs/dashboard.md.
//
// The handler has no login. Whoever reaches it can read all the store's data, so put it behind yours.
//
// Read ui.go first, then page.go. Each page is a function in a file of its own, which gathers
// a view for its template. The watcher samples the store in the background, so that no
// page has to visit every queue, and all that changes the store is in actions.go.
package ui

import (
	"bytes"
	"cmp"
	"embed"
	"html/template"
	"net/http"
	"strings"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/session"
)

// Options are a dashboard's settings.
type Options struct {
	// ReadOnly removes every action, and refuses every POST.
	ReadOnly bool
}

// Handler returns a dashboard of a store. Options may be nil. Mount it at any path that ends
// in a slash, with or without http.StripPrefix. It does nothing while nobody looks at it.
func Handler(store *nvstore.Store, options *Options) http.Handler {
	d := &dashboard{
		Options: *cmp.Or(options, &Options{}), store: (*session.Store)(store),
		watcher: &watcher{store: store}, drawing: make(chan struct{}, 1),
	}
	d.templates = d.parseTemplates()
	return d
}

type dashboard struct {
	Options
	store     *session.Store
	templates map[string]*template.Template
	watcher   *watcher
	outcomes  outcomes
	checks    checks
	// drawing is held while a picture is, since each needs a copy of the store.
	drawing chan struct{}
}

// A route answers a request. With no page and no error, it has written the response itself.
type route func(*dashboard, http.ResponseWriter, *http.Request) (*page, error)

// Routes are the last element of the path, and links are relative, so the prefix does not matter.
// Names travel in the query, where no byte of them has a meaning.
var (
	pages = map[string]route{
		"": (*dashboard).overview, "queue": (*dashboard).queue, "groups": (*dashboard).groups,
		"schedules": (*dashboard).schedules, "settings": (*dashboard).settings, "job": (*dashboard).job, "body": (*dashboard).download,
		"containers": (*dashboard).containers, "container": (*dashboard).container, "picture": (*dashboard).picture,
		"picture.svg": (*dashboard).draw, "recovery": (*dashboard).recovery,
		"dashboard.css": serveStatic, "dashboard.js": serveStatic, "icon.svg": serveStatic,
	}
	posts = map[string]route{"act": (*dashboard).act, "settings": (*dashboard).configure, "check": (*dashboard).check}
)

const (
	policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
	largestForm = 64 << 10
)

func (d *dashboard) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	for name, value := range map[string]string{
		"Content-Security-Policy": policy, "X-Content-Type-Options": "nosniff", "Referrer-Policy": "same-origin",
		"Cross-Origin-Resource-Policy": "same-origin", "Cache-Control": "no-store",
	} {
		w.Header().Set(name, value)
	}
	if asked, _, _ := strings.Cut(r.RequestURI, "?"); r.URL.Path == "" && asked != "" && !strings.HasSuffix(asked, "/") {
		redirect(w, "./"+lastElement(asked)+"/") // the prefix without its slash, from where relative links would miss
		return
	}
	p, err := d.route(w, r)
	if err != nil {
		p = errorPage(err)
	}
	if p != nil {
		d.render(w, r, p)
	}
}

func (d *dashboard) route(w http.ResponseWriter, r *http.Request) (*page, error) {
	name := lastElement(r.URL.Path)
	get, post := pages[name], posts[name]
	switch {
	case get == nil && post == nil:
		return nil, refuse(http.StatusNotFound, "There is no such page.")
	case get != nil && (r.Method == http.MethodGet || r.Method == http.MethodHead):
		return get(d, w, r)
	case post == nil || r.Method != http.MethodPost:
		if get != nil {
			w.Header().Add("Allow", "GET, HEAD")
		}
		if post != nil {
			w.Header().Add("Allow", "POST")
		}
		return nil, refuse(http.StatusMethodNotAllowed, "Pages are read with GET, and changes are made with POST.")
	case d.ReadOnly:
		return nil, refuse(http.StatusForbidden, "This dashboard is read-only.")
	case !fromSameOrigin(r):
		return nil, refuse(http.StatusForbidden, "A change must come from a page of this dashboard.")
	}
	r.Body = http.MaxBytesReader(w, r.Body, largestForm)
	if err := r.ParseForm(); err != nil {
		return nil, refuse(http.StatusBadRequest, "The form cannot be read.")
	}
	return post(d, w, r)
}

// fromSameOrigin also refuses a request that does not say where it comes from.
func fromSameOrigin(r *http.Request) bool {
	return cmp.Or(r.Header.Get("Sec-Fetch-Site"), r.Header.Get("Origin")) != "" && new(http.CrossOriginProtection).Check(r) == nil
}

func lastElement(path string) string { return path[strings.LastIndex(path, "/")+1:] }

// redirect leaves a link relative. http.Redirect would resolve it against a path that may have lost its prefix.
func redirect(w http.ResponseWriter, link string) {
	w.Header().Set("Location", link)
	w.WriteHeader(http.StatusSeeOther)
}

//go:embed templates static
var files embed.FS

var started = time.Now()

func serveStatic(_ *dashboard, w http.ResponseWriter, r *http.Request) (*page, error) {
	name := lastElement(r.URL.Path)
	content, err := files.ReadFile("static/" + name)
	if err == nil {
		w.Header().Set("Cache-Control", "private, no-cache")
		http.ServeContent(w, r, name, started, bytes.NewReader(content))
	}
	return nil, err
}
