package allocator

import (
	"iter"

	"github.com/nvstore/nvstore/pmem"
)

// top returns the end of the chunks that have ever been in use, in whole groups.
func (a *Arena) top() chunk {
	used := chunkOf(a.m.Heap().Extent())
	return min(chunkCount(a.m), (used+groupChunks-1)/groupChunks*groupChunks)
}

// groupWords returns a group's words, for a search that verifies what it finds.
func (a *Arena) groupWords(group chunk) []uint64 { return a.m.Words(group.wordAt(), int(groupChunks)) }

// chunks yields the chunks up to top that are not bare.
func (a *Arena) chunks() iter.Seq2[chunk, chunkWord] {
	return func(yield func(chunk, chunkWord) bool) {
		for group, end := chunk(0), a.top(); group < end; group += groupChunks {
			for i, e := range a.groupWords(group) {
				if e != 0 && !yield(group+chunk(i), chunkWord(e)) {
					return
				}
			}
		}
	}
}

// offer sets the hints that lead a search to a chunk.
func (a *Arena) offer(c chunk) {
	for {
		e := loadChunkWord(a.m, c)
		switch {
		case e.free():
			a.m.Update(c.hintAt(), 0, hintExhausted)
		case e.state() != small || !e.divided():
			// Whoever holds the chunk offers it when done.
		case e&vacant == 0 && !a.m.CAS(c.wordAt(), uint64(e), uint64(e|vacant)):
			continue
		default:
			at, bit := c.classHint(e.class())
			a.m.Update(at, bit, 0)
		}
		return
	}
}

// hinted reports whether a search for a free block of a class looks in c's group.
func (a *Arena) hinted(c chunk, of class) bool {
	at, bit := c.classHint(of)
	return a.m.Load(at)&bit != 0
}

// withdrawVacancy clears a chunk's vacant bit, unless it has a free block.
func (a *Arena) withdrawVacancy(c chunk, of class) {
	open := packChunkWord(small, of, 0, 0)
	a.intend(c, 1, 0)
	a.m.SetHazard(chunkHazard, uint64(c.start()))
	if a.m.CAS(c.wordAt(), uint64(open|vacant), uint64(open)) &&
		a.firstVacancy(place{c, of, 0}).index < classes[of].blocks {
		a.offer(c)
	}
	a.m.DraftHazard(chunkHazard, 0)
	a.endIntent()
}

// withdrawHint changes one of a group's hint words to turn searches away, unless one of
// its chunks is what they look for.
func (a *Arena) withdrawHint(group chunk, at pmem.Offset, set, unset uint64, sought func(chunkWord) bool) {
	has := func() bool {
		for i, e := range a.groupWords(group) {
			if c := group + chunk(i); c >= firstOrdinary && !c.isTable() && sought(chunkWord(e)) {
				return true
			}
		}
		return false
	}
	if has() {
		return
	}
	a.intend(group, groupChunks, 0)
	a.m.Update(at, set, unset)
	if has() {
		a.m.Update(at, unset, set)
	}
	a.endIntent()
}

// A range of chunks in a slot's page: the first in bits 0-23, the count in bits 24-47.
const (
	rangeBits = 24
	// runIntent says that the range was free, or one run of this slot's, when it was written.
	runIntent uint64 = 1 << 63
)

func packRange(first, count chunk) uint64 { return uint64(first) | uint64(count)<<rangeBits }

func (a *Arena) rangeIn(f pmem.Field) (first, end chunk) {
	word := a.m.Own(f)
	first = chunk(word % (1 << rangeBits))
	end = first + chunk(word>>rangeBits%(1<<rangeBits))
	if end > chunkCount(a.m) {
		pmem.Damaged(a.m.Slot().At(f), "a client's chunks lie outside the heap")
	}
	return first, end
}

// intend names the chunks whose words or hints the slot is about to change.
func (a *Arena) intend(first, count chunk, kind uint64) {
	a.m.SetOwn(intentField, packRange(first, count)|kind)
}

func (a *Arena) endIntent() { a.m.SetOwn(intentField, 0) }

// resumeIntent gives back the chunks of an unfinished step, and offers them.
func (a *Arena) resumeIntent() {
	if a.m.Own(intentField) == 0 {
		return
	}
	first, end := a.rangeIn(intentField)
	undoRun := a.m.Own(intentField)&runIntent != 0 && !a.holds(first.start())
	for c := first; c < end; c++ {
		if e := loadChunkWord(a.m, c); e.tag() != 0 && e.tag().slot() == a.m.Slot() {
			switch {
			case e.state() == closing && e.divided():
				a.m.Store(c.wordAt(), uint64(packChunkWord(small, e.class(), 0, 0)))
			case e.state() == held, e.inRun() && undoRun:
				a.m.Store(c.wordAt(), uint64(spare))
			}
		}
		a.offer(c)
	}
	a.endIntent()
}

func (a *Arena) holds(at pmem.Offset) bool {
	for p := range bagIndex(bagSize) {
		if a.block(p) == at && a.word(p)&gained == 0 {
			return true
		}
	}
	return false
}
