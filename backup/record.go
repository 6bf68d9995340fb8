// Package backup keeps each client's Backup record: what it was doing, and the
// outcome. With packages pmem and allocator it is a kit for a recoverable structure of your
// own: see docs/own-structure.md. Chores, the Round witness, SetItem, the opener and the
// [Bookmark] type are plumbing for package nvstore.
//
// The record is the Backup[p] of the recoverable Harris list, in the form with
// two alternating structures. One holds the last operation that took effect; the
// other holds the latest attempt. A single store to the head word switches them.
//
// An operation begins, notes its witnesses, is given a verdict, and is settled: its
// blocks change hands. A named client also keeps a result and a bookmark, to be
// read after a crash. Read record.go first.
package backup

import (
	"encoding/binary"
	"fmt"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/pmem"
)

// maxBookmark is the size limit of a bookmark, in bytes.
const maxBookmark = 64

// The record's words in a slot's page. Only the slot's holder writes them.
const (
	headField     = pmem.RecordFields
	witnessFields = headField + 1 // one for each Witness
	nameField     = headField + 6
	openerField   = headField + 7
	recordFields  = headField + 8
	recordSize    = 24
	nameFields    = headField + 64
)

// The words of each of the two structures.
const (
	sequenceWord pmem.Field = iota
	actionWord              // Action, and the kind above bit 8
	containerWord
	rootWord
	numberWords // two
	_
	itemWord
	saltWord
	bookmarkSizeWord // and above bit 32 its CRC-32C
	bookmarkWords    // eight
	// sumWord covers the words before the bookmark's, from the verdict on. It is 0 before that, and in format 1.
	sumWord = bookmarkWords + maxBookmark/8
)

// head is the word that every step of an operation commits through.
//
//	bits 0-1 State | 2 chore | 3 which structure took effect last | 4 interrupted | 8-59 sequence
//
// It is stored with parity.
type head uint64

const (
	stateMask       head = 3
	choreBit        head = 1 << 2
	currentBit      head = 1 << 3
	interruptedBit  head = 1 << 4
	sequenceShift        = 8
	nextSequenceAdd head = 1 << sequenceShift
	sequenceEnd     head = 1 << 60
)

// State is how far the slot's latest operation has come.
type State uint8

// An operation goes from Pending to one of the other two. A new slot reads as failed.
const (
	failed State = iota
	Pending
	succeeded
)

// Witness names a word that an operation writes ahead of its commit, for
// recovery to judge it by. Begin zeroes them.
type Witness uint8

// The witnesses.
const (
	Round   Witness = iota // the multi-word operation that commits
	Subject                // the node being inserted
	Victim                 // the node being removed
	Saved                  // the value that a load-linked displaced
	witnesses
)

// At returns the offset of a slot's witness, for other clients to read.
func (w Witness) At(slot pmem.Slot) pmem.Offset { return slot.At(witnessFields + pmem.Field(w)) }

// Record is a slot's Backup record, as its holder uses it.
type Record struct {
	m     *pmem.Memory
	arena *allocator.Arena
	named bool
	head  head // as Open verified it, or as last stored

	bookmark Bookmark
}

// Bookmark is a bookmark with its checksum, which may be wrong.
type Bookmark struct {
	bytes [maxBookmark]byte
	size  int
	sum   uint32
}

// Open returns the record of m's slot. It raises damage if the head word is not
// sound, since nothing then tells what the slot's last holder was doing.
func Open(m *pmem.Memory, arena *allocator.Arena) *Record {
	word := m.Own(headField)
	r := &Record{m: m, arena: arena, named: isFirm(m.Own(nameField)), head: head(crc.Payload(word))}
	if !crc.ParityHolds(word) || r.named && word == uint64(r.head) && !r.headFitsOutcome() {
		pmem.Damaged(m.Slot().At(headField), "a client's record fails its check")
	}
	r.keepBookmark()
	return r
}

// keepBookmark carries the last bookmark forward. A damaged one stays damaged until
// it is set, or the next operation would pass it off as one that never was.
func (r *Record) keepBookmark() {
	if last := r.Last(); last.Damaged != 0 {
		r.bookmark = Bookmark{sum: 1}
	} else {
		_ = r.SetBookmark(last.Bookmark) // it is within the limit
	}
}

// headFitsOutcome is the check of a head that format 1 wrote, which has no parity.
func (r *Record) headFitsOutcome() bool {
	last := r.m.Own(r.head.fields(true) + sequenceWord)
	return last <= r.Sequence() && (r.IsChore() || (r.State() == succeeded) == (last != 0 && last == r.Sequence()))
}

func (h head) stored() uint64 { return crc.WithParity(uint64(h)) }

// next adds one to the sequence. After 2^52 - 1 comes 1, since 0 means that there has been no operation.
func (h head) next() head {
	if h += nextSequenceAdd; h >= sequenceEnd {
		h -= sequenceEnd - nextSequenceAdd
	}
	return h
}

// structure returns 0 or 1: the one that took effect last, or else the other.
func (h head) structure(last bool) pmem.Field {
	if (h&currentBit != 0) == last {
		return 1
	}
	return 0
}

func (h head) fields(last bool) pmem.Field { return recordFields + h.structure(last)*recordSize }

// SetBookmark sets the bookmark that commits with the operations from now on.
func (r *Record) SetBookmark(bookmark []byte) error {
	if len(bookmark) > maxBookmark {
		return fmt.Errorf("%w: a bookmark holds at most %d bytes, not %d", pmem.ErrLimit, maxBookmark, len(bookmark))
	}
	r.bookmark = Bookmark{size: len(bookmark), sum: crc.Sum(bookmark)}
	copy(r.bookmark.bytes[:], bookmark)
	return nil
}

// NextBookmark returns the bookmark that the next operation will commit with.
func (r *Record) NextBookmark() Bookmark { return r.bookmark }

// RestoreBookmark is SetBookmark for one that NextBookmark returned.
func (r *Record) RestoreBookmark(bookmark Bookmark) { r.bookmark = bookmark }

// Begin records an operation as pending. A crash before its last store leaves no trace of it.
func (r *Record) Begin(op Operation) {
	h := r.head.next()&^(stateMask|choreBit|interruptedBit) | head(Pending)
	if r.named {
		r.prepareResult(h.fields(false))
	}
	own := r.m.Drafts()
	own.SetFour(h.fields(false)+sequenceWord, uint64(h>>sequenceShift), uint64(op.Action)|uint64(op.Kind)<<8, op.Container, uint64(op.Root))
	clearWitnesses(own)
	r.m.SetOwn(headField, h.stored())
	r.head = h
}

// prepareResult empties a structure's result, and gives it the bookmark.
func (r *Record) prepareResult(f pmem.Field) {
	m := r.m
	// The structure may describe a failed attempt, which a crash here must not garble.
	m.Draft(f+sumWord, 0)
	m.SetOwn(f+sequenceWord, 0)
	m.Draft(f+numberWords, 0)
	m.Draft(f+numberWords+1, 0)
	m.Draft(f+itemWord, 0)
	m.Draft(f+bookmarkSizeWord, uint64(r.bookmark.size)|uint64(r.bookmark.sum)<<32)
	for i := 0; i < r.bookmark.size; i += 8 {
		m.Draft(f+bookmarkWords+pmem.Field(i/8), binary.LittleEndian.Uint64(r.bookmark.bytes[i:]))
	}
}

// BeginChore records housekeeping as pending. It leaves the outcomes and the sequence alone.
func (r *Record) BeginChore() {
	clearWitnesses(r.m.Drafts())
	h := r.head&^stateMask | choreBit | head(Pending)
	r.m.SetOwn(headField, h.stored())
	r.head = h
}

func clearWitnesses(own pmem.Drafts) {
	own.Set(witnessFields+pmem.Field(Round), 0)
	own.Set(witnessFields+pmem.Field(Subject), 0)
	own.Set(witnessFields+pmem.Field(Victim), 0)
}

// DraftRound writes the Round witness, which means nothing until that round is published.
func (r *Record) DraftRound(round uint64) { r.m.Draft(witnessFields+pmem.Field(Round), round) }

// Witness reads a witness.
func (r *Record) Witness(w Witness) uint64 { return r.m.Own(witnessFields + pmem.Field(w)) }

// SetWitness writes a witness.
func (r *Record) SetWitness(w Witness, value uint64) { r.m.SetOwn(witnessFields+pmem.Field(w), value) }

// Named reports whether the slot belongs to a named client, the only sort that keeps results.
func (r *Record) Named() bool { return r.named }

// SetNumbers records the numbers that the pending operation returns if it takes effect.
func (r *Record) SetNumbers(first, second uint64) {
	if r.named {
		f := r.head.fields(false)
		r.m.Draft(f+numberWords, first)
		r.m.SetOwn(f+numberWords+1, second)
	}
}

// SetItem records the item that the pending operation returns if it takes effect,
// and pins it and its value. The caller must protect both until Decide.
func (r *Record) SetItem(item, value pmem.Span, salt uint64) {
	h := r.head
	r.pin(h.structure(false), item, value)
	r.m.Draft(h.fields(false)+saltWord, salt)
	r.m.SetOwn(h.fields(false)+itemWord, uint64(item.Start))
}

// itemPin holds the item of a structure's result, and the next pin its value.
func itemPin(structure pmem.Field) allocator.Pin { return allocator.Pin(2 * structure) }

func (r *Record) pin(structure pmem.Field, item, value pmem.Span) {
	r.arena.SetPin(itemPin(structure), item)
	r.arena.SetPin(itemPin(structure)+1, value)
}

// Decide records the verdict on the pending operation.
func (r *Record) Decide(tookEffect bool) { r.decide(tookEffect, 0) }

// DecideInterrupted is Decide for recovery.
func (r *Record) DecideInterrupted(tookEffect bool) {
	if r.IsChore() {
		r.decide(tookEffect, 0)
		return
	}
	r.decide(tookEffect, interruptedBit)
	r.keepBookmark()
}

func (r *Record) decide(tookEffect bool, note head) {
	h := r.head&^stateMask | note
	if r.named && h&choreBit == 0 {
		r.setSum(h.fields(false), tookEffect)
	}
	if tookEffect {
		h |= head(succeeded)
		if h&choreBit == 0 {
			h ^= currentBit
		}
	}
	r.m.SetOwn(headField, h.stored())
	r.head = h
}

// Settle acts on the verdict: it hands over the operation's blocks and lets go of the old result.
func (r *Record) Settle() {
	if r.named {
		r.pin(r.head.structure(false), pmem.Span{}, pmem.Span{})
	}
	r.arena.Settle(r.State() == succeeded)
}

// State returns the state of the latest operation or chore.
func (r *Record) State() State { return State(r.head & stateMask) }

// IsChore reports whether State speaks of a chore.
func (r *Record) IsChore() bool { return r.head&choreBit != 0 }

// Interrupted reports whether recovery decided the latest operation.
func (r *Record) Interrupted() bool { return r.head&interruptedBit != 0 }

// Sequence returns the number of operations that the slot has begun.
func (r *Record) Sequence() uint64 { return uint64(r.head >> sequenceShift) }

// Sequence returns the number of operations that a slot has begun. Any process may ask.
func Sequence(h *pmem.Heap, slot pmem.Slot) uint64 {
	return crc.Payload(h.Load(slot.At(headField))) >> sequenceShift
}

// Underway returns the action and the container of the operation that a slot is in, if it is in
// one. Any process may ask. It is only for people to read, since the holder may be moving on.
func Underway(h *pmem.Heap, slot pmem.Slot) (op Operation, pending bool) {
	word := head(crc.Payload(h.Load(slot.At(headField))))
	if State(word&stateMask) != Pending || word&choreBit != 0 {
		return op, false
	}
	f := word.fields(false)
	return Operation{Action: Action(h.Load(slot.At(f + actionWord))), Container: h.Load(slot.At(f + containerWord))}, true
}
