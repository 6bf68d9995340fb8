package nvstore_test

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"math/rand/v2"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/testbed"
)

func errorOf[T any](_ T, err error) error { return err }

func errorOfWalk[T any](walk iter.Seq2[T, error]) error {
	for _, err := range walk {
		if err != nil {
			return err
		}
		runtime.Gosched()
	}
	return nil
}

// callsOnContainers returns every call on each kind, and some that block for ever.
func callsOnContainers(st *nvstore.Store) map[string]func() error {
	ctx, v, large := context.Background(), []byte("v"), make([]byte, 2000)
	d, quiet, m, s := must(st.Deque("d")), must(st.Deque("quiet")), must(st.Map("m")), must(st.Set("s"))
	sorted, list, priority := must(st.Sorted("sorted")), must(st.List("list")), must(st.Priority("priority"))
	fifo, stack, ring, full := must(st.FIFO("fifo")), must(st.Stack("stack")), must(st.Ring("ring", 8)), must(st.Ring("full", 1))
	cells, multiset, named := must(st.Cells("cells", 3)), must(st.Multiset("multiset")), d.As(must(st.Client("named")))
	key := func() []byte { return []byte{byte(rand.N(64))} }
	must(0, full.PushBack(v))
	calls := map[string]func() error{
		"blocked pop":  func() error { return errorOf(quiet.Front().PopWait(ctx, nil)) },
		"blocked move": func() error { return nvstore.MoveWait(ctx, quiet.Front(), d.Back()) },
		"blocked push": func() error { return full.Back().PushWait(ctx, v) },
		"named":        func() error { return errors.Join(named.PushBack(large), errorOf(named.PopFront())) },
		"map": func() error {
			return errors.Join(m.Put(key(), large), errorOf(m.Get(key())), m.CompareAndSwap(key(), large, v), m.Delete(key()))
		},
		"set": func() error { return errors.Join(s.Add(key()), errorOf(s.Contains(key())), s.Delete(key())) },
		"move with a function": func() error {
			return nvstore.MoveFunc(d.Front(), func([]byte) ([]byte, error) { return large, nil }, d.Back())
		},
	}
	arguments := []any{
		ctx, v[:1:1], [][]byte{v, large}, 1, int64(1), uint64(1), must(list.PushBack(v)), must(cells.LoadLinked(0)), nvstore.Condition{Index: 2},
	}
	for _, handle := range []any{d, d.Back(), m, s, sorted, list, priority, fifo, stack, ring, cells, multiset} {
		for name, call := range testbed.Methods(handle, arguments...) {
			calls[fmt.Sprintf("%T.%s", handle, name)] = call
		}
	}
	for name, ends := range map[string][2]nvstore.End{
		"deque": {d.Back(), d.Front()}, "sorted": {sorted.Key(v), sorted.Back()}, "list": {list.Back(), list.Front()},
		"priority": {priority.At(1), priority.Front()}, "fifo": {fifo.Back(), fifo.Front()}, "stack": {stack.Top(), stack.Top()},
		"ring": {ring.Back(), ring.Front()}, "multiset": {multiset.Members(), multiset.Members()},
	} {
		must(0, ends[0].Push(v))
		calls[name] = func() error {
			return errors.Join(ends[0].Push(large), errorOf(ends[1].Peek(nil)), nvstore.Move(ends[1], d.Back()),
				nvstore.Move(d.Front(), ends[0]), errorOf(ends[1].Pop(nil)))
		}
	}
	return calls
}

// ordinary reports whether an error is made only of outcomes that calls have on an open container, and of one more.
func ordinary(err, more error) bool {
	if joined, ok := err.(interface{ Unwrap() []error }); ok && !errors.Is(err, nvstore.ErrNotDurable) {
		return !slices.ContainsFunc(joined.Unwrap(), func(part error) bool { return !ordinary(part, more) })
	}
	return slices.ContainsFunc([]error{nil, more, nvstore.ErrEmpty, nvstore.ErrNotFound, nvstore.ErrExists, nvstore.ErrChanged, nvstore.ErrFull},
		func(outcome error) bool { return errors.Is(err, outcome) })
}

// awaitSleepers returns once a pop, a push and a move are all asleep.
func awaitSleepers(t *testing.T) {
	t.Helper()
	buffer := make([]byte, 4<<20)
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		awake := []string{".PopWait(", ".PushWait(", ".MoveWait("}
		for stack := range strings.SplitSeq(string(buffer[:runtime.Stack(buffer, true)]), "\n\n") {
			if strings.Contains(stack, ".(*Waits).Wait(") {
				awake = slices.DeleteFunc(awake, func(call string) bool { return strings.Contains(stack, call) })
			}
		}
		if len(awake) == 0 {
			return
		}
	}
	t.Error("the blocked calls never went to sleep")
}

// raceCalls repeats each call until it gives the final error, which the ending must bring about.
func raceCalls(t *testing.T, calls map[string]func() error, final error, ending func()) {
	t.Helper()
	var begun, racing sync.WaitGroup
	var over atomic.Bool
	begun.Add(len(calls))
	for name, call := range calls {
		racing.Go(func() {
			for begun.Done(); ; runtime.Gosched() {
				late := over.Load()
				err := call()
				if !ordinary(err, final) || late && !errors.Is(err, final) {
					t.Errorf("%s: got %v (after the end: %v), want %v", name, err, late, final)
				}
				if late || errors.Is(err, final) {
					return
				}
			}
		})
	}
	begun.Wait()
	if time.Sleep(rand.N(3 * time.Millisecond)); rand.N(2) == 0 {
		awaitSleepers(t)
	}
	ending()
	over.Store(true)
	racing.Wait()
}

func TestCloseRacesEveryCall(t *testing.T) {
	dir, copies := t.TempDir(), t.TempDir()
	var names atomic.Int64
	for range 10 {
		st := must(nvstore.Open(dir, nil))
		for _, c := range must(st.Containers()) {
			succeed(t, st.Drop(c.Name))
		}
		calls, c := callsOnContainers(st), must(st.Client("outcome"))
		calls["outcome"] = func() error { return errors.Join(c.Bookmark(nil), c.Last().Err) }
		calls["stats"] = func() error { return errorOf(st.Stats()) }
		calls["sync"] = func() error { return st.Sync(t.Context()) }
		calls["check"] = func() error { return st.Check(t.Context()) }
		calls["snapshot"] = func() error {
			return st.Snapshot(t.Context(), filepath.Join(copies, strconv.FormatInt(names.Add(1), 10)))
		}
		calls["catalog"] = func() error { return errors.Join(errorOf(st.Map("new")), errorOf(st.Containers()), st.Drop("new")) }
		calls["clients"] = func() error {
			c, err := st.Client("brief")
			if err != nil {
				return err
			}
			return errors.Join(c.Close(), st.Forget("brief"))
		}
		raceCalls(t, calls, nvstore.ErrClosed, func() {
			together(2, func(int) {
				if err := st.Close(); err != nil {
					t.Error(err)
				}
			})
		})
	}
	open(t, dir, nil)
}

func TestDropRacesEveryCall(t *testing.T) {
	dir := t.TempDir()
	other := open(t, dir, nil)
	for round := range 10 {
		st := must(nvstore.Open(dir, nil))
		raceCalls(t, callsOnContainers(st), nvstore.ErrDropped, func() {
			for _, c := range must(st.Containers()) {
				succeed(t, []*nvstore.Store{st, other}[round%2].Drop(c.Name))
				// The memory and the name go straight to another container.
				succeed(t, must(other.Deque(c.Name)).PushBack([]byte("new")))
			}
		})
		for _, c := range must(st.Containers()) {
			dequeHolds(t, must(st.Deque(c.Name)), "new")
			succeed(t, st.Drop(c.Name))
		}
		succeed(t, errors.Join(st.Check(t.Context()), st.Close()))
	}
}

func TestCloseAndDropInsideAWalk(t *testing.T) {
	st := open(t, t.TempDir(), nil)
	for _, end := range []struct {
		do   func() error
		want error
	}{{func() error { return st.Drop("d") }, nvstore.ErrDropped}, {st.Close, nvstore.ErrClosed}} {
		d := must(st.Deque("d"))
		succeed(t, d.Back().PushAll([][]byte{{1}, {2}, {3}}))
		for value, err := range d.All() {
			if err != nil {
				fail(t, err, end.want)
			} else if value[0] == 1 {
				succeed(t, end.do())
			}
		}
		fail(t, errorOfWalk(d.All()), end.want)
	}
}
