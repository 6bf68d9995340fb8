package backup

import (
	"encoding/binary"
	"math/bits"

	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/pmem"
)

// Operation says what a client set out to do.
type Operation struct {
	Action    Action
	Kind      uint8       // of the structure at Root
	Container uint64      // the container's id
	Root      pmem.Offset // valid only while the operation is pending
}

// Result is what an operation returns.
type Result struct {
	Numbers [2]uint64
	Item    pmem.Offset // the key and value that it removed, or 0
	Salt    uint64      // of that item's checksum
}

// Outcome is one operation as its record has it.
type Outcome struct {
	Sequence uint64 // from 1; 0 if there has been no operation
	Operation
	Result
	Bookmark []byte
	// Damaged is 0, or the place of a checksum that fails. If it is the bookmark's, only that is
	// left out. Otherwise all else is.
	Damaged pmem.Offset
}

// Last returns the last operation that took effect.
func (r *Record) Last() Outcome { return r.read(true) }

// Latest returns the latest operation, and whether it took effect. Of one that
// did not, only the sequence may be left.
func (r *Record) Latest() (Outcome, bool) {
	if r.State() != Pending || r.IsChore() {
		if last := r.Last(); last.Sequence == r.Sequence() || last.unreadable() {
			return last, last.Sequence != 0
		}
	}
	attempt := r.read(false)
	if attempt.Sequence != r.Sequence() && !attempt.unreadable() {
		attempt = Outcome{Sequence: r.Sequence()}
	}
	return attempt, false
}

func (o *Outcome) unreadable() bool { return o.Damaged != 0 && o.Sequence == 0 }

// sum is the check of a structure. That of a failed attempt leaves out the result,
// which means nothing, and which a chore may write.
func (r *Record) sum(f pmem.Field, tookEffect bool) uint64 {
	end, sum := f+numberWords, uint64(0)
	if tookEffect {
		end = f + bookmarkSizeWord
	}
	for ; f < end; f++ {
		sum = bits.RotateLeft64((sum^r.m.Own(f))*0x9e3779b97f4a7c15, 29)
	}
	return sum | 3 // so that no flipped bit makes it 0
}

func (r *Record) setSum(f pmem.Field, tookEffect bool) { r.m.Draft(f+sumWord, r.sum(f, tookEffect)) }

// read returns the structure that took effect last, or else the other, without its result.
func (r *Record) read(last bool) Outcome {
	m, f := r.m, r.head.fields(last)
	o := Outcome{
		Sequence: m.Own(f + sequenceWord),
		Operation: Operation{
			Action: Action(m.Own(f + actionWord)), Kind: uint8(m.Own(f+actionWord) >> 8),
			Container: m.Own(f + containerWord), Root: pmem.Offset(m.Own(f + rootWord)),
		},
	}
	if !r.named {
		return o
	}
	// A client that is killed inside Decide leaves a sum for either verdict on a pending operation.
	undecided := !last && r.State() == Pending && !r.IsChore()
	if sum := m.Own(f + sumWord); sum != 0 && !undecided && sum != r.sum(f, last) {
		return Outcome{Damaged: m.Slot().At(f + sumWord)}
	}
	if last {
		o.Result = Result{
			Numbers: [2]uint64{m.Own(f + numberWords), m.Own(f + numberWords + 1)},
			Item:    pmem.Offset(m.Own(f + itemWord)), Salt: m.Own(f + saltWord),
		}
		// Without its pin, the block may since have been given another item of the same container.
		if o.Item != 0 && r.arena.Pinned(itemPin(r.head.structure(true))) != o.Item {
			return Outcome{Damaged: m.Slot().At(f + itemWord)}
		}
	}
	word := m.Own(f + bookmarkSizeWord)
	o.Bookmark = loadBytes(m.Heap(), m.Slot().At(f+bookmarkWords), min(uint64(uint32(word)), maxBookmark))
	if word != uint64(len(o.Bookmark))|uint64(crc.Sum(o.Bookmark))<<32 {
		o.Bookmark, o.Damaged = nil, m.Slot().At(f+bookmarkSizeWord)
	}
	return o
}

func loadBytes(h *pmem.Heap, at pmem.Offset, size uint64) []byte {
	var bytes []byte
	for ; uint64(len(bytes)) < size; at = at.Plus(pmem.WordSize) {
		bytes = binary.LittleEndian.AppendUint64(bytes, h.Load(at))
	}
	return bytes[:size]
}
