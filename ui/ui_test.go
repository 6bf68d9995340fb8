package ui

import (
	"bytes"
	"errors"
	"fmt"
	"html"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/queue"
	recovery "github.com/nvstore/nvstore/recover"
)

func must[T any](value T, err error) T {
	succeed(err)
	return value
}

func succeed(err error) {
	if err != nil {
		panic(err)
	}
}

// site is a dashboard of a store that has a queue "q".
type site struct {
	testing.TB
	http.Handler
	dir string
	st  *nvstore.Store
	q   *queue.Queue
}

func newSite(t testing.TB, options queue.Options) *site {
	s := &site{TB: t, dir: filepath.Join(t.TempDir(), "store")}
	s.st = must(nvstore.Open(s.dir, nil))
	t.Cleanup(func() { succeed(s.st.Close()) })
	s.q, s.Handler = must(queue.Open(s.st, "q", &options)), Handler(s.st, nil)
	return s
}

func (s *site) send(r *http.Request) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	s.ServeHTTP(w, r)
	return w
}

func (s *site) fetch(link string) *httptest.ResponseRecorder {
	return s.send(httptest.NewRequest(http.MethodGet, "/"+strings.TrimPrefix(link, "./"), nil))
}

var tags = regexp.MustCompile(`<[^>]*>`)

func (s *site) want(w *httptest.ResponseRecorder, status int, phrases ...string) string {
	s.Helper()
	text := strings.Join(strings.Fields(html.UnescapeString(tags.ReplaceAllString(w.Body.String(), " "))), " ")
	if w.Code != status || slices.ContainsFunc(phrases, func(p string) bool { return !strings.Contains(text, p) }) {
		s.Fatalf("want %d and %q, got %d: %s", status, phrases, w.Code, text)
	}
	return w.Body.String()
}

func (s *site) get(link string, phrases ...string) string {
	s.Helper()
	return s.want(s.fetch(link), http.StatusOK, phrases...)
}

func form(link, fields string) *http.Request {
	r := httptest.NewRequest(http.MethodPost, link, strings.NewReader(fields))
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	r.Header.Set("Origin", "http://"+r.Host)
	return r
}

// post follows the redirect, and waits for the outcome.
func (s *site) post(link, fields string, phrases ...string) {
	s.Helper()
	w := s.send(form(link, fields))
	s.want(w, http.StatusSeeOther)
	next, _, _ := strings.Cut(w.Header().Get("Location"), "#")
	for running := regexp.MustCompile(`This goes on|Stop the check`); running.MatchString(s.get(next)); {
		time.Sleep(10 * time.Millisecond)
	}
	s.get(next, phrases...)
}

func (s *site) enqueue(body string, options ...queue.Option) queue.ID {
	return must(s.q.Enqueue(s.Context(), []byte(body), options...))
}

func (s *site) bury(body string, options ...queue.Option) queue.ID {
	id := s.enqueue(body, append(options, queue.Priority(1))...)
	succeed(must(s.q.TryReceive()).DeadLetter(errors.New("it broke")))
	return id
}

var nextLink = regexp.MustCompile(`href="([^"]*)" rel="next"`)

// collect follows Next to the last page, and returns what a pattern matches on the way.
func (s *site) collect(link, pattern string) (all []string) {
	for {
		page := s.get(link)
		for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(page, -1) {
			all = append(all, match[1])
		}
		next := nextLink.FindStringSubmatch(page)
		if next == nil {
			return all
		}
		link = html.UnescapeString(next[1])
	}
}

const jobIDs = `name="id" value="(\w+)"`

func TestPagesListEachJobOnce(t *testing.T) {
	t.Parallel()
	s, want := newSite(t, queue.Options{Lease: time.Hour}), map[string][]string{}
	for range 2*pageSize + 1 {
		want["dead"] = append(want["dead"], s.bury("x").String())
	}
	for i := range 2*pageSize + 1 {
		// Most of the leases are detached, as those of SQS are, and end in no order.
		want["running"] = append(want["running"], s.enqueue("x").String())
		succeed(s.Handler.(*dashboard).withQueue("q", func(x *op.Client, q *jobs.Queue) error {
			_, err := q.Receive(x, new(jobs.Lease), nil, jobs.Terms{Detached: i%10 != 0, For: time.Duration(1+i%3) * time.Hour})
			return err
		}))
	}
	for i := range 2*pageSize + 1 {
		want["delayed"] = append(want["delayed"], s.enqueue("x", queue.Delay(time.Hour)).String())
		want["ready"] = append(want["ready"], s.enqueue("x", queue.Priority(i%3-1)).String(), s.enqueue("x", queue.Group(fmt.Sprint("g", i%30))).String())
	}
	for state, ids := range want {
		if got := s.collect("queue?name=q&state="+state, jobIDs); !slices.Equal(slices.Sorted(slices.Values(got)), ids) {
			t.Errorf("%s: got %d jobs, want %d", state, len(got), len(ids))
		}
	}
	if groups := s.collect("groups?name=q", `>(g\d+)</a>`); len(groups) != 30 {
		t.Errorf("the groups are %v", groups)
	}
}

func TestSearchFindsAnIDAKeyAndAllOfAGroup(t *testing.T) {
	t.Parallel()
	s, group := newSite(t, queue.Options{}), queue.Group("g\xff")
	members := []string{s.bury("dead", group).String(), s.enqueue("delayed", group, queue.Delay(time.Hour)).String()}
	must(s.q.EnqueueAll(t.Context(), make([][]byte, firstBudget+laterBudget)))
	for range pageSize + 5 {
		members = append(members, s.enqueue("ready", group).String())
	}
	keyed := s.enqueue("keyed", queue.Key("k")).String()
	for find, want := range map[string][]string{keyed: {keyed}, "k": {keyed}, "g\xff": members, "absent": nil, strings.Repeat("0", 32): nil} {
		if got := s.collect(link("queue", "name", "q", "find", find), jobIDs); !slices.Equal(slices.Sorted(slices.Values(got)), want) {
			t.Errorf("%q finds %v, not %v", find, got, want)
		}
	}
}

func TestActions(t *testing.T) {
	t.Parallel()
	s := newSite(t, queue.Options{Retention: time.Hour})
	a, b, c := s.bury("a").String(), s.bury("b").String(), s.bury("c").String()
	s.bury("d")
	s.enqueue("e", queue.Delay(time.Hour))
	succeed(s.q.Schedule("night", queue.Every(time.Hour), []byte("tick"), queue.UniqueKey("u")))
	counts := func() string {
		stats := must(s.q.Stats())
		return fmt.Sprint(stats.Ready, stats.Delayed, stats.Dead, stats.Cancelled, stats.Paused)
	}
	for _, step := range []struct{ fields, question, report, counts string }{
		{"do=retry&id=" + a, "", "Retried 1 job.", "1 1 3 0 false"},
		{"do=cancel&id=" + a + "&id=" + b, "Cancel 2 jobs in q?", "Cancelled 2 jobs.", "0 1 2 2 false"},
		{"do=retry&id=" + a, "", "Retried 0 jobs. Left 1 job", "0 1 2 2 false"},
		{"do=purge&id=" + a + "&id=" + c, "Purge 2 jobs in q?", "Purged 2 jobs.", "0 1 1 1 false"},
		{"do=retry-all&state=dead", "every dead job (1 job now)", "Retried 1 dead job.", "1 1 0 1 false"},
		{"do=cancel-all&state=delayed", "every delayed job", "Cancelled 1 delayed job.", "1 0 0 2 false"},
		{"do=purge-all&state=cancelled", "every cancelled job", "Purged 2 cancelled jobs.", "1 0 0 0 false"},
		{"do=pause", "", "Paused the queue.", "1 0 0 0 true"},
		{"do=run&schedule=night", "", "Enqueued job 6 for night.", "2 0 0 0 true"},
		{"do=run&schedule=night", "", jobs.ErrDuplicate.Error(), "2 0 0 0 true"},
		{"do=run&schedule=day", "", "Not found", "2 0 0 0 true"},
		{"do=resume", "", "Resumed the queue.", "2 0 0 0 false"},
	} {
		if before := counts(); step.question != "" {
			if s.want(s.send(form("/act?name=q", step.fields)), http.StatusOK, step.question); counts() != before {
				t.Fatalf("%s did not wait for an answer", step.fields)
			}
			step.fields += "&confirmed=yes"
		}
		if s.post("/act?name=q", step.fields, step.report); counts() != step.counts {
			t.Fatalf("%s left %s, not %s", step.fields, counts(), step.counts)
		}
	}
	s.post("/check", "do=start", "The store is sound.")
}

func TestSettings(t *testing.T) {
	t.Parallel()
	s := newSite(t, queue.Options{})
	before := s.q.Options()
	s.want(s.send(form("/settings?name=q", "lease=1m&capacity=-4")), http.StatusUnprocessableEntity, "Nothing was saved", "want a whole number")
	s.want(s.send(form("/settings?name=q", "backoff=2h&max-backoff=1m")), http.StatusUnprocessableEntity, "is over its maximum")
	s.want(s.send(form("/settings?name=q", "lease=1m&max-age=1s")), http.StatusOK, "Longest life goes from none to 1s.")
	if s.q.Options() != before {
		t.Fatalf("the options became %+v", s.q.Options())
	}

	// A field that is as the form showed it leaves another's change alone.
	succeed(s.q.Configure(queue.Options{MaxAttempts: 7}))
	s.post("/settings?name=q", "max-attempts=10&was-max-attempts=10&lease=1m", "Saved the settings.")
	if o := s.q.Options(); o.MaxAttempts != 7 || o.Lease != time.Minute {
		t.Errorf("the options are %+v", o)
	}

	// Each value is shown as it was typed, and so can be turned off again.
	on := "max-attempts=unlimited&lease=1h30m&backoff=10s&max-backoff=10m&capacity=9&when-full=drop-oldest&max-age=7d&key-window=20h&" +
		"rate=20/1s&group-rate=5/1m burst 2&group-limit=unlimited&retention=500ms&max-retained=3"
	off := "capacity=unlimited&when-full=wait&max-age=none&rate=unlimited&group-rate=unlimited&group-limit=1&retention=none&max-retained=unlimited"
	for _, fields := range []string{on, off} {
		s.post("/settings?name=q", fields+"&confirmed=yes", "Saved the settings.")
		page := s.get("settings?name=q")
		for name, value := range must(url.ParseQuery(fields)) {
			if !strings.Contains(page, fmt.Sprintf(`name="was-%s" value="%s"`, name, value[0])) {
				t.Errorf("%s is not shown as %s", name, value)
			}
		}
	}
}

func TestAChangeNeedsAPostFromTheSameOrigin(t *testing.T) {
	t.Parallel()
	s := newSite(t, queue.Options{})
	for _, headers := range []http.Header{
		{}, {"Origin": {"http://other.example"}}, {"Origin": {"null"}}, {"Origin": {"http://example.com:81"}},
		{"Sec-Fetch-Site": {"same-site"}}, {"Sec-Fetch-Site": {"cross-site"}},
	} {
		r := form("/act?name=q", "do=pause")
		r.Header = headers
		r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		s.want(s.send(r), http.StatusForbidden)
	}
	s.want(s.fetch("act?name=q&do=pause"), http.StatusMethodNotAllowed)
	for _, back := range []string{"//other.example/", "http://other.example/queue", "./../queue"} {
		if to := s.send(form("/act?name=q&back="+back, "do=resume")).Header().Get("Location"); !strings.HasPrefix(to, "./queue?") {
			t.Errorf("%s leads to %s", back, to)
		}
	}
	s.Handler = Handler(s.st, &Options{ReadOnly: true})
	for route := range posts {
		s.want(s.send(form("/"+route+"?name=q", "do=pause&lease=1s")), http.StatusForbidden, "read-only")
	}
	if must(s.q.Stats()).Paused {
		t.Error("the queue was paused")
	}
}

func TestAnyPrefixServes(t *testing.T) {
	t.Parallel()
	s := newSite(t, queue.Options{})
	s.bury("x")
	dashboard := s.Handler
	for _, s.Handler = range []http.Handler{dashboard, http.StripPrefix("/a/b", dashboard), http.StripPrefix("/a/b/", dashboard)} {
		links := []string{"./"}
		for i := 0; i < len(links); i++ {
			w := s.fetch("a/b/" + strings.TrimPrefix(links[i], "./"))
			if w.Code >= 400 || w.Header().Get("Content-Security-Policy") != policy {
				t.Fatalf("%s: %d %v", links[i], w.Code, w.Header())
			}
			for _, match := range regexp.MustCompile(`(?:href|src)="([^"#]+)`).FindAllStringSubmatch(w.Body.String(), -1) {
				if link := html.UnescapeString(match[1]); !strings.HasPrefix(link, "./") {
					t.Errorf("%s links to %s", links[i], link)
				} else if !slices.Contains(links, link) {
					links = append(links, link)
				}
			}
		}
		if len(links) < 20 {
			t.Errorf("found only %v", links)
		}
	}
	if s.Handler = http.StripPrefix("/a/b", dashboard); s.fetch("a/b").Header().Get("Location") != "./b/" {
		t.Error("the prefix does not get its slash")
	}
}

func TestBadAddressesCreateNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t, queue.Options{})
	must(s.st.Deque("d"))
	for link, status := range map[string]int{
		"nothing": 404, "queue": 404, "queue?name=absent": 404, "queue?name=d": 404, "container?name=absent": 404, "picture.svg?name=absent": 404,
		"queue?name=q&state=odd": 400, "job?name=q&id=12": 400, "job?name=q&id=" + strings.Repeat("f", 32): 404, "queue?name=" + strings.Repeat("n", 300): 400,
		"queue?name=q&from=zz": 200, "queue?name=q&from=" + strings.Repeat("f", 99): 200, "queue?name=q&find=g&from=ff": 200, "?from=-1": 200,
		"queue?name=q&find=" + strings.Repeat("k", 5000): 200, "container?name=d&from=99999999999999": 200, "containers?from=77": 200,
	} {
		if w := s.fetch(link); w.Code != status || !strings.Contains(w.Body.String(), "</html>") {
			t.Errorf("%.50s: %d, not %d: %s", link, w.Code, status, w.Body)
		}
	}
	if all := must(s.st.Containers()); len(all) != 2 {
		t.Errorf("the store has %v", all)
	}
	succeed(s.st.Close())
	s.want(s.fetch("queue?name=q"), http.StatusServiceUnavailable, "The store has been closed")
}

func TestEveryKindCanBeBrowsed(t *testing.T) {
	t.Parallel()
	s := newSite(t, queue.Options{})
	store := (*session.Store)(s.st)
	for _, kind := range recovery.Kinds() {
		if kind == nil || kind.Code() == op.TallyCode {
			continue
		}
		entry, err := store.Create(catalog.Plain(kind.Name(), kind, 0))
		if err != nil {
			entry = must(store.Create(catalog.Plain(kind.Name(), kind, pageSize+5)))
		}
		table, keyed := kind.(op.Table)
		for i := range pageSize + 5 {
			succeed(store.Run(nil, func(x *op.Client) error {
				if keyed {
					return table.Put(x, &entry.Structures[0], fmt.Append(nil, i), []byte("7"))
				}
				return x.Push(op.End{Container: &entry.Structures[0], Side: op.Back}, []byte("7"))
			}))
		}
		if rows := s.collect("container?name="+kind.Name(), `<td class="(key|tight faint)"`); len(rows) != pageSize+5 {
			t.Errorf("a %s has %d rows", kind.Name(), len(rows))
		}
		if s.get("picture.svg?name="+kind.Name(), kind.Name()+" "+kind.Name()); keyed {
			s.get("container?find=29&name="+kind.Name(), " 29 ")
			s.get("container?find=absent&name="+kind.Name(), "It is not there")
		}
	}
}

func TestContent(t *testing.T) {
	t.Parallel()
	deep := strings.Repeat("[", 5000) + strings.Repeat("]", 5000)
	for body, want := range map[string]content{
		`{"a":[1e999,"[\"]"]}`:             {"JSON", "{\n  \"a\": [\n    1e999,\n    \"[\\\"]\"\n  ]\n}", 20, 20},
		"a\tb\r\n\x1b\u202e":               {"text", "a\tb\\r\n\\x1b\\u202e", 9, 9},
		"\xffA":                            {"binary", "00000000  ff 41" + strings.Repeat(" ", 45) + "|.A|\n", 2, 2},
		deep:                               {"text", deep, 10000, 10000},
		"x" + strings.Repeat("é", 100_000): {"text", "x" + strings.Repeat("é", shownText/2-1), 200_001, shownText - 1},
	} {
		if got := contentOf([]byte(body)); got != want {
			t.Errorf("%.20q gives %s %.80q %d %d", body, got.Form, got.Text, got.Size, got.Shown)
		}
	}
	s, large := newSite(t, queue.Options{}), strings.Repeat("<p>\x00", 1<<19)
	id := s.enqueue(large, queue.Header("h", "v")).String()
	s.get("queue?name=q", "(2.0 MiB)")
	s.get("job?name=q&id="+id, "This is the first 4.0 KiB of 2.0 MiB.")
	if w := s.fetch("body?name=q&id=" + id); w.Body.String() != large || w.Header().Get("Content-Type") != "application/octet-stream" {
		t.Errorf("the download has %d bytes, and %v", w.Body.Len(), w.Header())
	}
}

func TestDamageIsNamedAndNeverShown(t *testing.T) {
	t.Parallel()
	s, body := newSite(t, queue.Options{}), "a body that will rot"
	id := s.enqueue(body).String()
	s.enqueue("a sound one")
	succeed(must(s.st.Deque("d")).PushBack([]byte(body)))
	path := filepath.Join(s.dir, "heap")
	heap, file := must(os.ReadFile(path)), must(os.OpenFile(path, os.O_WRONLY, 0))
	defer file.Close()
	for range 2 {
		at := bytes.Index(heap, []byte(body))
		heap[at] = 'X'
		must(file.WriteAt(heap[at:at+1], int64(at)))
	}
	pages := s.get("queue?name=q", "checksum", "a sound one") + s.get("container?name=d", "checksum") + s.get("picture.svg?name=q", "checksum") +
		s.want(s.fetch("job?name=q&id="+id), http.StatusInternalServerError, "The store is damaged", "nvstore repair")
	if strings.Contains(pages, "will rot") {
		t.Error("damaged bytes were shown")
	}
	s.post("/check", "do=start", "Found 2 problems.")
}

func TestProblemsOfAQueue(t *testing.T) {
	t.Parallel()
	for want, stats := range map[string]jobs.Stats{
		"":                       {Ready: 5, Running: 1, Waiting: 2 * time.Minute},
		"2 dead jobs":            {Dead: 2},
		"Full, at 10 jobs":       {Delayed: 10},
		"A job has waited 6m 1s": {Ready: 1, Running: 1, Waiting: 361 * time.Second},
		"Nothing is running, and a job has waited 2m": {Ready: 1, Waiting: 2 * time.Minute},
		"Paused, with 1 job ready":                    {Ready: 1, Waiting: time.Hour, Paused: true},
	} {
		got := ""
		for _, p := range queueProblems("q", &stats, &jobs.Settings{Capacity: 10}) {
			got += p.What
		}
		if got != want {
			t.Errorf("%+v: %q, not %q", stats, got, want)
		}
	}
}

func TestSurveysGiveRatesAndCallNoIdleClientStalled(t *testing.T) {
	t.Parallel()
	s := newSite(t, queue.Options{})
	w := &watcher{store: s.st}
	must(s.q.As(must(s.st.Client("idle"))).Enqueue(t.Context(), nil))
	before := must(w.take(noSurvey))
	before.Time = before.Time.Add(-1000 * time.Second)
	for i := range before.Clients {
		before.Clients[i].Since = before.Time
	}
	must(s.q.EnqueueAll(t.Context(), make([][]byte, 2000)))
	now := must(w.take(before))
	charts := now.Total.Series.Charts()
	if in, ready := charts[0].Plots[1].Latest, charts[1].Plots[0].Latest; in != "2/s" || ready != "2,001" || charts[1].Top != "5,000" {
		t.Errorf("the charts are %+v", charts)
	}
	if first := now.Clients[0]; first.Name != "idle" || first.Stalled {
		t.Errorf("the clients are %+v", now.Clients)
	}
}
