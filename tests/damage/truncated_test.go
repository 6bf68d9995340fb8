package damage

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/queue"
)

// A mapped page past the end of its file raises a signal, even the page that a client recovers itself by.
func TestHeapTruncatedWhileOpenIsDamage(t *testing.T) {
	for _, size := range []int64{0, 1 << 20, 33 << 20} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			st := get(nvstore.Open(dir, nil))
			d, q, client := get(st.Deque("d")), get(queue.Open(st, "q", nil)), get(st.Client("c"))
			calls := map[string]func() error{
				"push":       func() error { return d.PushBack([]byte("a")) },
				"named push": func() error { return d.As(client).PushBack([]byte("a")) },
				"enqueue":    func() error { _, err := q.Enqueue(t.Context(), []byte("a")); return err },
				"receive":    func() error { _, err := q.Receive(t.Context()); return err },
				"counts":     func() error { _, err := q.Stats(); return err },
				"new client": func() error { _, err := st.Client("new"); return err },
				"new deque":  func() error { _, err := st.Deque("new"); return err },
				"list":       func() error { _, err := st.Containers(); return err },
				"walk": func() (err error) {
					for _, err = range d.All() {
					}
					return err
				},
			}
			idle, worked := get(queue.Open(st, "idle", nil)), make(chan error)
			go func() { worked <- idle.Work(t.Context(), 2, func(context.Context, *queue.Job) error { return nil }) }()
			defer func() { t.Log("the pool ended with:", <-worked) }()
			if err := errors.Join(calls["push"](), calls["named push"](), calls["enqueue"](), st.Sync(t.Context()),
				os.Truncate(filepath.Join(dir, "heap"), size)); err != nil {
				t.Fatal(err)
			}
			for range 2 {
				for name, call := range calls {
					if err := call(); !errors.Is(err, nvstore.ErrCorrupt) && (name != "new client" || size < 33<<20) {
						t.Errorf("%s: got %v, want ErrCorrupt", name, err)
					}
				}
				time.Sleep(450 * time.Millisecond) // for the background work to meet it too
			}
			_, _ = st.Stats()
			client.Last()
			client.Interrupted()
			_, _, _ = st.Sync(t.Context()), st.Check(t.Context()), st.Forget("new")
			_, _ = client.Close(), st.Close()
		})
	}
}
