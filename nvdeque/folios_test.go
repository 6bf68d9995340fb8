package nvdeque

import (
	"testing"

	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/pmem"
)

// A large value gets its block before the kind is asked for a node.
func TestQueuesOfLargeValuesGrowByFolios(t *testing.T) {
	for _, kind := range []op.Kind{Deque{}, FIFO{}, Stack{}} {
		heap, value := testbed.Heap(t, 64<<20), make([]byte, 200<<10)
		x := sure(session.Anonymous(heap, op.Kinds{op.DequeCode: Deque{}, op.FIFOCode: FIFO{}, op.StackCode: Stack{}}))
		end := op.End{Container: &sure(catalog.Create(x, catalog.Plain("q", kind, 0))).Structures[0], Side: op.Back}
		for i := range 90 {
			if err := x.Push(end, value); err != nil {
				t.Fatal(err)
			}
			if i >= 70 && pmem.Size(heap.Extent())%pmem.FolioSize != 0 {
				t.Fatalf("after %d values a %s's heap ends at %#x, inside a folio", i+1, kind.Name(), heap.Extent())
			}
		}
	}
}
