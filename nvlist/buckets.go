package nvlist

// This file finds and links the heads of a map's buckets. A head's link goes one way:
//
//	unlinked -> in the list -> retired
//	unlinked ----------------> retired
//
// A segment is freed once all its heads are retired, so a head needs a hazard pointer as any node does.

import (
	"math/bits"

	"github.com/nvstore/nvstore/pmem"
)

// retired marks a head that has left the list for good. As with a move, the mark and the unlinking are one step.
const retired = marked | moved

// bucket is the low bits of a reversed order.
type bucket uint64

func (b bucket) order() uint64 { return bits.Reverse64(uint64(b)) }

// level returns the number of the segment that has the head of a bucket other than 0.
func (b bucket) level() uint64 { return uint64(bits.Len64(uint64(b)) - 1) }

// parent returns the bucket that b was split from.
func (b bucket) parent() bucket { return b &^ (1 << b.level()) }

func (l list) bucketOf(order uint64) bucket { return bucket(bits.Reverse64(order) % (1 << l.level())) }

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

// segment returns the start of a segment, or 0 if there is none.
func (l list) segment(level uint64) pmem.Offset {
	return link(l.Plan.Read(l.segmentAt(level))).node().next()
}

func (b bucket) headIn(segment pmem.Offset) node {
	return node(segment.Plus(pmem.Size(b.parent()) * linksSize))
}

// holdHead protects a bucket's head, and returns it with its link. If the table has
// shrunk and the head is gone, it returns 0 and retired. Bucket 0 is always in the list.
func (l list) holdHead(b bucket, h pmem.Hazard) (node, link) {
	head := node(l.c.Root)
	if b != 0 {
		segment := l.segment(b.level())
		if segment == 0 {
			l.expectShrunk(b.level())
			return 0, retired
		}
		head = b.headIn(segment)
		// If the segment was freed and its block is this segment again, the head is as good.
		if l.Protect(h, head.next()); l.segment(b.level()) != segment {
			return 0, retired
		}
	}
	if l.M.Load(head.order()) != b.order() {
		pmem.Damaged(head.order(), "a bucket has the wrong order")
	}
	next := l.link(head)
	if b == 0 && next&marks != 0 {
		pmem.Damaged(l.c.Root, "a map has lost its first bucket")
	}
	return head, next
}

// linkHead makes one try at putting a bucket's head in the list, after those of its ancestors.
// It reports whether there was any need.
func (l list) linkHead(b bucket, own pmem.Hazard, f finger) bool {
	if _, next := l.holdHead(b, own); next != unlinked {
		return false
	}
	l.linkHead(b.parent(), own, f)
	head, next := l.holdHead(b, own)
	if next != unlinked {
		return true
	}
	p := probe{order: b.order(), head: true}
	if w := l.search(p, f); !w.found && w.pred != head {
		l.expectAbsence(w.pred, w.curr, p.order)
		l.claimLink(w.pred.next(), link(w.curr), link(head))
		l.claimLink(head.next(), unlinked, link(w.curr))
		l.Plan.Run()
	}
	return true
}

// linkShare links a sampled insert's share of the heads that the last doubling made, so that all are
// linked once the map has grown by another eighth. The count picks the share, so writers need not agree.
func (l list) linkShare(sampled int64, own pmem.Hazard, f finger) {
	const headsPerKey, enough = 8, 8
	half := int64(1) << l.level() / 2
	// The shares go round a quarter more, since a large table doubles a little late.
	first := (sampled*sampleRate - half*keysPerBucket) * headsPerKey
	if first < 0 || first >= half+half/4 {
		return
	}
	// Enough linked heads in a row show that the count has been here before.
	for i, row := int64(0), 0; i < sampleRate*headsPerKey && row < enough; i++ {
		if row++; l.linkHead(bucket(half+(first+i)%half), own, f) {
			row = 0
		}
	}
}
