package allocator

import (
	"iter"

	"github.com/nvstore/nvstore/pmem"
)

// Shapes is Usage without the counts, and reads only the chunk table.
func (a *Arena) Shapes() iter.Seq[ChunkUse] {
	return func(yield func(ChunkUse) bool) {
		for c, e := range a.chunks() {
			if size := e.blockSize(); size != 0 && !yield(ChunkUse{Start: c.start(), BlockSize: size}) {
				return
			}
		}
	}
}

// blockSize is 0 for a chunk in which no block starts.
func (e chunkWord) blockSize() pmem.Size {
	switch {
	case e.divided():
		return classes[e.class()].size
	case e.state() == runHead:
		return pmem.Size(e.run()) * pmem.ChunkSize
	}
	return 0
}

// Blocks yields every allocated block of a heap that nobody is changing.
func (a *Arena) Blocks() iter.Seq[pmem.Span] {
	return func(yield func(pmem.Span) bool) {
		for c, e := range a.chunks() {
			if c.isTable() || c.start() >= a.m.Heap().Extent() {
				continue
			}
			for at := range a.blocksOf(c, e) {
				if !yield(pmem.Span{Start: at, Size: e.blockSize()}) {
					return
				}
			}
		}
	}
}

// Lost reports whether the table has lost the word of a chunk that was once in
// use. Such a chunk is bare again only after its disk blocks have gone.
func (a *Arena) Lost(use ChunkUse) bool {
	c, h := chunkOf(use.Start), a.m.Heap()
	if use.Start < pmem.DataStart || use.Start >= h.Extent() {
		return false
	}
	untracked := func() bool { return c >= chunkCount(a.m) || loadChunkWord(a.m, c) == chunkWord(bare) }
	// On a live heap the chunk may be taken and backed between the first two reads.
	return untracked() && h.Backed(use.Start) && untracked()
}

// anyLost keeps chunks that only seem free from being reused, which would overwrite what a repair can save.
func (a *Arena) anyLost(first, count chunk) bool {
	for c := max(first, firstOrdinary); c < first+count; c++ {
		if a.m.Heap().Backed(c.start()) && a.Lost(ChunkUse{Start: c.start()}) {
			return true
		}
	}
	return false
}

// Restore rebuilds the words of a private copy's table that are lost or not
// valid, from an earlier Usage. It returns how many chunks it restored.
func (a *Arena) Restore(earlier []ChunkUse) (restored int) {
	extent := a.m.Heap().Extent()
	if a.m.Load(segmentsWord) != uint64(chunkOf(extent-1)/segmentChunks) {
		a.m.Store(segmentsWord, uint64(chunkOf(extent-1)/segmentChunks))
	}
	for _, use := range earlier {
		if use.Start < pmem.DataStart || use.Start >= extent || use.BlockSize > pmem.Size(extent-use.Start) {
			continue
		}
		first, count := chunkOf(use.Start), chunk(1)
		var next chunkWord
		if use.BlockSize > maxSmall {
			count = chunk(use.BlockSize / pmem.ChunkSize)
			next = packChunkWord(runHead, 0, a.used, count)
		} else {
			next = packChunkWord(small, classOf(use.BlockSize), 0, 0)
		}
		for c := first; c < first+count; c, next = c+1, packChunkWord(runTail, 0, a.used, 0) {
			if e := loadChunkWord(a.m, c); !e.valid() || a.Lost(ChunkUse{Start: c.start()}) {
				a.m.Store(c.wordAt(), uint64(next))
				a.offer(c)
				restored++
			}
		}
	}
	return restored
}

func (e chunkWord) valid() bool {
	return e.state() <= runTail && e.class() < classCount && e.run() < segmentChunks &&
		e&^vacant == packChunkWord(e.state(), e.class(), e.tag(), e.run()) && (e.state() > spare || e.free())
}
