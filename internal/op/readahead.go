package op

import "github.com/nvstore/nvstore/pmem"

// readAhead notices a client that reads item after item of one chunk, as a drain or a
// walk does and random reads do not, so that the chunks around it can be read ahead.
type readAhead [4]struct{ chunk, reads uint32 }

const (
	readsBeforeAhead = 8
	// aheadValue is the smallest value that is worth a system call of its own.
	aheadValue = 32 << 10
)

// visit reports whether this read is the one to read ahead at.
func (t *readAhead) visit(item pmem.Offset) bool {
	chunk := uint32(pmem.Size(item) / pmem.ChunkSize)
	place := &t[chunk%uint32(len(t))]
	if place.chunk != chunk {
		place.chunk, place.reads = chunk, 0
	}
	place.reads++
	return place.reads == readsBeforeAhead
}

func (x *Reader) readAround(item pmem.Offset) {
	x.M.Heap().ReadAhead(pmem.Span{Start: item - pmem.Offset(pmem.ChunkSize), Size: 2*pmem.ChunkSize + 1})
}

func (e *Element) readValueAhead() {
	if e.heap != nil {
		e.heap.ReadAhead(e.Value.span())
	}
}
