package dump

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/fuzzing"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/nvtest"
	"github.com/nvstore/nvstore/queue"
	recovery "github.com/nvstore/nvstore/recover"
)

// FuzzLoad wants any input to load whole, so that its dump loads to the same again, or not at all.
func FuzzLoad(f *testing.F) {
	for input := range refusals {
		f.Add(input)
	}
	f.Add(emptyDump)
	for _, kind := range recovery.Kinds()[1:] {
		for _, capacity := range []int{0, 2} {
			f.Add(fmt.Sprintf(`{"container":"c","kind":%q,"capacity":%d}`+"\n"+`{"key":"1","value":"2"}`, kind.Name(), capacity))
		}
	}
	f.Fuzz(func(t *testing.T, input string) {
		s := newStore(t)
		var err error
		fuzzing.Bounded(t, len(input), fuzzing.Request, func() { err = load(t, s, input) })
		first := dumpOf(t, s)
		if err != nil {
			if first != emptyDump || errors.Is(err, nvstore.ErrCorrupt) {
				t.Fatalf("%v, and left %s", err, first)
			}
			return
		}
		again := newStore(t)
		if err := load(t, again, first); err != nil {
			t.Fatalf("its own dump: %v", err)
		}
		// A map's order differs from store to store.
		if second := dumpOf(t, again); !slices.Equal(slices.Sorted(strings.Lines(first)), slices.Sorted(strings.Lines(second))) {
			t.Fatalf("first\n%sthen\n%s", first, second)
		}
	})
}

// FuzzQueue replaces one element of a queue that has jobs in every state, and notes of most sorts.
// A load gives any bytes sound checksums, so this reaches all that reads a queue's records and notes.
// The queue may be refused, or report damage. No call on it may panic or hang.
func FuzzQueue(f *testing.F) {
	text, err := os.ReadFile("testdata/queue.jsonl")
	if err != nil {
		f.Fatal(err)
	}
	all := slices.Collect(strings.Lines(string(text)))
	var elements []int
	for i, line := range all {
		var r record
		if err := json.Unmarshal([]byte(line), &r); err != nil {
			f.Fatal(err)
		}
		if pair, err := r.pair(); err == nil && pair.Key != nil {
			f.Add(uint8(len(elements)), pair.Key, pair.Value)
			elements = append(elements, i)
		}
	}
	f.Fuzz(func(t *testing.T, element uint8, key, value []byte) {
		changed := slices.Clone(all)
		changed[elements[int(element)%len(elements)]] = fmt.Sprintf(`{"key64":%q,"value64":%q}`+"\n", base64.StdEncoding.EncodeToString(key), base64.StdEncoding.EncodeToString(value))
		st, clock := nvtest.Open(t, &nvtest.Options{Start: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC), MaxSize: 16 << 20})
		fuzzing.Bounded(t, len(text)+len(key)+len(value), fuzzing.Request, func() {
			err := load(t, (*session.Store)(st), strings.Join(changed, ""))
			if err == nil {
				useQueue(t, st, clock)
			} else if errors.Is(err, nvstore.ErrCorrupt) {
				t.Errorf("the store is blamed for its input: %v", err)
			}
		})
	})
}

// useQueue makes every sort of call, and ignores the errors, which may be damage.
func useQueue(t *testing.T, st *nvstore.Store, clock *nvtest.Clock) {
	ctx := t.Context()
	_ = st.Check(ctx)
	q, err := queue.Open(st, "q", nil)
	if err != nil {
		t.Fatalf("the load has accepted a queue that gives: %v", err)
	}
	for range 2 {
		_, _ = q.Stats()
		_, _ = q.Schedules()
		_, _ = q.GetByKey("key")
		for _, state := range [...]queue.State{queue.Ready, queue.Delayed, queue.Running, queue.Dead, queue.Blocked, queue.Completed, queue.Cancelled} {
			for job, err := range q.Jobs(state) {
				if err == nil {
					_, _ = q.Get(job.ID)
				}
			}
		}
		_, _ = q.Enqueue(ctx, nil, queue.Group("g"), queue.Key("key"), queue.NoWait())
		_, _ = q.RetryDead(ctx)
		for turn := range 20 {
			if job, err := q.TryReceive(); err == nil && turn%3 == 0 {
				_ = job.Nack(errors.New("it failed"))
			} else if err == nil {
				_ = job.Ack()
			}
		}
		clock.Advance(48 * time.Hour)
	}
	_, _ = q.Purge(ctx, queue.Blocked)
	_ = st.Check(ctx)
}
