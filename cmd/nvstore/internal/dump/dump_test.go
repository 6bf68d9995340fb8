package dump

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
	"github.com/nvstore/nvstore/queue"
	recovery "github.com/nvstore/nvstore/recover"
)

func newStore(t *testing.T) *session.Store {
	t.Helper()
	heap, err := pmem.NewVolatile(16 << 20)
	if err != nil {
		t.Fatal(err)
	}
	s := session.New(heap, session.Config{Kinds: recovery.Kinds(), Sweep: func(*session.Store) {}, Timeout: time.Minute})
	t.Cleanup(func() {
		if err := cmp.Or((*nvstore.Store)(s).Check(context.Background()), s.Close()); err != nil {
			t.Error(err)
		}
	})
	return s
}

func load(t *testing.T, s *session.Store, input string) error {
	reader, err := NewReader(strings.NewReader(input))
	if err == nil {
		loader := Loader{Store: s}
		_, err = loader.Load(t.Context(), reader)
	}
	return err
}

func dumpOf(t *testing.T, s *session.Store) string {
	t.Helper()
	cut, err := s.Heap().Cut(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	var out bytes.Buffer
	writer := Writer{Damaged: func(err error) { t.Error(err) }}
	_, err = writer.Write(t.Context(), cut, &out)
	if err = errors.Join(err, cut.Close(t.Context())); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

const (
	emptyDump = "{\"nvstore\":2}\n{\"end\":{\"containers\":0,\"values\":0}}\n"
	dequeLine = `{"container":"d","kind":"deque"}` + "\n"
)

// refusals maps bad input to its error.
var refusals = map[string]string{
	`{"value":"v"}`:                                                         "line 1: no container",
	`{"nvstore":3}`:                                                         "line 1: the dump has format 3",
	`{"container":"c","kind":"heap"}`:                                       "line 1: there is no kind",
	`{"container":"c","kind":"tally"}`:                                      "line 1: there is no kind",
	`{"container":"c","kind":"queue"}`:                                      "lacks its parts",
	`{"container":"","kind":"map"}`:                                         "a name has 1 to 255 bytes",
	`{"container":"c","kind":"ring"}`:                                       "needs a capacity",
	`{"container":"c","kind":"map","capacity":1}`:                           "has no capacity",
	`{"container":"c","kind":"queue","parts":[{"kind":"map"}]}`:             "line 1: this is no sound queue",
	dequeLine + dequeLine:                                                   "line 2: container \"d\" comes twice",
	dequeLine + `[1]`:                                                       "line 2: it is not a JSON object",
	dequeLine + `null`:                                                      "line 2: want either",
	dequeLine + `{"value":1}`:                                               "line 2: \"value\" cannot be a JSON number",
	dequeLine + `{"value":"a"`:                                              "line 2: it is not a line of a dump",
	dequeLine + `{"value":"a"}{"value":"b"}`:                                "line 2: there is more",
	dequeLine + `{"value":"a","value64":"YQ=="}`:                            "line 2: there is both",
	dequeLine + `{"value64":"!"}`:                                           "line 2: it is not a line of a dump",
	dequeLine + `{"value":"\\\ud83d"}`:                                      "line 2: a \\u escape",
	dequeLine + "{\"value\":\"caf\xe9\"}":                                   "line 2: it is not UTF-8",
	dequeLine + `{"priority":1}`:                                            "line 2: this container has no priorities",
	dequeLine + `{"part":1}`:                                                "line 2: the parts of",
	dequeLine + `{"end":{"containers":1,"values":1}}`:                       "line 2: the dump is not whole",
	emptyDump + dequeLine:                                                   "line 3: the dump has already ended",
	`{"container":"m","kind":"map"}` + "\n{\"key\":\"k\"}\n{\"key\":\"k\"}": "line 3: this key comes twice",
	`{"container":"m","kind":"map"}` + "\n{\"value\":\"v\"}":                "line 2: an element of a map needs a key",
	`{"container":"r","kind":"ring","capacity":1}` + "\n{\"value\":\"\"}\n{\"value\":\"\"}": "line 3: no room",
	`{"container":"s","kind":"stack"}` + "\n{\"value\":\"\"}\nx":                            "line 3: ",
}

func TestABadLineIsNamedAndLeavesNothing(t *testing.T) {
	s := newStore(t)
	for input, want := range refusals {
		if err := load(t, s, input); err == nil || !strings.Contains(err.Error(), want) || errors.Is(err, nvstore.ErrCorrupt) {
			t.Errorf("%s\ngave %v, want %s", input, err, want)
		}
	}
	if left := dumpOf(t, s); left != emptyDump || catalog.HasLoad(s.Heap()) {
		t.Errorf("left behind: %s", left)
	}
}

func TestEveryTruncationIsNoticed(t *testing.T) {
	s := newStore(t)
	if err := load(t, s, dequeLine+`{"value":"a"}`); err != nil {
		t.Fatal(err)
	}
	whole, target := dumpOf(t, s), newStore(t)
	for size := range len(whole) - len("\n") {
		if load(t, target, whole[:size]) == nil {
			t.Fatalf("accepted %q", whole[:size])
		}
	}
}

func TestEveryByteComesBack(t *testing.T) {
	s, target := newStore(t), newStore(t)
	values := [][]byte{bytes.Repeat([]byte("large\n"), 100_000), []byte("\u2028\ufffd\ufeff"), []byte(`\ud83d`)}
	for b := range 256 {
		values = append(values, []byte{byte(b)})
	}
	d, err := (*nvstore.Store)(s).Deque("d")
	if err != nil {
		t.Fatal(err)
	}
	if err := cmp.Or(d.Back().PushAll(values), load(t, target, dumpOf(t, s))); err != nil {
		t.Fatal(err)
	}
	if d, err = (*nvstore.Store)(target).Deque("d"); err != nil {
		t.Fatal(err)
	}
	for _, want := range values {
		if got, err := d.PopFront(); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("got %.20q, %v; want %.20q", got, err, want)
		}
	}
}

func TestAQueueKeepsItsJobsAndSettings(t *testing.T) {
	s, target := newStore(t), newStore(t)
	q, err := queue.Open((*nvstore.Store)(s), "q", &queue.Options{MaxAttempts: 3})
	if err != nil {
		t.Fatal(err)
	}
	for i, options := range [][]queue.Option{nil, {queue.Key("k")}, {queue.Delay(time.Hour)}} {
		if _, err := q.Enqueue(t.Context(), fmt.Append(nil, "job ", i), options...); err != nil {
			t.Fatal(err)
		}
	}
	if _, err := q.Receive(t.Context()); err != nil {
		t.Fatal(err)
	}
	want := dumpOf(t, s)
	if err := load(t, target, want); err != nil {
		t.Fatal(err)
	}
	if got := dumpOf(t, target); got != want || !strings.Contains(got, `"max_attempts":3`) {
		t.Errorf("got\n%swant\n%s", got, want)
	}
	if q, err = queue.Open((*nvstore.Store)(target), "q", nil); err != nil {
		t.Fatal(err)
	}
	if job, err := q.Receive(t.Context()); err != nil || string(job.Body) != "job 1" {
		t.Errorf("received %v, %v", job, err)
	}
}
