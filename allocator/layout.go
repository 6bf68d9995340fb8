package allocator

import "github.com/nvstore/nvstore/pmem"

// The data region is a row of segments of 4,096 chunks. A segment's first chunk
// is its table: a word for each chunk, then a hint word for each group of 64,
// and then two more such rows, of hints for the fine classes.
// The reserve is the eight chunks after the first table.
type chunk uint32

const (
	segmentChunks chunk = 4096
	groupChunks   chunk = 64
	firstOrdinary       = chunk(pmem.InitialData / pmem.ChunkSize)
	maxSegments         = chunk((pmem.MaxHeapSize - pmem.Size(pmem.DataStart)) / pmem.ChunkSize / pmem.Size(segmentChunks))

	// segmentsWord counts the segments after the first. It only grows.
	segmentsWord = pmem.RootsStart
)

func chunkOf(at pmem.Offset) chunk { return chunk((at - pmem.DataStart) / pmem.Offset(pmem.ChunkSize)) }

func (c chunk) start() pmem.Offset { return pmem.DataStart.Plus(pmem.Size(c) * pmem.ChunkSize) }

func (c chunk) span(count chunk) pmem.Span {
	return pmem.Span{Start: c.start(), Size: pmem.Size(count) * pmem.ChunkSize}
}

func (c chunk) isTable() bool { return c%segmentChunks == 0 }

func (c chunk) wordAt() pmem.Offset {
	return (c - c%segmentChunks).start().Plus(pmem.Size(c%segmentChunks) * pmem.WordSize)
}

func (c chunk) hintAt() pmem.Offset {
	return (c - c%segmentChunks).start().Plus(pmem.Size(segmentChunks+c%segmentChunks/groupChunks) * pmem.WordSize)
}

// classHint returns the word and the bit that say that c's group may have a vacancy of a class.
func (c chunk) classHint(of class) (at pmem.Offset, bit uint64) {
	place := pmem.Size(classes[of].code)
	if place >= coarseCount {
		place += 64 - coarseCount
	}
	return c.hintAt().Plus(place / 64 * pmem.Size(segmentChunks/groupChunks) * pmem.WordSize), 1 << (place % 64)
}

// chunkCount returns the number of chunks that have words.
func chunkCount(m *pmem.Memory) chunk {
	extra := m.Load(segmentsWord)
	if extra >= uint64(maxSegments) {
		pmem.Damaged(segmentsWord, "the segment count is out of range")
	}
	return chunk(extra+1) * segmentChunks
}

// A group's first hint word has a bit for each coarse class, set if a chunk of the group may have a
// vacancy, and this bit, set if the group has no free chunk. Whoever withdraws
// a hint looks again afterwards, and recovery restores the hints it was withdrawing.
// Bits 52-59 are hintFolios.
const hintExhausted uint64 = 1 << 63

// chunkState is what a chunk is used for. Legal changes:
//
//	bare, spare -> held -> small | spare | bare    by the slot named in held
//	small -> closing -> small | spare              by the slot named in closing
//	bare, spare -> runHead, runTail -> spare       by the run's owner
type chunkState uint8

const (
	bare    chunkState = iota // free, with no disk blocks
	spare                     // free, and may have disk blocks
	held                      // being formatted or punched
	small                     // divided into blocks of a class
	closing                   // small, and being tested for emptiness
	runHead                   // first chunk of one large block
	runTail
)

// chunkWord is a chunk's word in its segment's table.
//
//	bits 0-2 state | 3 vacant | 8-15 class's code | 16-31 tag | 32-47 chunks in the run
type chunkWord uint64

const vacant chunkWord = 1 << 3 // a small chunk may have a free block

func packChunkWord(state chunkState, c class, owner tag, run chunk) chunkWord {
	return chunkWord(state) | chunkWord(classes[c].code)<<8 | chunkWord(owner)<<16 | chunkWord(run)<<32
}

func (e chunkWord) state() chunkState { return chunkState(e & 7) }
func (e chunkWord) class() class      { return classByCode[classCode(e>>8)] }
func (e chunkWord) tag() tag          { return tag(e >> 16) }
func (e chunkWord) run() chunk        { return chunk(uint16(e >> 32)) }
func (e chunkWord) free() bool        { return e <= chunkWord(spare) }
func (e chunkWord) inRun() bool       { return e.state() == runHead || e.state() == runTail }

// divided reports whether the chunk has a tag table.
func (e chunkWord) divided() bool {
	return (e.state() == small || e.state() == closing) && e.class() < classCount
}

func (e chunkWord) withTag(t tag) chunkWord { return e&^(0xffff<<16) | chunkWord(t)<<16 }

// tag is a block's state: zero if free, else a mode and the slot that set it.
// Only a slot writes its own number, which is how it learns, after a crash,
// whether its last CAS on a table happened.
type tag uint16

const (
	tagUsed      tag = 1 << 13
	tagGiven     tag = 2 << 13 // the slot's, unless its operation takes effect
	tagCondemned tag = 3 << 13 // the slot's, if its operation takes effect
	// tagGuard goes with tagUsed, or slot 0's tag would be one flipped bit from free. Format 1 lacks it.
	tagGuard tag = 1 << 15

	_ = uint(tagUsed - pmem.MaxSlots)
)

const (
	tagSize     = pmem.Size(2)
	tagsPerWord = 4
)

func (t tag) slot() pmem.Slot { return pmem.Slot(t % tagUsed) }

// place is a small block's position in its chunk.
type place struct {
	chunk chunk
	class class
	index uint32
}

func (p place) offset() pmem.Offset {
	info := &classes[p.class]
	return p.chunk.start().Plus(info.table + pmem.Size(p.index)*info.size)
}

func (p place) tagsAt() pmem.Offset {
	return p.chunk.start().Plus(pmem.Size(p.index/tagsPerWord) * pmem.WordSize)
}

func (p place) tagIn(word uint64) tag { return tag(word >> (p.index % tagsPerWord * 16)) }

func (p place) withTag(word uint64, t tag) uint64 {
	shift := p.index % tagsPerWord * 16
	return word&^(0xffff<<shift) | uint64(t)<<shift
}

func loadChunkWord(m *pmem.Memory, c chunk) chunkWord { return chunkWord(m.Load(c.wordAt())) }

// placeIn finds the block that starts at an offset of a chunk whose word is e.
func placeIn(e chunkWord, at pmem.Offset) (place, bool) {
	if !e.divided() {
		return place{}, false
	}
	c, info := chunkOf(at), &classes[e.class()]
	// An offset inside the table wraps to an index that is out of range.
	index := uint32(at-c.start().Plus(info.table)) / uint32(info.size)
	p := place{c, e.class(), index}
	return p, index < info.blocks && p.offset() == at
}
