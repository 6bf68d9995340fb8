package recover

import (
	"errors"
	"testing"

	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/nvdeque"
)

// A client stops at each step. Another drains the container, frees its nodes and
// churns other sizes. Then the power is cut, which loses the hazard pointers.
func TestVerdictOutlivesItsNode(t *testing.T) {
	for _, kind := range []op.Kind{nvdeque.FIFO{}, nvdeque.Stack{}} {
		for _, pushes := range []bool{true, false} {
			for step := 1; stopAndChurn(t, kind, pushes, step); step++ {
			}
		}
	}
}

func stopAndChurn(t *testing.T, kind op.Kind, pushes bool, step int) (stopped bool) {
	h := testbed.Heap(t, 32<<20)
	rival := sure(session.Anonymous(h, kinds))
	c := &sure(catalog.Create(rival, catalog.Plain("c", kind, 0))).Structures[0]
	back, front := op.End{Container: c, Side: op.Back}, op.End{Container: c, Side: op.Front}
	err := rival.Push(back, []byte("a"))
	_, stopped = stopAt(t, h, "victim", step, func(victim *op.Client) {
		if pushes {
			_ = victim.Push(back, []byte("b"))
		} else {
			_, _ = victim.Pop(front, op.Pair{})
		}
	})
	drain := func() int {
		count := sure(rival.Len(c))
		for range count {
			sure(rival.Pop(front, op.Pair{}))
		}
		return count
	}
	happened := drain() != 1
	for _, size := range []int{1, 300, 1, 900, 1} {
		for range 80 {
			err = errors.Join(err, rival.Push(back, make([]byte, size)))
		}
		drain()
		err = errors.Join(err, rival.Do(func() error { rival.Arena.Flush(); return nil }))
	}
	cut := sure(h.Cut(t.Context()))
	verdict := Sweep(cut)[1]
	err = errors.Join(err, verdict.Err, sure(Check(t.Context(), cut, nil, nil)).Err(), cut.Close(t.Context()))
	if err != nil || verdict.Client != "victim" || verdict.TookEffect != happened {
		t.Fatalf("%s, pushing %t, step %d: it happened: %t, and the verdict is %+v: %v", kind.Name(), pushes, step, happened, verdict, err)
	}
	return stopped
}

func sure[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
