//go:build linux

package release

import (
	"crypto/sha256"
	"fmt"
	"iter"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/queue"
)

// fixture is the stores that one format wrote. They are never made again: a later format adds its own.
type fixture struct {
	name     string
	fill     func(*testing.T, *nvstore.Store)
	contents func(*nvstore.Store) string
	use      func(*testing.T, *nvstore.Store)
}

func TestFixturesOpenWhole(t *testing.T) {
	for _, f := range []fixture{
		{"testdata/format1", fill, contents, func(*testing.T, *nvstore.Store) {}},
		{"testdata/format2", fillFormat2, contentsFormat2, useFormat2},
	} {
		expected, archives := f.name+".txt", []string{f.name + "-closed.tar.gz", f.name + "-unfolded.tar.gz"}
		if _, err := os.Stat(expected); err != nil && *update {
			f.make(t, archives[0], archives[1], expected)
		}
		for _, archive := range archives {
			st, err := nvstore.Open(unpack(t, archive), &nvstore.Options{MustExist: true})
			succeed(t, err)
			succeed(t, st.Check(t.Context()))
			if got := f.contents(st); got != string(must(os.ReadFile(expected))) {
				t.Errorf("%s differs from %s. It holds:\n%s", archive, expected, got)
			}
			// An old store must also take new writes.
			succeed(t, nvstore.Move(must(st.Deque("deque")).Back(), must(st.Map("map")).Key([]byte("moved"))))
			succeed(t, must(must(queue.Open(st, "queue", nil)).Receive(t.Context())).Ack())
			f.use(t, st)
			succeed(t, st.Check(t.Context()))
			succeed(t, st.Close())
		}
	}
}

// make packs one store twice: while its checkpoints are still in the journal, and closed.
func (f fixture) make(t *testing.T, closed, unfolded, expected string) {
	dir := t.TempDir()
	st := must(nvstore.Open(dir, &nvstore.Options{SyncInterval: -1}))
	f.fill(t, st)
	succeed(t, st.Sync(t.Context()))
	pack(t, dir, unfolded)
	succeed(t, st.Close())
	pack(t, dir, closed)
	st = must(nvstore.Open(dir, nil))
	succeed(t, os.WriteFile(expected, []byte(f.contents(st)), 0o644))
	succeed(t, st.Close())
}

// show prints bytes, or the digest of many.
func show(b []byte) string {
	if len(b) > 32 {
		return fmt.Sprintf("%d bytes, SHA-256 %x", len(b), sha256.Sum256(b))
	}
	return fmt.Sprintf("%q", b)
}

func showEntry(e nvstore.Entry) string { return show(e.Key) + " " + show(e.Value) }

func showAll[T any](items iter.Seq2[T, error], showItem func(T) string) (lines []string) {
	for item, err := range items {
		lines = append(lines, showItem(must(item, err)))
	}
	return lines
}

// contents describes everything that the API shows of a filled store.
func contents(st *nvstore.Store) string {
	q := must(queue.Open(st, "queue", nil))
	o := q.Options()
	jobs := []string{fmt.Sprintf("{Capacity:%d MaxAttempts:%d Lease:%v Backoff:%v MaxBackoff:%v KeyWindow:%v}",
		o.Capacity, o.MaxAttempts, o.Lease, o.Backoff, o.MaxBackoff, o.KeyWindow)}
	for _, state := range []queue.State{queue.Ready, queue.Delayed, queue.Running, queue.Dead} {
		jobs = append(jobs, showAll(q.Jobs(state), func(job queue.Info) string {
			return fmt.Sprintf("%v %v %s key %q priority %d attempts %d error %q enqueued %d",
				state, job.ID, show(job.Body), job.Key, job.Priority, job.Attempts, job.LastError, job.Enqueued.UnixNano())
		})...)
	}
	items := map[string][]string{
		"cells": {fmt.Sprint(must(must(st.Cells("cells", 3)).Snapshot(0, 1, 2)))},
		"deque": showAll(must(st.Deque("deque")).All(), show),
		"fifo":  showAll(must(st.FIFO("fifo")).All(), show),
		"list": showAll(must(st.List("list")).All(), func(e nvstore.ListEntry) string {
			return fmt.Sprint(e.Node, " ", show(e.Value))
		}),
		"map": slices.Sorted(slices.Values(showAll(must(st.Map("map")).All(), showEntry))),
		"multiset": showAll(must(st.Multiset("multiset")).All(), func(c nvstore.MultisetEntry) string {
			return fmt.Sprint(show(c.Member), " ", c.Count)
		}),
		"priority": showAll(must(st.Priority("priority")).All(), func(p nvstore.PriorityEntry) string {
			return fmt.Sprint(p.Priority, " ", show(p.Value))
		}),
		"queue":  jobs,
		"ring":   showAll(must(st.Ring("ring", 8)).All(), show),
		"set":    showAll(must(st.Set("set")).All(), show),
		"sorted": showAll(must(st.Sorted("sorted")).All(), showEntry),
		"stack":  showAll(must(st.Stack("stack")).All(), show),
	}
	var text strings.Builder
	for _, info := range must(st.Containers()) {
		fmt.Fprintf(&text, "%s %q capacity %d\n\t%s\n", info.Kind, info.Name, info.Capacity, strings.Join(items[info.Name], "\n\t"))
	}
	for _, name := range []string{"reader", "killed"} {
		c := must(st.Client(name))
		_, interrupted := c.Interrupted()
		last := c.Last()
		fmt.Fprintf(&text, "client %q: operation %d, %s of %s from %q, bookmark %s, interrupted %t, error %v\n",
			name, last.Sequence, last.Operation, show(last.Value), last.Container, show(last.Bookmark), interrupted, last.Err)
	}
	return text.String()
}
