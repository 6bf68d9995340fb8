//go:build linux

package release

import (
	"bytes"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/multi"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
	"github.com/nvstore/nvstore/queue"
)

// values has one for each way of storing a value: none, in the node, in a block, and in a run of chunks.
var values = [][]byte{
	[]byte("first"), {}, {0, 0xff, '\n'}, bytes.Repeat([]byte("block "), 500), bytes.Repeat([]byte("run "), 70_000), []byte("last"),
}

// fill gives a store a container of every kind, and clients with outcomes.
func fill(t *testing.T, st *nvstore.Store) {
	priority, multiset, cells := must(st.Priority("priority")), must(st.Multiset("multiset")), must(st.Cells("cells", 3))
	ends := []nvstore.End{
		must(st.Deque("deque")).Back(), must(st.List("list")).Back(), must(st.FIFO("fifo")).Back(),
		must(st.Stack("stack")).Top(), must(st.Ring("ring", 8)).Back(),
	}
	for i, value := range values {
		for _, end := range append(ends, priority.At(int64(1-i%3))) {
			succeed(t, end.Push(value))
		}
	}
	// Enough keys for a table that has grown, and for towers.
	table, sorted := must(st.Map("map")), must(st.Sorted("sorted"))
	for i := range 40 {
		key, value := fmt.Appendf(nil, "key %02d", i), fmt.Append(nil, i*i)
		if i < len(values) {
			value = values[i]
		}
		succeed(t, errors.Join(table.Put(key, value), sorted.Put(key, value)))
	}
	for i, member := range []string{"pear", "", "apple"} {
		succeed(t, must(st.Set("set")).Add([]byte(member)))
		must(multiset.Add([]byte(member), uint64(i+1)))
		succeed(t, cells.Store(i, 1<<(20*i)))
	}
	fillQueue(t, st)

	reader := must(st.Client("reader"))
	succeed(t, reader.Bookmark([]byte("after one")))
	must(must(st.FIFO("fifo")).As(reader).Pop())
	s := (*session.Store)(st)
	interruptPop(t, s, "killed", &must(s.Find("deque")).Structures[0], func(m *pmem.Memory) bool {
		return multi.Phase(m.Own(pmem.DescriptorFields)&7) == multi.Apply // decided, and not yet applied
	})
}

func fillQueue(t *testing.T, st *nvstore.Store) {
	q := must(queue.Open(st, "queue", &queue.Options{Capacity: 50, MaxAttempts: 3, Lease: time.Hour}))
	enqueue := func(body string, options ...queue.Option) { must(q.Enqueue(t.Context(), []byte(body), options...)) }
	enqueue("dead")
	succeed(t, must(q.Receive(t.Context())).DeadLetter(errors.New("it failed")))
	enqueue("running")
	must(q.Receive(t.Context()))
	enqueue("ready")
	enqueue("urgent", queue.Priority(5), queue.Key("order-17"))
	enqueue("delayed", queue.At(time.Date(2200, 1, 1, 0, 0, 0, 0, time.UTC)))
}
