package jetstream

import (
	"maps"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/nvstore/nvstore/internal/fuzzing"
	"github.com/nvstore/nvstore/nvtest"
	"github.com/nvstore/nvstore/queue"
)

// FuzzHeaders holds that any message makes a job which the queue accepts, and that this job crosses a relay unchanged.
func FuzzHeaders(f *testing.F) {
	f.Add("Nvstore-Priority:-5\nNvstore-Key:a%20b\nNvstore-Group:%FF\nTrace: x \nTrace:y")
	f.Add("Nvstore-Header:Nats%2DMsg-Id=a%3Db\nNvstore-Header:=\nNvstore-Priority:2147483648\nNvstore-Key:%\nStatus:1")
	st, _ := nvtest.Open(f, nil)
	f.Fuzz(func(t *testing.T, text string) {
		header := nats.Header{}
		for line := range strings.SplitSeq(text, "\n") {
			name, value, _ := strings.Cut(line, ":")
			header.Add(name, value)
		}
		receive := func() (job *queue.Job, malformed error) {
			var options []queue.Option
			var key string
			fuzzing.Bounded(t, len(text), fuzzing.Parser, func() { options, key, malformed = parseHeaders(header) })
			if key != "" {
				options = append(options, queue.Key(key))
			}
			q := must(queue.Open(st, "q", nil))
			defer func() { ok(st.Drop("q")) }()
			must(q.Enqueue(t.Context(), nil, options...))
			return must(q.TryReceive()), malformed
		}
		first, _ := receive()
		setHeaders(header, first)
		second, malformed := receive()
		if malformed != nil || first.Key != second.Key || first.Group != second.Group || first.Priority != second.Priority || !maps.Equal(first.Headers, second.Headers) {
			t.Errorf("%+v arrives as %+v, %v", first.Info, second.Info, malformed)
		}
	})
}
