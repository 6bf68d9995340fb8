package nvlist

import (
	"strconv"

	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/internal/kcss"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// maxHeads is the longest run of empty buckets that a trace follows.
const maxHeads = 256

// Salvage implements op.Salvager.
func (k Keyed) Salvage(x *op.Client, c *op.Container, _ int) op.Salvage {
	l := k.on(x, c)
	successor := func(n node) node { return link(crc.Payload(x.M.Load(n.next())) % uint64(pmem.MaxHeapSize)).node() }
	return op.Salvage{ByKey: true, Trace: func(item pmem.Offset, _ *op.Element) op.Trace {
		n := node(item - pmem.Offset(linksSize))
		t := op.Trace{Removed: link(x.M.Load(n.next()))&marked != 0}
		for range maxHeads {
			if n = successor(n); n == 0 || n.item() > x.M.Heap().Extent() {
				break
			}
			if !l.isHead(x.M.Load(n.order())) {
				t.Next = n.item()
				break
			}
		}
		return t
	}}
}

// Salvage implements op.Salvager.
func (Multiset) Salvage(x *op.Client, _ *op.Container, _ int) op.Salvage {
	return op.Salvage{ByKey: true, Trace: func(item pmem.Offset, e *op.Element) op.Trace {
		n := countedNode(item - pmem.Offset(countedLinksSize))
		count := kcss.ReadQuiescent(&x.Reader, n.count()).Value
		if count == 0 {
			pmem.Damaged(n.count(), "a member's count is lost")
		}
		e.Value = op.Small(strconv.AppendUint(nil, count, 10))
		t := op.Trace{Removed: count >= deadCount}
		if next := countedNode(x.M.Load(n.next()) & kcss.MaxValue); next != 0 {
			t.Next = next.item()
		}
		return t
	}}
}

// Places implements op.Array.
func (Cells) Places(capacity int) int { return capacity }

// ReadPlace implements op.Array.
func (Cells) ReadPlace(x *op.Client, c *op.Container, index int, e *op.Element) bool {
	e.Key = strconv.AppendInt(e.Key[:0], int64(index), 10)
	e.Value = op.Small(strconv.AppendUint(e.Value.Bytes[:0], kcss.Read(&x.Reader, cellAt(c.Root, index)).Value, 10))
	return true
}
