package nvlist

// This file shows each kind's nodes as they lie. It helps no round, and unlinks nothing.

import (
	"fmt"
	"math/bits"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/internal/kcss"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

var markNames = map[link]string{marked: "deleted", marked | moved: "moved", marked | replaced: "replaced"}

// figure shows a node's links. Whoever holds a level of its tower counts as its owner.
func (l list) figure(n node) op.Figure {
	f := op.Figure{At: n.next(), Deleter: op.Actor(l.M.Load(n.deleter()))}
	for lv := min(l.height(n), maxHeight); lv > 0; lv-- {
		f.Look(&l.Reader, n.at(lv))
	}
	next := linkIn(n.next(), f.Look(&l.Reader, n.next()))
	f.Next, f.Mark = next.node().next(), markNames[next&marks]
	if next&marks != 0 && f.Mark == "" && f.Owner == op.Nobody || f.Deleter > op.Actor(pmem.MaxSlots) {
		pmem.Damaged(n.next(), "a node's marks are not valid")
	}
	return f
}

// Picture implements op.Pictured. It shows the list, and not the upper levels that index it.
func (k Keyed) Picture(x *op.Client, c *op.Container, add func(op.Figure)) {
	l := k.on(x, c)
	f := l.figure(node(c.Root))
	f.Role = "head"
	for add(f); f.Next != 0; add(f) {
		n := node(f.Next)
		if f = l.figure(n); l.isHead(x.M.Load(n.order())) {
			f.Role = fmt.Sprintf("bucket %d", bits.Reverse64(x.M.Load(n.order())))
		} else {
			f.Load(&x.Reader, c, n.item())
		}
	}
}

// Picture shows, without their links, the entries that are held or marked.
func (i Index) Picture(add func(op.Figure)) {
	for n, seen := node(i.l.c.Root), (allocator.Claims{}); n != 0; {
		seen.Claim(n.next())
		f := i.l.figure(n)
		f.Look(&i.l.Reader, n.value())
		if n, f.Next, f.Role = node(f.Next), 0, "index entry"; f.Notable() {
			add(f)
		}
	}
}

// Picture implements op.Pictured.
func (Multiset) Picture(x *op.Client, c *op.Container, add func(op.Figure)) {
	for n := countedNode(c.Root); n != 0; {
		f := op.Figure{At: n.next(), Role: "head"}
		next, count := countedTarget(kcss.Look(&x.Reader, &f, n.next())), kcss.Look(&x.Reader, &f, n.count()).Value
		if count >= deadCount {
			f.Mark, f.Deleter, count = "dead", op.ActorIn(pmem.Slot(count-deadCount)), 0
		}
		if f.At != c.Root {
			f.Role = fmt.Sprintf("%d ×", count)
			f.Load(&x.Reader, c, n.item())
		}
		f.Next, n = next.next(), next
		add(f)
	}
}

// Picture implements op.Pictured.
func (Cells) Picture(x *op.Client, c *op.Container, add func(op.Figure)) {
	for index := range x.Capacity(c.Root) {
		f := op.Figure{At: cellAt(c.Root, index)}
		value := kcss.Look(&x.Reader, &f, f.At).Value
		f.Role = fmt.Sprintf("cell %d: %d", index, value)
		add(f)
	}
}
