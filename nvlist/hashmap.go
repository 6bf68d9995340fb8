package nvlist

// This file is the split-ordered list of Shalev and Shavit, "Split-Ordered Lists:
// Lock-Free Extensible Hash Tables". All keys are in one Harris list, sorted by
// their reversed hash. A bucket is a head in that list, so doubling the table moves no key.
//
// Departures:
//
//   - Heads live in the table, not behind pointers. Linking one takes a DCAS, but
//     no allocation, so any search can do it and a crash leaves nothing to free.
//   - The number of keys is estimated from a sample, so writers rarely share a word.

import (
	"math/bits"

	"github.com/cespare/xxhash/v2"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// The root:
//
//	0    head of bucket 0
//	32   level     a cell: the table has 2^level buckets; only grows
//	64   sampled   how many sampled keys there are; a crash may leave it off by one
//	128  segments  a cell for each level l from 0: the heads of buckets 2^l to 2^(l+1) - 1
const (
	levelAt    = linksSize
	sampledAt  = pmem.LineSize
	segmentsAt = 2 * pmem.LineSize
	// maxLevel keeps the last segment, 512 MiB, within one block.
	maxLevel    = 25
	mapRootSize = segmentsAt + maxLevel*pmem.CellSize

	sampleRate    = 8
	keysPerBucket = 1
)

// Map is a hash map. It is plumbing: programs use nvstore.Map.
type Map struct{ Keyed }

// NewMap returns the kind. It is plumbing for package nvstore.
func NewMap() Map { return Map{Keyed{splitOrder{}}} }

// Code implements op.Kind.
func (Map) Code() op.KindCode { return op.MapCode }

// Name implements op.Kind.
func (Map) Name() string { return "map" }

// Create implements op.Kind.
func (Map) Create(x *op.Client, _ int) (pmem.Offset, error) { return newHead(x, mapRootSize) }

// splitOrder indexes the list by buckets. A key's order is its hash, odd; a
// head's is its reversed bucket number, even.
type splitOrder struct{}

func (splitOrder) place(l list, key []byte) probe {
	return probe{order: op.Mix(xxhash.Sum64(key)^l.c.Salt()) | 1, key: key}
}

func (splitOrder) isHead(order uint64) bool { return order&1 == 0 }

func (splitOrder) newHeight(list, probe, bool) level { return 0 }

func (splitOrder) start(l list, p probe, f finger) (node, finger) {
	bucket := bits.Reverse64(p.order) % (1 << l.level())
	for {
		head := l.head(bucket)
		if l.M.Load(head.order()) != bits.Reverse64(bucket) {
			pmem.Damaged(head.order(), "a bucket has the wrong order")
		}
		if l.link(head) != unlinked {
			return head, f
		}
		if l.Tidy(func() bool { return l.linkHead(head, bucket) }) {
			return head, f
		}
		bucket = parent(bucket)
	}
}

// The notes that resized leaves for Maintain.
const (
	oneMore = 1
	oneLess = ^uint64(0)
)

func (splitOrder) resized(l list, p probe, added bool) {
	switch {
	case p.order/2%sampleRate != 0:
	case added:
		l.AfterCommit(l.c, oneMore)
	default:
		l.AfterCommit(l.c, oneLess)
	}
}

func parent(bucket uint64) uint64 { return bucket &^ (1 << (bits.Len64(bucket) - 1)) }

func (l list) level() uint64 {
	level := l.Plan.Read(l.c.Root.Plus(levelAt))
	if level > maxLevel {
		pmem.Damaged(l.c.Root.Plus(levelAt), "a map's size is out of range")
	}
	return level
}

func (l list) segmentAt(level uint64) pmem.Offset {
	return l.c.Root.Plus(segmentsAt + pmem.Size(level)*pmem.CellSize)
}

func (l list) segment(level uint64) pmem.Span {
	start := link(l.Plan.Read(l.segmentAt(level))).node().next()
	if start == 0 {
		pmem.Damaged(l.segmentAt(level), "a map has lost some buckets")
	}
	return pmem.Span{Start: start, Size: linksSize << level}
}

func (l list) head(bucket uint64) node {
	if bucket == 0 {
		if l.link(node(l.c.Root)) == unlinked {
			pmem.Damaged(l.c.Root, "a map has lost its first bucket")
		}
		return node(l.c.Root)
	}
	level := uint64(bits.Len64(bucket) - 1)
	return node(l.segment(level).Start.Plus(pmem.Size(bucket-1<<level) * linksSize))
}

// linkHead makes one try at putting a bucket's head in the list, after those of its ancestors.
func (l list) linkHead(head node, bucket uint64) bool {
	if ancestor := l.head(parent(bucket)); l.link(ancestor) == unlinked && !l.linkHead(ancestor, parent(bucket)) {
		return false
	}
	defer l.ReuseHazards(l.HazardMark())
	p := probe{order: bits.Reverse64(bucket), head: true}
	w, ok := l.searchFrom(l.head(parent(bucket)), 0, p, l.finger())
	if !ok || w.found {
		return w.curr == head
	}
	l.expectAbsence(w.pred, w.curr, p.order)
	l.claimLink(w.pred.next(), link(w.curr), link(head))
	l.claimLink(head.next(), unlinked, link(w.curr))
	_, linked := l.Plan.Run()
	return linked
}

// Maintain implements op.Maintainer: it counts a sampled key, and doubles the table when it is crowded.
func (m Map) Maintain(x *op.Client, c *op.Container, change uint64) {
	l := m.on(x, c)
	sampled, level := int64(x.M.Add(c.Root.Plus(sampledAt), change)), l.level()
	if change != oneMore || sampled*sampleRate <= keysPerBucket<<level || level == maxLevel {
		return
	}
	// Past small tables, one writer in many tries, so that few of them build the same segment.
	if level > 12 && sampled%(1<<(level-12)) != 1 {
		return
	}
	x.BeginChore()
	segment, err := x.NewZeroed(linksSize << level)
	if err != nil {
		return // chains stay longer until there is room
	}
	words := x.M.Words(segment, int(linksSize<<level/pmem.WordSize))
	for bucket := uint64(1) << level; len(words) > 0; bucket++ {
		words[0], words[orderWord] = unlinked.stored(), bits.Reverse64(bucket)
		words = words[linksSize/pmem.WordSize:]
	}
	x.Plan.Claim(c.Root.Plus(levelAt), level, level+1)
	x.Plan.Claim(l.segmentAt(level), 0, uint64(segment))
	x.Commit()
}

// Walk implements op.Kind.
func (m Map) Walk(x *op.Client, c *op.Container, v op.Visitor) {
	l := m.on(x, c)
	v.Block(pmem.Span{Start: c.Root, Size: mapRootSize})
	for level := range l.level() {
		v.Block(l.segment(level))
	}
	buckets, linked := uint64(1)<<l.level(), 0
	for bucket := uint64(1); bucket < buckets; bucket++ {
		if head := l.head(bucket); x.M.Load(head.order()) != bits.Reverse64(bucket) {
			pmem.Damaged(head.order(), "a bucket has the wrong order")
		} else if l.link(head) != unlinked {
			linked++
		}
	}
	l.walk(node(c.Root), v, func(n node) {
		if order := x.M.Load(n.order()); l.isHead(order) {
			l.expectBucket(n, order)
			linked--
		}
	})
	if linked != 0 {
		pmem.Damaged(c.Root, "a bucket is missing from its map's list")
	}
}
