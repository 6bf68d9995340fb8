package nvdeque

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"testing"

	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
)

// plainDeque is a Deque that plans as the paper does, and never with quick.go.
type plainDeque struct{ Deque }

func (plainDeque) Give(x *op.Client, to op.End, e *op.Element) error {
	at, _, err := x.NewNode(to.Container, linksSize, e.Key, &e.Value)
	if err != nil {
		return err
	}
	return chromo{&x.Planner, to.Root}.push(to.Side, chain{node(at), node(at), 1})
}

func (plainDeque) Take(x *op.Client, from op.End, e *op.Element) error {
	subject, err := chromo{&x.Planner, from.Root}.popSlowly(from.Side)
	if err == nil {
		x.LoadElement(subject.item(), from.Salt(), e)
	}
	return err
}

// twin is one way to push and pop, with a heap of its own.
type twin struct {
	name string
	x    *op.Client
	c    *op.Container
	// direct says to call Deque's Push and Pop, and not those of op.Client.
	direct bool
}

func newTwin(t *testing.T, name string, kind op.Kind, direct bool) twin {
	heap := sure(pmem.NewVolatile(8 << 20))
	t.Cleanup(func() { _ = heap.Close(context.Background()) })
	x, _, err := session.Named(heap, op.Kinds{op.DequeCode: kind}, "client", true)
	return twin{name, sure(x, err), &sure(catalog.Create(x, catalog.Plain("deque", kind, 0))).Structures[0], direct}
}

// apply pushes a value, or with none pops.
func (w twin) apply(side op.Side, value []byte) ([]byte, error) {
	end := op.End{Container: w.c, Side: side}
	switch {
	case value != nil && w.direct:
		return nil, Deque{}.Push(w.x, w.c, side, value)
	case value != nil:
		return nil, w.x.Push(end, value)
	case w.direct:
		return Deque{}.Pop(w.x, w.c, side, nil)
	}
	pair, err := w.x.Pop(end, op.Pair{})
	return pair.Value, err
}

// page is the slot's page, which has the last plan, the outcome, and the blocks that changed hands.
func (w twin) page() []byte { return w.x.M.Bytes(w.x.M.Slot().Page(), pmem.PageSize) }

// Volatile heaps hand out the same offsets, so equal plans are equal bytes.
func TestFastPushesAndPopsMakeTheSamePlans(t *testing.T) {
	plain := newTwin(t, "the paper's", plainDeque{}, false)
	fast := []twin{newTwin(t, "quick.go", Deque{}, false), newTwin(t, "Deque's own calls", Deque{}, true)}
	random, length := rand.New(rand.NewPCG(5, 6)), 0
	for i := range 20_000 {
		side, value := op.Side(random.IntN(2)), []byte(nil)
		// The length hovers near 0, where the anchors are in every plan, and then near 8.
		if random.IntN(4+i/10_000*12) >= length+1 {
			value = bytes.Repeat([]byte{byte(i)}, 1+random.IntN(1100))
			length++
		} else {
			length = max(0, length-1)
		}
		want, wantErr := plain.apply(side, value)
		for _, w := range fast {
			if got, err := w.apply(side, value); !bytes.Equal(got, want) || !errors.Is(err, wantErr) || !bytes.Equal(w.page(), plain.page()) {
				t.Fatalf("%s: operation %d, at side %d and length %d, differs: %v", w.name, i, side, length, err)
			}
		}
	}
	for _, w := range append(fast, plain) {
		if err := w.x.Do(func() error { Deque{}.Walk(w.x, w.c, new(words)); return nil }); err != nil {
			t.Errorf("%s: %v", w.name, err)
		}
	}
}
