package allocator

import (
	"errors"
	"fmt"

	"github.com/nvstore/nvstore/pmem"
)

// format divides a free chunk, from first up to end (0 for no end), into blocks of a class.
func (a *Arena) format(of class, first, end chunk) (chunk, error) {
	c, err := a.takeChunks(1, held, first, end)
	if err != nil {
		return 0, err
	}
	clear(a.m.Bytes(c.start(), classes[of].table))
	a.m.Flush(c.start(), classes[of].table)
	a.m.Fence()
	a.m.Store(c.wordAt(), uint64(packChunkWord(small, of, 0, 0)|vacant)) // commits
	a.offer(c)
	a.endIntent()
	return c, nil
}

// allocateRun allocates a block of whole chunks.
func (a *Arena) allocateRun(size pmem.Size, priority Priority) (pmem.Offset, error) {
	count := (size + pmem.ChunkSize - 1) / pmem.ChunkSize
	if count >= pmem.Size(segmentChunks) {
		return 0, fmt.Errorf("%w: a block holds under %d bytes", pmem.ErrLimit, pmem.Size(segmentChunks)*pmem.ChunkSize)
	}
	a.makeRoom(1)
	first, err := a.takeChunks(chunk(count), runHead, firstOrdinary, 0)
	if errors.Is(err, pmem.ErrFull) {
		a.Flush()
		a.closeEmptyChunks()
		first, err = a.takeChunks(chunk(count), runHead, firstOrdinary, 0)
	}
	if err != nil {
		return 0, err
	}
	p := pop(&a.empty)
	a.classOf[p] = runClass
	a.set(p, first.start(), given) // commits: recovery keeps a run that is in the bag
	a.pending = append(a.pending, p)
	a.endIntent()
	if priority == Growing {
		if err := a.shortage(); err != nil {
			a.resolve(pop(&a.pending), false)
			a.freeRetired()
			return 0, err
		}
	}
	return first.start(), nil
}

// freeRun frees a run that the slot owns. Forget removes the record of that ownership.
func (a *Arena) freeRun(first chunk, head chunkWord, forget func()) {
	count := min(head.run(), segmentChunks-first%segmentChunks)
	for c := first; c < first+count; c++ {
		if e := loadChunkWord(a.m, c); e.inRun() && e.tag().slot() != a.m.Slot() {
			a.m.Store(c.wordAt(), uint64(e.withTag(a.used)))
		}
	}
	a.intend(first, count, runIntent)
	forget() // commits
	a.resumeIntent()
}

// maxPasses bounds takeChunks, since chunks that a stalled reader protects are missed every time.
const maxPasses = 4

// takeChunks takes the lowest count free chunks in a row that nobody reads, and
// gives them disk blocks. On success the slot's intent names them.
func (a *Arena) takeChunks(count chunk, as chunkState, from, end chunk) (chunk, error) {
	var full error // once the disk is full, only chunks that have their blocks will do
	for start, passes, missed := from, 1, false; ; {
		first, found := a.findChunks(count, from, end, full != nil)
		if !found {
			// The search went past the chunks of a race that it lost, and the winner may have given them back.
			if missed && passes < maxPasses && (end != 0 || full != nil) {
				from, passes, missed, full = start, passes+1, false, nil
				continue
			}
			if end != 0 {
				return 0, pmem.ErrFull
			}
			if full != nil {
				return 0, full
			}
			if full = a.addSegment(first); full != nil && !errors.Is(full, pmem.ErrFull) {
				return 0, full
			}
			continue
		}
		from = first + 1
		if a.anyLost(first, count) {
			continue
		}
		if !a.seize(first, count, as) {
			a.resumeIntent()
			missed = true
			continue
		}
		err := a.m.Reserve(first.span(count))
		if err == nil {
			return first, nil
		}
		a.resumeIntent()
		if !errors.Is(err, pmem.ErrFull) {
			return 0, err
		}
		full = err
	}
}

// findChunks looks for count free chunks in a row. If there are none it returns
// the end of the chunks that it searched.
func (a *Arena) findChunks(count, from, end chunk, backedOnly bool) (chunk, bool) {
	ordinary := end == 0
	if backedOnly {
		end = a.top()
	} else if ordinary {
		end = chunkCount(a.m)
	}
	row := chunk(0)
	for group := from - from%groupChunks; group < end; group += groupChunks {
		if ordinary && a.m.Load(group.hintAt())&hintExhausted != 0 {
			row = 0
			continue
		}
		for i, e := range a.groupWords(group) {
			c := group + chunk(i)
			row++
			if c < from || c >= end || c.isTable() || !chunkWord(e).free() || backedOnly && chunkWord(e).state() == bare {
				row = 0
			}
			if row == count {
				return c + 1 - count, true
			}
		}
		a.withdrawHint(group, group.hintAt(), hintExhausted, 0, chunkWord.free)
	}
	return end, false
}

// seize takes chunks that read as free, and reports whether it got them all,
// unprotected. Otherwise resumeIntent gives them back.
func (a *Arena) seize(first, count chunk, as chunkState) bool {
	if as == held {
		a.intend(first, count, 0)
	} else {
		a.intend(first, count, runIntent)
	}
	next := packChunkWord(as, 0, a.used, count)
	for c := first; c < first+count; c++ {
		if e := loadChunkWord(a.m, c); !e.free() || !a.m.CAS(c.wordAt(), uint64(e), uint64(next)) {
			return false
		}
		next = packChunkWord(runTail, 0, a.used, 0)
	}
	a.scan()
	return !a.protected(first.span(count))
}

// addSegment adds the segment that starts at a chunk, unless somebody else has.
// Its table has never been written, so it reads as zeros.
func (a *Arena) addSegment(table chunk) error {
	if table/segmentChunks >= maxSegments {
		return fmt.Errorf("%w: the store has reached its limit of 1 TiB", pmem.ErrFull)
	}
	if err := a.m.Reserve(table.span(1)); err != nil {
		return err
	}
	extra := uint64(table / segmentChunks)
	a.m.CAS(segmentsWord, extra-1, extra)
	return nil
}
