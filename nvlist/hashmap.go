package nvlist

// This file is the split-ordered list of Shalev and Shavit, "Split-Ordered Lists:
// Lock-Free Extensible Hash Tables". All keys are in one Harris list, sorted by
// their reversed hash. A bucket is a head in that list, so doubling the table moves no key.
//
// Departures:
//
//   - Heads live in the table, not behind pointers. Linking one takes a DCAS, but
//     no allocation, so a crash leaves nothing to free.
//   - Only inserts link heads, so that a get writes nothing. Each links its own bucket's, and after a
//     doubling some others. A search whose head is not linked starts from an ancestor's.
//   - The number of keys is estimated from a sample, so writers rarely share a word.
//   - The table also halves: see shrink.go.

import (
	"github.com/cespare/xxhash/v2"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// The root:
//
//	0    head of bucket 0
//	32   level     a cell: the table has 2^level buckets
//	64   sampled   how many sampled keys there are; a crash may leave it off by one
//	80   retiring  a cell: 0, or with parity how many heads of segment number level are yet to be retired
//	128  segments  a cell for each level l from 0: the heads of buckets 2^l to 2^(l+1) - 1
const (
	levelAt    = linksSize
	sampledAt  = pmem.LineSize
	retiringAt = sampledAt + pmem.CellSize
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
	for b := l.bucketOf(p.order); ; b = b.parent() {
		if head, next := l.holdHead(b, f.pred); next&marks == 0 {
			return head, f
		}
	}
}

func isSampled(order uint64) bool { return order/2%sampleRate == 0 }

// resized leaves Maintain the key's order, with its lowest bit cleared if the key was removed.
func (splitOrder) resized(l list, p probe, added bool) {
	if added {
		l.AfterCommit(l.c, p.order)
	} else if isSampled(p.order) {
		l.AfterCommit(l.c, p.order&^1)
	}
}

// Maintain implements op.Maintainer: it counts a sampled key, links a new key's bucket, and fits the table to the count.
func (m Map) Maintain(x *op.Client, c *op.Container, order uint64) {
	l, added := m.on(x, c), order&1 != 0
	own, f := l.Hazard(), l.finger()
	var sampled int64
	if isSampled(order) { // first, so that a crash is as likely to miss a removal as an insertion
		sampled = int64(x.M.Add(c.Root.Plus(sampledAt), order&1*2-1))
	}
	if added {
		l.linkHead(l.bucketOf(order), own, f)
	}
	if isSampled(order) && !l.shrink(x, own, f) && added {
		l.linkShare(sampled, own, f)
		l.grow(x, sampled)
	}
}

// grow doubles the table if it is crowded.
func (l list) grow(x *op.Client, sampled int64) {
	level := l.level()
	if sampled*sampleRate <= keysPerBucket<<level || level == maxLevel {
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
	for b := bucket(1) << level; len(words) > 0; b++ {
		words[0], words[orderWord] = unlinked.stored(), b.order()
		words = words[linksSize/pmem.WordSize:]
	}
	x.Plan.Claim(l.c.Root.Plus(levelAt), level, level+1)
	x.Plan.Claim(l.segmentAt(level), 0, uint64(segment)) // fails while an earlier one is being retired
	x.Commit()
}

// Walk implements op.Kind.
func (m Map) Walk(x *op.Client, c *op.Container, v op.Visitor) {
	l := m.on(x, c)
	v.Block(pmem.Span{Start: c.Root, Size: mapRootSize})
	t := l.table()
	for level := range uint64(maxLevel) {
		start, wanted := l.segment(level), level < t.level || level == t.level && t.retiring != 0
		if (start != 0) != wanted {
			pmem.Damaged(l.segmentAt(level), "a map's buckets do not fit its size")
		} else if wanted {
			v.Block(pmem.Span{Start: start, Size: linksSize << level})
		}
	}
	linked, own := 0, l.Hazard()
	for b, live := bucket(1), bucket(1)<<t.level; b < live || t.retiring != 0 && b < 2*live; b++ {
		head, next := l.holdHead(b, own)
		switch gone := next&marks == retired; {
		case gone && b < live, !gone && b >= live+t.retiring, next&marks != 0 && !gone && next != unlinked:
			pmem.Damaged(head.next(), "a bucket's state does not fit its map's size")
		case next&marks == 0:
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
