package ui

import (
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
	"time"

	"github.com/nvstore/nvstore/internal/fuzzing"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/queue"
)

// FuzzRequest holds that no parameter of a page or a form is the server's fault.
func FuzzRequest(f *testing.F) {
	s := newSite(f, queue.Options{Retention: time.Hour})
	succeed(must(s.st.Sorted("sorted")).Put([]byte("key"), []byte("value")))
	succeed(s.q.Schedule("nightly", queue.Every(time.Hour), nil))
	s.enqueue("grouped", queue.Group("g"), queue.Key("k"))
	id := s.bury("dead").String()
	routes := append(slices.Sorted(maps.Keys(pages)), "act", "settings")
	for route := range routes {
		f.Add(uint8(route), "name=q&state=dead&id="+id+"&from=00ff&find=%22k%22&part=result&back=job")
		f.Add(uint8(route), "name=sorted&find=k&from=2147483647&draw=1&filter=%ff&only=1&done=1")
	}
	f.Add(uint8(len(pages)), "name=q&do=retry&id="+id+"&here=%3F")
	f.Add(uint8(len(pages)), "name=q&do=cancel-all&state=delayed&confirmed=1")
	f.Add(uint8(len(pages)+1), "name=q&rate=5/m+burst+2&was-rate=unlimited&lease=1d&capacity=7")
	f.Fuzz(func(t *testing.T, route uint8, parameters string) {
		at := int(route) % len(routes)
		r := form("/"+routes[at], parameters)
		if at < len(pages) {
			r = httptest.NewRequest(http.MethodGet, "/"+routes[at], nil)
			r.URL.RawQuery = parameters
		}
		fuzzing.Bounded(t, len(parameters), fuzzing.Request, func() {
			if w := s.send(r); w.Code >= http.StatusInternalServerError {
				t.Errorf("%s %s: %d %s", r.Method, r.URL, w.Code, w.Body)
			}
		})
	})
}

// FuzzField holds that any bytes survive a link, and that a setting is shown as it can be typed.
func FuzzField(f *testing.F) {
	for _, seed := range []string{`"quoted"`, "\xff\r\n", "'a'", "none", "7", "36h", "5/m burst 2", "drop-oldest"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if got := param(httptest.NewRequest(http.MethodGet, link("queue", "name", text)[1:], nil), "name"); got != text {
			t.Errorf("%q comes back as %q", text, got)
		}
		for _, field := range allSettings {
			read := func(text string) (change jobs.Settings, err error) {
				if fuzzing.Bounded(t, len(text), fuzzing.Parser, func() { err = field.set(&change, text) }); err != nil {
					return change, err
				}
				return change.Complete()
			}
			if first, err := read(text); err == nil {
				if second, err := read(field.get(&first)); err != nil || second != first {
					t.Errorf("%s: %q is shown as %q, which gives %+v, %v", field.Name, text, field.get(&first), second, err)
				}
			}
		}
	})
}
