package allocator

import (
	"slices"

	"github.com/nvstore/nvstore/pmem"
)

func (a *Arena) freeRetired() {
	a.free(a.retired)
	a.retired, a.retiredSize = a.retired[:0], 0
}

// free takes blocks that the slot owns out of the bag, a chunk at a time.
func (a *Arena) free(indexes []bagIndex) {
	a.sortByOffset(indexes)
	for len(indexes) > 0 {
		c := chunkOf(a.block(indexes[0]))
		e := loadChunkWord(a.m, c)
		if e.state() == runHead && a.block(indexes[0]) == c.start() {
			a.freeRun(c, e, func() { a.drop(indexes[0]) })
			indexes = indexes[1:]
			continue
		}
		a.m.DraftHazard(chunkHazard, uint64(c.start()))
		for len(indexes) > 0 && chunkOf(a.block(indexes[0])) == c {
			indexes = indexes[a.freeWord(e, indexes):]
		}
		a.leave(c, e)
	}
}

func (a *Arena) sortByOffset(indexes []bagIndex) {
	var buffer [bagSize]uint64
	sorted := buffer[:len(indexes)]
	for i, index := range indexes {
		sorted[i] = a.word(index)<<8 | uint64(index)
	}
	slices.Sort(sorted)
	for i, key := range sorted {
		indexes[i] = bagIndex(key)
	}
}

// freeWord frees the leading blocks whose tags share a word, and returns their number.
func (a *Arena) freeWord(e chunkWord, indexes []bagIndex) int {
	first, ok := placeIn(e, a.block(indexes[0]))
	if !ok {
		a.drop(indexes[0]) // only damage leads here; the checker reports what it orphaned
		return 1
	}
	at := first.tagsAt()
	mask, count := a.sharingWord(first, indexes)
	// 1. Put this slot's number in the tags, so that step 3 can be detected.
	mine := uint64(a.used) * 0x0001_0001_0001_0001 & mask
	a.m.Update(at, mine, mask&^mine)
	// 2. From here, a block is the slot's only while its tag says so.
	for _, p := range indexes[:count] {
		a.set(p, a.block(p), transit)
	}
	// 3. Commit. After a crash before step 4, Open offers the chunk.
	a.m.Update(at, 0, mask)
	a.offer(first.chunk)
	// 4.
	for _, p := range indexes[:count] {
		a.drop(p)
	}
	return count
}

// sharingWord counts the leading blocks whose tags are in the word of the first, in order, and returns their bits.
func (a *Arena) sharingWord(first place, indexes []bagIndex) (mask uint64, count int) {
	info, at := &classes[first.class], a.block(indexes[0])
	for p := first; count < len(indexes) && p.index < info.blocks; at = at.Plus(info.size) {
		if a.block(indexes[count]) == at {
			mask, count = p.withTag(mask, 0xffff), count+1
		}
		if p.index++; p.index%tagsPerWord == 0 {
			break
		}
	}
	return mask, count
}

// leave ends work on a protected chunk, and closes it if it was left empty.
func (a *Arena) leave(c chunk, e chunkWord) {
	empty := e.divided() && a.isEmpty(c, e.class())
	a.m.DraftHazard(chunkHazard, 0)
	if empty {
		a.close(c)
	}
}

// isEmpty reads the table from its end, where a queue that drains has its last blocks;
// or, in a chunk that this client is taking from, from the last block that it took.
func (a *Arena) isEmpty(c chunk, of class) bool {
	table, from := a.m.Words(c.start(), int(classes[of].tagWords())), 0
	if cursor := a.cursor[of]; cursor.chunk == c {
		from = min(int(cursor.index/tagsPerWord)+1, len(table))
	}
	for _, words := range [...][]uint64{table[:from], table[from:]} {
		for i := len(words) - 1; i >= 0; i-- {
			if words[i] != 0 {
				return false
			}
		}
	}
	return true
}

// close turns an empty chunk into a spare one, which any class may use.
func (a *Arena) close(c chunk) {
	e := loadChunkWord(a.m, c)
	if e.state() != small || !e.divided() {
		return
	}
	a.intend(c, 1, 0)
	if a.m.CAS(c.wordAt(), uint64(e), uint64(packChunkWord(closing, e.class(), a.used, 0))) {
		// Another client may have seen the chunk as small just before this CAS, and be about
		// to take blocks. It protected the tags before it looked, and lets go only after it has
		// set its own. So the scan, or else the test of emptiness after it, finds that client.
		a.scan()
		next := packChunkWord(small, e.class(), 0, 0)
		if !a.protected(pmem.Span{Start: c.start(), Size: 1}) && a.isEmpty(c, e.class()) {
			next = chunkWord(spare)
		}
		a.m.Store(c.wordAt(), uint64(next))
		a.offer(c)
	}
	a.endIntent()
}

// closeEmptyChunks closes the chunks that their last user could not.
func (a *Arena) closeEmptyChunks() {
	for c, e := range a.chunks() {
		if e.state() == small && e&vacant != 0 {
			a.m.SetHazard(chunkHazard, uint64(c.start()))
			a.leave(c, loadChunkWord(a.m, c))
		}
	}
}
