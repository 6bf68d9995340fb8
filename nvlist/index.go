package nvlist

import (
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// Index is a skip list from numbers to offsets, which another kind keeps at the
// start of its root and changes only in its own plans. That kind passes on
// Prepare and Maintain. A head stands before every number, with a value of its own. It is plumbing for package nvdeque.
//
// An entry is a node whose order is its number, with a cell in place of an item:
//
//	32  value  a cell: an offset
type Index struct{ l list }

// IndexSize is the part of a root that an Index takes. It is plumbing for package nvdeque.
const IndexSize = skipRootSize

const indexNodeSize = linksSize + pmem.CellSize

func (n node) value() pmem.Offset { return n.item() }

// numbers is towers over nodes that have no item.
type numbers struct{ towers }

func (numbers) isHead(uint64) bool { return true }

// OpenIndex returns a client's view of a container's index. It is plumbing for package nvdeque.
func OpenIndex(x *op.Client, c *op.Container) Index { return Index{list{&x.Builder, c, numbers{}}} }

// InitIndex makes an empty index, with the head's value, in a root that is zeroed, and not yet published.
// It is plumbing for package nvdeque.
func InitIndex(x *op.Client, root, value pmem.Offset) {
	initSkipList(x, root)
	x.M.Words(node(root).value(), 1)[0] = uint64(value)
}

// Place is where a number's entry is, or would be. It holds two hazard pointers. It is plumbing for package nvdeque.
type Place struct {
	w      window
	number uint64
}

// Find returns a number's place.
func (i Index) Find(number uint64) Place {
	return Place{i.l.search(probe{order: number, head: true}, i.l.finger()), number}
}

// End returns the place of the entry at a side, op.ErrEmpty or op.ErrRetry.
func (i Index) End(side op.Side) (Place, error) {
	w, err := i.l.end(side)
	w.found = true
	return Place{w: w}, err
}

// Floor returns the value at a place or, if it has no entry, the value before it.
// It returns 0 if the entry that it read has been removed.
func (i Index) Floor(at Place) pmem.Offset {
	if at.w.found {
		return i.valueOf(at.w.curr)
	}
	return i.Before(at)
}

// Before is Floor for the entry before a place.
func (i Index) Before(at Place) pmem.Offset { return i.valueOf(at.w.pred) }

func (i Index) valueOf(n node) pmem.Offset {
	value := link(i.l.Plan.Read(n.value()))
	if value == 0 || value&marks != 0 {
		pmem.Damaged(n.value(), "an index entry is not valid")
	}
	if i.l.link(n)&marks != 0 {
		return 0
	}
	return pmem.Offset(value)
}

// Set plans to change the value at a place from what Floor returned, adding an entry if it has none.
func (i Index) Set(at Place, floor, value pmem.Offset) error {
	l := i.l
	if at.w.found {
		l.Plan.Claim(at.w.curr.value(), uint64(floor), uint64(value))
		return nil
	}
	p := probe{order: at.number, head: true}
	height := l.newHeight(l, p, at.w.few)
	size := height.size() + indexNodeSize
	block, err := l.NewZeroed(size)
	if err != nil {
		return err
	}
	n := l.format(block, l.M.Words(block, int(size/pmem.WordSize)), height, p)
	l.M.Words(n.value(), 1)[0] = uint64(value)
	l.planInsertion(at.w, n)
	return nil
}

// Remove plans to remove the entry at a place, or returns op.ErrRetry.
func (i Index) Remove(at Place) error {
	_, err := i.l.planRemoval(at.w, false)
	return err
}

// Prepare does the work of op.Preparer.
func (i Index) Prepare(victim uint64) { i.l.strip(node(victim), i.l.finger()) }

// Maintain does the work of op.Maintainer.
func (i Index) Maintain(subject uint64) { i.l.raise(node(subject)) }

// Head returns the head's value.
func (i Index) Head() pmem.Offset { return i.valueOf(node(i.l.c.Root)) }

// Walk verifies the index, reports its blocks, and visits its entries in order.
func (i Index) Walk(v op.Visitor, visit func(number uint64, value pmem.Offset)) {
	l := i.l
	l.walkTowers(v, func(n node) {
		v.Block(pmem.Span{Start: l.block(n), Size: l.height(n).size() + indexNodeSize})
		visit(l.M.Load(n.order()), i.valueOf(n))
	})
}
