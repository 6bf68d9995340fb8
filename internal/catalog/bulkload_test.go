package catalog_test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

var draftNames = []string{"a", "b", "c"}

func dequeSpec(name string) catalog.Spec {
	return catalog.Plain(name, recovery.Kinds().ByCode(op.DequeCode), 0)
}

func makeLoad(h *pmem.Heap) error {
	x, err := session.Anonymous(h, recovery.Kinds())
	if err == nil {
		err = catalog.StartLoad(x)
	}
	for _, name := range draftNames {
		var e *catalog.Entry
		if err == nil {
			e, err = catalog.CreateHidden(x, dequeSpec(name))
		}
		if err == nil {
			err = x.Push(op.End{Container: &e.Structures[0], Side: op.Back}, []byte(name))
		}
	}
	if err == nil {
		err = catalog.PublishLoad(x)
	}
	if err != nil {
		err = errors.Join(err, catalog.AbandonLoad(x))
	}
	return errors.Join(err, session.Leave(x))
}

// asAnother runs a function in a process of its own, and returns the containers that it then sees.
func asAnother(t *testing.T, heap *pmem.Heap, use func(*op.Client)) int {
	t.Helper()
	other := heap.Attach(func() {})
	recovery.Sweep(other)
	x, err := session.Anonymous(other, recovery.Kinds())
	if err != nil {
		t.Fatal(err)
	}
	use(x)
	entries, err := catalog.List(x)
	if err = errors.Join(err, session.Leave(x)); err != nil {
		t.Fatal(err)
	}
	return len(entries)
}

// audit wants the heap to be sound, with nothing in it but some containers and their items.
func audit(t *testing.T, heap *pmem.Heap, subject string, containers, items int) {
	t.Helper()
	asAnother(t, heap, func(x *op.Client) {
		if err := catalog.Reap(x); err != nil {
			t.Fatal(err)
		}
	})
	report, err := recovery.Check(t.Context(), heap, nil, nil)
	if err != nil {
		t.Fatal(err)
	}
	if blocks := 2*containers + items; report.Err() != nil || report.Containers != containers || report.Blocks != blocks || catalog.HasLoad(heap) {
		t.Fatalf("%s: %+v; want %d containers in %d blocks", subject, report, containers, blocks)
	}
}

// atEveryStep makes a load again and again, each time with an interruption one access later.
func atEveryStep(t *testing.T, interrupt func(heap, owner *pmem.Heap), judge func(heap *pmem.Heap, subject string, err error)) {
	heap, err := pmem.NewVolatile(4 << 20)
	if err != nil {
		t.Fatal(err)
	}
	defer heap.Close(t.Context())
	for at, reached := 1, true; reached; at += 3 {
		heap.Reset()
		steps := 0
		var owner *pmem.Heap
		owner = heap.Attach(func() {
			if steps++; steps == at {
				interrupt(heap, owner)
			}
		})
		err := func() (err error) {
			defer func() {
				if cause := recover(); cause != nil && cause != any(errKilled) {
					panic(cause)
				}
			}()
			return makeLoad(owner)
		}()
		if reached = steps >= at; reached {
			judge(heap, fmt.Sprint("step ", at), err)
		}
	}
}

var errKilled = errors.New("killed")

func TestAKilledLoadIsAllOrNothing(t *testing.T) {
	outcomes := map[int]int{}
	atEveryStep(t, func(_, owner *pmem.Heap) {
		owner.Kill()
		panic(errKilled)
	}, func(heap *pmem.Heap, subject string, _ error) {
		seen := asAnother(t, heap, func(*op.Client) {})
		outcomes[seen]++
		audit(t, heap, subject, seen, seen)
	})
	if len(outcomes) != 2 || outcomes[0] == 0 || outcomes[len(draftNames)] == 0 {
		t.Errorf("kills by the number of containers that they left: %v", outcomes)
	}
}

func TestALoadAndACreationOfOneNameHaveOneWinner(t *testing.T) {
	var created error
	wins := map[bool]int{}
	atEveryStep(t, func(heap, _ *pmem.Heap) {
		asAnother(t, heap, func(x *op.Client) { _, created = catalog.Create(x, dequeSpec("c")) })
	}, func(heap *pmem.Heap, subject string, published error) {
		switch wins[published == nil]++; {
		case published == nil && errors.Is(created, op.ErrExists):
			audit(t, heap, subject, len(draftNames), len(draftNames))
		case created == nil && errors.Is(published, op.ErrExists):
			audit(t, heap, subject, 1, 0)
		default:
			t.Fatalf("%s: the load gave %v, and the creation %v", subject, published, created)
		}
	})
	if len(wins) != 2 {
		t.Errorf("one side always won: %v", wins)
	}
}
