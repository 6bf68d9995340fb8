package nvlist

// This file halves a map's table, which the paper never does. No key moves: the heads of the
// last segment leave the list, and their keys then follow the heads of the parent buckets.
//
//  1. One round lowers the level, and sets retiring to the number of heads in that segment.
//     New searches ignore the segment. Older ones may still start from its heads, or link them.
//  2. Writers retire its heads from the last down, a batch each, and lower retiring after each batch.
//     A search that finds its head retired starts from the parent, and a late attempt to link it fails.
//  3. The round that takes retiring to 0 removes the segment, in a chore that frees it.
//
// Nobody owns a batch. Retiring a head twice does nothing, so after a crash or during a
// stall the next writer does the same batch. Until step 3 the table neither grows nor halves again.

import (
	"math"

	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// shrinking says when a table halves, and how fast.
type shrinking struct {
	leastLevel    uint64 // a table that never passed this stays, so that a small map does not grow and halve by turns
	bucketsPerKey int64  // a table with more is sparse
	// A writer retires a batch, or more if too few sampled keys are left to pay for the rest, up to most.
	batch, most bucket
}

var (
	// A batch for each sampled key is four times what a drain needs.
	normalShrinking = shrinking{leastLevel: 5, bucketsPerKey: 8, batch: 256, most: 1 << 16}
	// Under a simulator a handful of keys make the table grow and shrink all the time.
	eagerShrinking = [...]shrinking{{bucketsPerKey: 1, batch: 2, most: 2}, {bucketsPerKey: 1, batch: 3, most: 16}}
)

// maxDrift is more than crashes take from the count of sampled keys. One further below 0 is damaged, and says nothing.
const maxDrift = 1 << 20

// table is a map's size at one instant.
type table struct {
	level    uint64
	retiring bucket
	// progress is the cell that has retiring. Its stamp tells this halving, and this batch, from any other.
	progress pmem.Cell
}

func (l list) table() table {
	at := l.c.Root.Plus(retiringAt)
	for retries := (op.Retries{}); ; retries.Count(l.M, at) {
		t := table{progress: l.Plan.ReadCell(at), level: l.level()}
		if t.retiring = bucket(crc.Payload(t.progress.Value)); t.progress.Value != storedRetiring(t.retiring) {
			pmem.Damaged(at, "a map's count of buckets to retire fails its check")
		}
		// With a damaged level, a segment would be freed while some of its heads were in the list.
		fits := t.retiring == 0 || t.level < maxLevel && t.retiring <= 1<<t.level && (t.level+1 == maxLevel || l.segment(t.level+1) == 0)
		if !l.unchanged(t) {
			continue
		}
		if !fits {
			pmem.Damaged(at, "a map's buckets do not fit its size")
		}
		return t
	}
}

func (l list) unchanged(t table) bool {
	return l.Plan.ReadCell(l.c.Root.Plus(retiringAt)) == t.progress
}

func storedRetiring(heads bucket) uint64 {
	if heads == 0 {
		return 0
	}
	return crc.WithParity(uint64(heads))
}

// shrink does a writer's share of halving the table, and reports whether there was any to do.
func (l list) shrink(x *op.Client, own pmem.Hazard, f finger) bool {
	s := normalShrinking
	if l.M.Simulated() {
		s = eagerShrinking[int(l.M.Slot())%len(eagerShrinking)]
	}
	for done, share := bucket(0), bucket(0); ; {
		t, sampled := l.table(), int64(l.M.Load(l.c.Root.Plus(sampledAt)))
		keys := min(max(sampled, 0), 1<<maxLevel) * sampleRate
		if keys == 0 && t.level > s.leastLevel {
			s.leastLevel = 0 // each small segment would keep a chunk of its own class
		}
		sparse := t.level > s.leastLevel && sampled > -maxDrift && keys*s.bucketsPerKey < 1<<t.level
		if share == 0 {
			share = min(max(4<<t.level/bucket(keys/sampleRate+1), s.batch), s.most)
		}
		switch {
		case done >= share, t.retiring == 0 && !sparse:
			return done != 0
		case t.retiring == 0:
			if seen := l.estimate(t.level, f); seen != 0 {
				l.M.Add(l.c.Root.Plus(sampledAt), uint64(seen/sampleRate-sampled))
				return done != 0
			}
			l.halve(t)
			done++
		default:
			count := min(t.retiring, s.batch)
			l.retireBatch(x, t, count, own, f)
			done += count
		}
	}
}

// estimate walks the first buckets, since crashes make the count of keys drift. If
// those are far from sparse it returns the number of keys that they suggest, and otherwise 0.
func (l list) estimate(level uint64, f finger) (keys int64) {
	const walked, plenty, most = 6, 32, 1024 // 2^walked buckets
	skipped := level - min(level, walked)
	for pred, hops := node(l.c.Root), 0; hops < most; hops++ {
		curr, _, ok := l.advance(pred, 0, f.curr)
		if !ok || curr == 0 {
			break
		}
		order := l.M.Load(curr.order())
		if order > math.MaxUint64>>skipped {
			break
		}
		keys += int64(order & 1)
		pred, f = curr, f.swapped()
	}
	if keys < plenty {
		return 0
	}
	return keys << skipped
}

// halve is step 1.
func (l list) halve(t table) {
	l.Plan.Claim(l.c.Root.Plus(levelAt), t.level, t.level-1)
	l.Plan.Claim(l.c.Root.Plus(retiringAt), 0, storedRetiring(1<<(t.level-1)))
	l.Plan.Run()
}

// retireBatch is step 2, and after the last batch step 3. It stops if another writer finishes the batch first.
func (l list) retireBatch(x *op.Client, t table, count bucket, own pmem.Hazard, f finger) {
	l.M.Enter()
	left := t.retiring - count
	var head node
	for i := t.retiring; i > left; i-- {
		b := 1<<t.level + i - 1
		// A client that has slept may find here a head of a later segment, which is in use.
		if head, _ = l.holdHead(b, own); !l.unchanged(t) {
			return
		}
		if head == 0 {
			pmem.Damaged(l.segmentAt(t.level), "a map has lost some buckets")
		}
		l.retire(head, b, f)
	}
	if left != 0 {
		l.Plan.ClaimExact(l.c.Root.Plus(retiringAt), t.progress, storedRetiring(left))
		l.Plan.Run()
		return
	}
	// The last head to be retired starts the segment.
	x.BeginChore()
	l.Plan.ClaimExact(l.c.Root.Plus(retiringAt), t.progress, 0)
	l.Plan.Claim(l.segmentAt(t.level), uint64(head), 0)
	l.Removes(head.next())
	l.Commit()
	x.End()
}

// retire returns once a protected head is retired.
func (l list) retire(head node, b bucket, f finger) {
	for retries := (op.Retries{}); ; retries.Count(l.M, head.next()) {
		switch next := l.link(head); {
		case next&marks == retired:
			return
		case next == unlinked:
			l.swapLink(head.next(), unlinked, retired)
		default:
			if w := l.search(probe{order: b.order(), head: true}, f); w.curr == head {
				l.claimLink(w.pred.next(), link(head), w.next)
				l.claimLink(head.next(), w.next, w.next|retired)
				l.Plan.Run()
			}
		}
	}
}
