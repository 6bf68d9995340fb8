package nvdeque

import (
	"context"
	"errors"
	"testing"

	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/nvlist"
	"github.com/nvstore/nvstore/pmem"
)

// words collects the offset of each word that a walk reports.
type words []pmem.Offset

func (*words) Item(pmem.Offset) {}

func (w *words) Block(span pmem.Span) {
	for at := span.Start; at < span.End(); at = at.Plus(pmem.WordSize) {
		*w = append(*w, at)
	}
}

// An operation that loops on damage runs out of cells, and one that panics ends the test.
func TestOperationsEndOnDamagedLinks(t *testing.T) {
	heap := sure(pmem.NewVolatile(32 << 20))
	t.Cleanup(func() { _ = heap.Close(context.Background()) })
	kinds := op.Kinds{op.ListCode: List{}, op.PriorityCode: Priority{}, op.SortedCode: nvlist.NewSorted()}
	for _, kind := range []op.Kind{List{}, Priority{}, nvlist.NewSorted()} {
		noticed := 0
		for word, more := 0, true; more; word++ {
			for _, bit := range []int{0, 1, 3, 4, 6, 32, 63} {
				heap.Reset()
				cells := 0
				x := sure(session.Anonymous(heap.Attach(func() {
					if cells++; cells > 5_000_000 {
						t.Fatalf("%s: an operation loops after bit %d of word %d is flipped", kind.Name(), bit, word)
					}
				}), kinds))
				c := &sure(catalog.Create(x, catalog.Plain("subject", kind, 0))).Structures[0]
				push := func(i int) error {
					if kind == (List{}) {
						return x.Push(op.End{Container: c, Side: op.Side(i % 2)}, nil)
					}
					return x.Push(op.End{Container: c, Key: PriorityKey(int64(i))}, nil)
				}
				var all words
				walk := func() error { kind.Walk(x, c, &all); return nil }
				if err := errors.Join(push(1), push(3), push(6), push(5), x.Do(walk)); err != nil {
					t.Fatal(err)
				}
				more = word+1 < len(all)
				x.M.Store(all[word], x.M.Load(all[word])^1<<bit)
				failures := []error{x.Do(walk), push(4), push(7)}
				_, err := x.Len(c)
				for i := range 7 {
					_, popErr := x.Pop(op.End{Container: c, Side: op.Side(i % 2)}, op.Pair{})
					failures = append(failures, popErr)
				}
				if errors.Is(errors.Join(append(failures, err)...), pmem.ErrCorrupt) {
					noticed++
				}
			}
		}
		if noticed == 0 {
			t.Errorf("%s: no damage was noticed", kind.Name())
		}
	}
}
