package mapped

import (
	"iter"
	"math/bits"
	"sync/atomic"
	"unsafe"

	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// PageMarks has two bits for each line of one page of the heap.
type PageMarks struct {
	Dirty uint64 // set by writers, cleared by the checkpointer
	Taken uint64 // cleared from dirty but not yet durable
}

// ChunkSet has a bit for each chunk.
type ChunkSet [(layout.MaxChunks/64 + 511) &^ 511]uint64

func (s *ChunkSet) Add(c layout.Chunk) { SetBit(&s[c/64], uint64(c)) }

func (s *ChunkSet) Remove(c layout.Chunk) { atomic.AndUint64(&s[c/64], ^(1 << (c % 64))) }

func (s *ChunkSet) Has(c layout.Chunk) bool { return atomic.LoadUint64(&s[c/64])>>(c%64)&1 != 0 }

// Below yields the members in the words that cover the heap up to end.
func (s *ChunkSet) Below(end layout.Offset) iter.Seq[layout.Chunk] {
	return func(yield func(layout.Chunk) bool) {
		for index := range layout.ChunkWords(end) {
			for word := atomic.LoadUint64(&s[index]); word != 0; word &= word - 1 {
				if !yield(layout.Chunk(index*64) + layout.Chunk(bits.TrailingZeros64(word))) {
					return
				}
			}
		}
	}
}

// SetBit sets a bit unless it reads as set.
func SetBit(word *uint64, index uint64) {
	if bit := uint64(1) << (index % 64); atomic.LoadUint64(word)&bit == 0 {
		atomic.OrUint64(word, bit)
	}
}

// MarksUnit is the heap that one word of a ChunkSet covers.
const MarksUnit = 64 * layout.ChunkSize

// Marks returns those of a page.
func (r *Region) Marks(page layout.Offset) *PageMarks {
	return (*PageMarks)(unsafe.Add(r.Lines, layout.Size(page)/layout.PageSize*MarksSize))
}

// MarkLines marks lines of a page dirty, for a write that no client made.
func (r *Region) MarkLines(page layout.Offset, lines uint64) {
	atomic.OrUint64(&r.Marks(page).Dirty, lines)
	r.Control.DirtyChunks.Add(layout.ChunkOf(page))
}

// TakenIn returns the word that NoteTaken sets for a chunk.
func (r *Region) TakenIn(c layout.Chunk) *uint64 {
	return &r.Control.takenIn[c%layout.Chunk(len(r.Control.takenIn))]
}

// NoteTaken tells a private copy in progress that a chunk changed, now that its marks will not.
func (r *Region) NoteTaken(c layout.Chunk) {
	if r.OnDisk {
		atomic.StoreUint64(r.TakenIn(c), atomic.LoadUint64(&r.Control.Progress.Started))
	}
}

// AppendBacked appends the words of the backed map.
func (r *Region) AppendBacked(words []uint64) []uint64 {
	for index := range layout.ChunkWords(r.Extent()) {
		words = append(words, r.Load(layout.BackedWord(layout.Chunk(index*64))))
	}
	return words
}

// NoteImaged records that a checkpoint may need the chunks of a backed map.
func (r *Region) NoteImaged(backed []uint64) {
	for index, word := range backed {
		if imaged := &r.Control.ImagedChunks[index]; word&^*imaged != 0 {
			system.StoreRelease(imaged, *imaged|word)
		}
	}
}
