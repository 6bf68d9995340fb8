package allocator

import (
	"errors"

	"github.com/nvstore/nvstore/pmem"
)

// firstBatch fills one word of tags.
const firstBatch = tagsPerWord

// refill makes a block ready for a class, and returns the block's class, which is of the same family.
func (a *Arena) refill(wanted class) (class, error) {
	c := a.serving[wanted]
	batch := max(1, min(a.batch, int(a.batchBytes/classes[c].size)))
	// A scan costs the same for one block as for many, so wait for half a batch.
	if a.recycle(c, (batch+1)/2) {
		return c, nil
	}
	// A batch starts small, so that classes in light use leave the bag to the others.
	if doublings := a.doublings[c]; firstBatch<<doublings < batch {
		batch, a.doublings[c] = firstBatch<<doublings, doublings+1
	}
	if len(a.empty) < min(batch, 2*firstBatch) {
		a.makeRoom(batch)
	}
	batch = min(batch, len(a.empty))
	if cursor := a.cursor[c]; cursor.chunk != 0 && !a.lowest && a.takeBlocks(cursor, batch) {
		return c, nil
	}
	for swept := false; ; {
		c, found := a.takeInFamily(wanted, batch)
		if found {
			return c, nil
		}
		// A few blocks that are kept for another class may be all that holds a chunk.
		if a.Flush(); a.streaming {
			a.growStream()
		}
		fresh, err := a.format(c, firstOrdinary, 0)
		switch {
		case err == nil:
			if a.takeBlocks(place{fresh, c, 0}, batch) {
				return c, nil
			}
		case !errors.Is(err, pmem.ErrFull):
			return c, err
		case swept:
			if c, found = a.takeLarger(wanted, batch); found {
				return c, nil
			}
			return c, err
		default:
			a.closeEmptyChunks()
			swept = true
		}
	}
}

// recycle makes retired blocks ready, if at least wanted of them have the class.
func (a *Arena) recycle(c class, wanted int) bool {
	for _, p := range a.retired {
		if a.classOf[p] == c {
			wanted--
		}
	}
	if wanted > 0 {
		return false
	}
	a.scan()
	retired := a.retired
	a.retired, a.retiredSize = retired[:0], 0
	for _, p := range retired {
		if a.classOf[p] == c && !a.protected(pmem.Span{Start: a.block(p), Size: classes[c].size}) {
			a.ready[c] = append(a.ready[c], p)
		} else {
			a.retire(p)
		}
	}
	return len(a.ready[c]) > 0
}

// takeBlocks takes up to batch free blocks from a chunk, starting at a place, and
// reports whether one became ready. The bag must have room for them.
func (a *Arena) takeBlocks(from place, batch int) bool {
	c := from.class
	for len(a.ready[c]) == 0 && from.index < classes[c].blocks {
		a.m.SetHazard(chunkHazard, uint64(from.chunk.start()))
		if loadChunkWord(a.m, from.chunk)&^vacant == packChunkWord(small, c, 0, 0) {
			from = a.takeTags(from, batch)
		} else {
			from.index = classes[c].blocks
		}
		a.m.DraftHazard(chunkHazard, 0)
		a.returnProtected(c)
	}
	if from.chunk >= firstOrdinary {
		a.cursor[c] = from
	}
	return len(a.ready[c]) > 0
}

// takeTags moves free blocks into the ready list and returns the next place to look.
func (a *Arena) takeTags(next place, batch int) place {
	info, ready := &classes[next.class], &a.ready[next.class]
	for len(*ready) < batch {
		if next = a.firstVacancy(next); next.index >= info.blocks {
			break
		}
		at, before := next.tagsAt(), len(*ready)
		old := a.m.Load(at)
		word, p := old, next
		for ; p.tagsAt() == at && p.index < info.blocks && len(*ready) < batch; p.index++ {
			if p.tagIn(old) == 0 {
				i := pop(&a.empty)
				a.classOf[i] = keptClass(packChunkWord(small, p.class, 0, 0), p.offset())
				a.set(i, p.offset(), transit)
				*ready = append(*ready, i)
				word = p.withTag(word, a.used)
			}
		}
		if !a.m.CAS(at, old, word) { // commits
			for len(*ready) > before {
				a.drop(pop(ready))
			}
			continue
		}
		for _, i := range (*ready)[before:] {
			a.set(i, a.block(i), 0)
		}
		next = p
	}
	return next
}

// firstVacancy returns the first place from p on whose tag reads as free.
func (a *Arena) firstVacancy(p place) place {
	info := &classes[p.class]
	table := a.m.Words(p.chunk.start(), int(info.tagWords()))
	for p.index < info.blocks && p.tagIn(table[p.index/tagsPerWord]) != 0 {
		p.index++
	}
	return p
}

// returnProtected frees the blocks, just taken, that somebody still reads.
// The rest are left in the order that hands out the lowest offset first.
func (a *Arena) returnProtected(c class) {
	taken := a.ready[c]
	if len(taken) == 0 {
		return
	}
	a.scan()
	var buffer [bagSize]bagIndex
	safe, unsafe := taken[:0], buffer[:0]
	for _, p := range taken {
		if a.protected(pmem.Span{Start: a.block(p), Size: classes[c].size}) {
			unsafe = append(unsafe, p)
		} else {
			safe = append(safe, p)
		}
	}
	for i, j := 0, len(safe)-1; i < j; i, j = i+1, j-1 {
		safe[i], safe[j] = safe[j], safe[i]
	}
	a.ready[c] = safe
	a.free(unsafe)
}

// takeHinted takes blocks from the lowest chunk of the class that has a usable vacancy, unless some are ready.
func (a *Arena) takeHinted(c class, batch int) bool {
	if len(a.ready[c]) > 0 {
		return true
	}
	wanted := packChunkWord(small, c, 0, 0) | vacant
	for group, end := chunk(0), a.top(); group < end; group += groupChunks {
		hintAt, hint := group.classHint(c)
		if a.m.Load(hintAt)&hint == 0 {
			continue
		}
		for i, e := range a.groupWords(group) {
			candidate := group + chunk(i)
			if chunkWord(e) != wanted || candidate < firstOrdinary {
				continue
			}
			if a.takeBlocks(place{candidate, c, 0}, batch) {
				return true
			}
			a.withdrawVacancy(candidate, c)
		}
		a.withdrawHint(group, hintAt, 0, hint, func(e chunkWord) bool { return e == wanted })
	}
	return false
}
