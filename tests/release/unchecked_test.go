//go:build linux

package release

import (
	"errors"
	"fmt"
	"testing"

	"github.com/nvstore/nvstore"
)

// Format 1's links, lengths and records have no parity, and gain it one word at a time.
func TestFormat1WordsMixWithCheckedOnes(t *testing.T) {
	st := must(nvstore.Open(unpack(t, "testdata/format1-unfolded.tar.gz"), &nvstore.Options{MustExist: true}))
	reader := must(st.Client("reader"))
	table, sorted, set := must(st.Map("map")).As(reader), must(st.Sorted("sorted")), must(st.Set("set"))
	for i := range 40 {
		old, between := fmt.Appendf(nil, "key %02d", i), fmt.Appendf(nil, "key %02d+", i)
		switch i % 3 {
		case 0:
			succeed(t, errors.Join(table.Put(old, nil), sorted.Put(between, nil), set.Add(between)))
		case 1:
			succeed(t, errors.Join(table.Delete(old), sorted.Delete(old)))
		case 2:
			succeed(t, errors.Join(nvstore.Move(table.Key(old), sorted.Key(between)), nvstore.Move(sorted.Key(old), table.Key(between))))
		}
	}
	succeed(t, errors.Join(reader.Last().Err, set.Delete([]byte("pear")), st.Check(t.Context())))

	deque, list, priority := must(st.Deque("deque")), must(st.List("list")), must(st.Priority("priority"))
	fifo, stack := must(st.FIFO("fifo")), must(st.Stack("stack"))
	for name, c := range map[string]struct {
		in, out nvstore.End
		length  func() (int, error)
	}{
		"deque": {deque.Back(), deque.Front(), deque.Len}, "list": {list.After(must(list.First()).Node), list.Back(), list.Len},
		"priority": {priority.At(0), priority.Front(), priority.Len}, "sorted": {sorted.Key([]byte("new")), sorted.Front(), sorted.Len},
		"fifo": {fifo.Back(), fifo.Front(), fifo.Len}, "stack": {stack.Top(), stack.Top(), stack.Len},
	} {
		count := must(c.length()) + 1
		for succeed(t, c.in.Push([]byte("new"))); count > 0; count-- {
			if length := must(c.length()); length != count {
				t.Fatalf("%s has a length of %d, want %d", name, length, count)
			}
			must(c.out.Pop(nil))
		}
	}
	succeed(t, errors.Join(st.Check(t.Context()), st.Close()))
}
