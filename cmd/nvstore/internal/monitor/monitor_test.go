package monitor

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/common/expfmt"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/sample"
	"github.com/nvstore/nvstore/queue"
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

func open(t *testing.T, dir string) *nvstore.Store {
	st := must(nvstore.Open(dir, nil))
	t.Cleanup(func() { succeed(st.Close()) })
	return st
}

func wantLines(t *testing.T, text string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile("(?m)^" + pattern + "$").MatchString(text) {
			t.Errorf("no line %s in\n%s", pattern, text)
		}
	}
}

func TestFrames(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	watcher, st := open(t, dir), open(t, dir)
	for name, count := range map[string]int{"a": 2, "b": 50, "c": 50} {
		m := must(st.Map(name))
		for i := range count {
			succeed(m.Put(fmt.Append(nil, i), nil))
		}
	}
	d, q := must(st.Deque("d\x1b[2J")).As(must(st.Client("importer"))), must(queue.Open(st, "q", nil))
	before := must(sample.Take(watcher, 30))
	for range 100 {
		succeed(d.PushBack(nil))
	}
	must(q.Enqueue(t.Context(), nil))
	now := must(sample.Take(watcher, 30))
	now.Time = before.Time.Add(2 * time.Second)

	// What the first map leaves of its third of the budget goes to the others.
	wantLines(t, strings.Join(Frame(now, "s", before, 0), "\n"),
		`other processes: 1 .*`, `a +map +2 +0`, `b +map +15\+ +-`, `c +map +14\+ +-`, `"d\\x1b\[2J" +deque +100 +50`,
		`q +1 +0 +0 +0 +\S+s +0\.5 +0 +\S+s +0 +0`, `\d+ +importer +\d+ +\S+ +50`)
	for height := 1; height < 20; height++ {
		if lines := Frame(now, "s", before, height); len(lines) > height {
			t.Errorf("%d lines on a screen of %d", len(lines), height)
		}
	}
	wantLines(t, strings.Join(Frame(now, "s", before, 14), "\n"), `.* deque +100 +50`, `and 3 more`, `.*importer.*`)
}

func TestEveryStateAndScheduleIsShown(t *testing.T) {
	t.Parallel()
	ctx, st := t.Context(), open(t, t.TempDir())
	q := must(queue.Open(st, "q", &queue.Options{Retention: time.Hour, Capacity: 3, WhenFull: queue.DropOldest, Rate: queue.Rate{Count: 90, Per: time.Minute}}))
	must(q.Enqueue(ctx, nil))
	succeed(must(q.TryReceive()).Ack())
	must(q.Enqueue(ctx, []byte("dropped")))
	late := must(q.Enqueue(ctx, nil, queue.Delay(time.Hour)))
	must(q.Enqueue(ctx, nil, queue.After(late)))
	must(q.Enqueue(ctx, nil, queue.Delay(200*time.Millisecond)))
	succeed(q.Schedule("a\nb", queue.Every(time.Hour), nil))
	time.Sleep(200 * time.Millisecond)

	taken := must(sample.Take(st, 10))
	if stats := taken.Containers[0].Queue; stats.Oldest-stats.Waiting < 100*time.Millisecond {
		t.Errorf("a job delayed by 200 ms is %v old and has waited %v", stats.Oldest, stats.Waiting)
	}
	wantLines(t, string(must(Metrics(taken))), `nvstore_container_length{kind="queue",name="q"} 3`,
		`.*jobs{name="q",state="blocked"} 1`, `.*state="completed"} 1`, `.*state="cancelled"} 1`, `nvstore_queue_waiting_seconds{name="q"} \S+`,
		`nvstore_queue_dropped_total{name="q"} 1`, `nvstore_queue_expired_total{name="q"} 0`, `nvstore_queue_capacity{name="q"} 3`,
		`nvstore_queue_rate_limit{name="q"} 1.5`, `nvstore_queue_next_tick_timestamp_seconds{name="q",schedule=".*"} \d\.\d+e\+09`)
	wantLines(t, strings.Join(Frame(taken, "s", nil, 0), "\n"), `q +1 +1 +0 +0 +\S+ +- +- +\S+s +1 +2`, `"a\\nb" +q +in (1h|5\dm)\S+`)
}

func TestServedMetrics(t *testing.T) {
	t.Parallel()
	st := open(t, t.TempDir())
	names := []string{"\xff", `"\xff"`, "a\"} 1\nb\\", "ü"}
	for _, name := range names {
		must(st.Deque(name))
	}
	q := must(queue.Open(st, "q", nil))
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	ctx, stop := context.WithCancel(t.Context())
	ended := make(chan error, 1)
	go func() { ended <- Serve(ctx, listener, func() (*sample.Sample, error) { return sample.Take(st, 10) }) }()
	get := func(path string, status int) string {
		response := must(http.Get(fmt.Sprintf("http://%v%s", listener.Addr(), path)))
		defer response.Body.Close()
		if response.StatusCode != status {
			t.Errorf("%s: status %d, want %d", path, response.StatusCode, status)
		}
		return string(must(io.ReadAll(response.Body)))
	}

	families := must(new(expfmt.TextParser).TextToMetricFamilies(strings.NewReader(get("/metrics", http.StatusOK))))
	if got := len(families["nvstore_container_length"].GetMetric()); got != len(names)+1 {
		t.Errorf("%d lengths for %d containers", got, len(names)+1)
	}
	must(q.Enqueue(ctx, nil, queue.Delay(time.Millisecond)))
	time.Sleep(2 * time.Millisecond)
	wantLines(t, get("/metrics", http.StatusOK), `nvstore_queue_jobs{name="q",state="ready"} 1`, `nvstore_queue_oldest_ready_seconds{name="q"} \d+\.\d+`)
	get("/", http.StatusNotFound)
	succeed(st.Close())
	get("/metrics", http.StatusInternalServerError)
	if stop(); !errors.Is(<-ended, context.Canceled) {
		t.Error("the server did not end with its context")
	}
}
