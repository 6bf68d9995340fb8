package allocator

import (
	"fmt"
	"iter"

	"github.com/nvstore/nvstore/pmem"
)

// SizeAt returns the size of the allocated block that starts at an offset, or 0
// if there is none. Any offset is safe to ask about.
func (a *Arena) SizeAt(at pmem.Offset) pmem.Size {
	if at < pmem.DataStart || at >= a.m.Heap().Extent() || chunkOf(at) >= chunkCount(a.m) {
		return 0
	}
	if e := loadChunkWord(a.m, chunkOf(at)); a.tagAt(e, at) != 0 {
		return e.blockSize()
	}
	return 0
}

// ChunkUse describes a chunk of small blocks, or a whole run.
type ChunkUse struct {
	Start     pmem.Offset
	BlockSize pmem.Size
	Blocks    int // how many are allocated
}

// Usage yields the chunks in use, in order. On a live heap it is approximate.
func (a *Arena) Usage() iter.Seq[ChunkUse] {
	return func(yield func(ChunkUse) bool) {
		for use := range a.Shapes() {
			c := chunkOf(use.Start)
			for range a.blocksOf(c, loadChunkWord(a.m, c)) {
				use.Blocks++
			}
			if !yield(use) {
				return
			}
		}
	}
}

// blocksOf yields a chunk's allocated blocks with their tags.
func (a *Arena) blocksOf(c chunk, e chunkWord) iter.Seq2[pmem.Offset, tag] {
	return func(yield func(pmem.Offset, tag) bool) {
		if e.state() == runHead {
			yield(c.start(), e.tag())
		}
		if !e.divided() {
			return
		}
		for i, word := range a.m.Words(c.start(), int(classes[e.class()].tagWords())) {
			for p := (place{c, e.class(), uint32(i) * tagsPerWord}); word != 0; p.index++ {
				if t := p.tagIn(word); t != 0 && !yield(p.offset(), t) {
					return
				}
				word = p.withTag(word, 0)
			}
		}
	}
}

// Audit accounts for every block of a heap in which every slot has been recovered, and keeps no blocks.
type Audit struct {
	arena   *Arena
	reached Claims
}

// NewAudit starts an audit.
func (a *Arena) NewAudit() *Audit { return &Audit{arena: a, reached: Claims{}} }

// Reach records that a container holds a block. It raises damage if the block is
// free, too small or held twice, which also ends a walk that runs in a cycle.
func (u *Audit) Reach(block pmem.Span) {
	if u.arena.SizeAt(block.Start) < max(block.Size, 1) {
		pmem.Damaged(block.Start, fmt.Sprintf("a link leads to no allocated block of %d bytes", block.Size))
	}
	u.reached.Claim(block.Start)
}

// Faults yields the blocks that were never reached, and the flaws in the chunk table.
func (u *Audit) Faults() iter.Seq[*pmem.Damage] {
	return func(yield func(*pmem.Damage) bool) {
		tails, next := chunk(0), chunk(0)
		for c, e := range u.arena.chunks() {
			flaw := u.flaw(c, e)
			if (tails > 0) != (e.state() == runTail) || tails > 0 && c != next {
				flaw, tails = "a run of chunks is broken", 0
			}
			if tails, next = max(tails, 1)-1, c+1; e.state() == runHead {
				tails = max(e.run(), 1) - 1
			}
			if flaw != "" && !yield(&pmem.Damage{At: c.wordAt(), What: flaw}) {
				return
			}
			for at, t := range u.arena.blocksOf(c, e) {
				if (!u.reached.Has(at) || t&^tagGuard-tag(t.slot()) != tagUsed) &&
					!yield(&pmem.Damage{At: at, What: "a block is allocated, but no container holds it"}) {
					return
				}
			}
		}
	}
}

func (u *Audit) flaw(c chunk, e chunkWord) string {
	a := u.arena
	switch {
	case c.isTable(), !e.valid():
		return "a chunk's entry is not valid"
	case e.state() == held, e.state() == closing:
		return "a chunk is held by no client"
	case c < firstOrdinary:
		return ""
	case e.free() && a.m.Load(c.hintAt())&hintExhausted != 0:
		return "a free chunk is hidden from searches"
	case e.state() == small && a.firstVacancy(place{c, e.class(), 0}).index < classes[e.class()].blocks &&
		(e&vacant == 0 || !a.hinted(c, e.class())):
		return "free blocks are hidden from searches"
	}
	return ""
}
