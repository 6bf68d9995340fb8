// Package kcss is READ, LL/SC, SNAPSHOT and KCSS from Luchangco, Moir and Shavit,
// "Nonblocking k-Compare-Single-Swap". All are obstruction-free.
//
// LL saves a location's value in the client's VAL_SAVE, the backup.Saved witness,
// and puts a tagged id in its place. SC replaces the tagged id. Whoever else meets
// it puts the saved value back, which is RESET, and so fails the SC.
//
// Departures:
//
//   - The tid field is the stamp of the location's cell, so the CAS that installs
//     a tagged id writes it too, and one collect reads both values and tids.
//   - An SC that commits an operation is a round of one claim, which recovery can judge.
//   - No LL is outstanding between calls. Inside one, the backup.Subject witness
//     names its location for Recover.
//   - A value carries a check.
//
// Only Read, Snapshot and Claim may run outside a pending operation of a kind whose
// op.Recoverer calls Recover. The caller protects every location.
//
// It is all in kcss.go; start at Read.
package kcss

import (
	"math/bits"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/multi"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// A location is a cell:
//
//	0  val  bits 0-53 value | 54-61 check | 62 clear, or
//	        bits 0-61 those of tid        | 62 set: a tagged id
//	8  tid  the stamp of the last LL or committing SC, which names its slot and never recurs
const (
	valueBits = 54
	// MaxValue is the largest value of a location.
	MaxValue uint64 = 1<<valueBits - 1

	tagged uint64 = 1 << 62
)

// seal adds a check that makes the bytes of val xor to a constant. It catches any
// damage to one byte, and a val of zeros.
func seal(value uint64) uint64 {
	folded := value ^ value>>32
	folded ^= folded >> 16
	return value | uint64(bits.RotateLeft8(uint8(folded^folded>>8)^0xa5, 2))<<valueBits
}

func taggedID(tid uint64) pmem.Cell { return pmem.Cell{Value: tagged | tid%tagged, Stamp: tid} }

// Initialize sets the two words of a location that nobody else can see yet.
func Initialize(location []uint64, value uint64) { location[0], location[1] = seal(value), 0 }

// Word is a location with a value that was read there, or is expected there.
type Word struct {
	At    pmem.Offset
	Value uint64
	tid   uint64
}

func (w Word) cell() pmem.Cell { return pmem.Cell{Value: seal(w.Value), Stamp: w.tid} }

// Read is READ. It resets a location that holds a tagged id.
func Read(x *op.Reader, at pmem.Offset) Word {
	for {
		cell := x.Plan.ReadCell(at)
		if cell != taggedID(cell.Stamp) {
			return open(at, cell)
		}
		reset(x, at, cell)
	}
}

// ReadQuiescent is Read for a checker, to which an outstanding LL is damage.
func ReadQuiescent(x *op.Reader, at pmem.Offset) Word { return open(at, x.Plan.ReadCell(at)) }

func open(at pmem.Offset, cell pmem.Cell) Word {
	if cell.Value != seal(cell.Value&MaxValue) {
		pmem.Damaged(at, "a shared word fails its check")
	}
	return Word{at, cell.Value & MaxValue, cell.Stamp}
}

// reset is RESET. A slot's VAL_SAVE is steady while its tagged id is in place, and
// if the id has gone the CAS fails.
func reset(x *op.Reader, at pmem.Offset, id pmem.Cell) {
	slot, _ := multi.Owner(id)
	x.M.CASCell(at, id, pmem.Cell{Value: x.M.Load(backup.Saved.At(slot)) % tagged, Stamp: id.Stamp})
}

// link is an LL that is outstanding.
type link struct {
	x  *op.Planner
	at pmem.Offset
	id pmem.Cell
}

// loadLinked is one try of LL, after its READ. A crash after it leaves the tagged
// id to the next reader or to Recover.
func loadLinked(x *op.Planner, seen Word) (link, bool) {
	l := link{x, seen.At, taggedID(x.Descriptor.FreshStamp())}
	x.Record.SetWitness(backup.Saved, seal(seen.Value))
	x.Record.SetWitness(backup.Subject, uint64(seen.At))
	if x.M.CASCell(seen.At, seen.cell(), l.id) {
		return l, true
	}
	l.end()
	return l, false
}

// end withdraws the witness, before the caller stops protecting the location.
func (l link) end() { l.x.Record.SetWitness(backup.Subject, 0) }

// Effect says what a successful SC means to the pending operation.
type Effect bool

const (
	// Commits makes the SC the operation's decision.
	Commits Effect = true
	// Silent leaves no record of the SC.
	Silent Effect = false
)

// storeConditional is SC.
func (l link) storeConditional(value uint64, effect Effect) (stored bool) {
	if effect == Commits {
		l.x.Plan.ClaimExact(l.at, l.id, seal(value))
		stored = l.x.Commit()
	} else {
		stored = l.x.M.CASCell(l.at, l.id, pmem.Cell{Value: seal(value), Stamp: l.x.Descriptor.FreshStamp()})
	}
	l.end()
	return stored
}

// StoreConditional commits a value to a location, unless another LL has come
// since Read returned seen. That makes any Read, by any client, the LL of this SC.
func StoreConditional(x *op.Planner, seen Word, value uint64) bool {
	for ; Read(&x.Reader, seen.At) == seen; x.Pause() {
		l, ok := loadLinked(x, seen)
		if !ok || l.storeConditional(value, Commits) {
			return ok
		}
		seen.tid = l.id.Stamp // as a mere reader's RESET leaves it
	}
	return false
}

// Snapshot is SNAPSHOT: it fills in the values that some locations had at one instant.
func Snapshot(x *op.Planner, words []Word) {
	collect(&x.Reader, words)
	for len(words) > 1 && !collect(&x.Reader, words) {
		x.BackOff() // only a write makes two collects differ
	}
}

// collect reads each location, and reports whether all were as the words had them.
func collect(x *op.Reader, words []Word) (same bool) {
	same = true
	for i, old := range words {
		words[i] = Read(x, old.At)
		same = same && words[i] == old
	}
	return same
}

// Swap is KCSS. If the target and the others all have their expected values, it
// stores a value in the target. It takes effect at its snapshot, provided that the
// SC succeeds: nobody has then seen the target in between. The others must not
// include the target.
func Swap(x *op.Planner, effect Effect, target Word, value uint64, others ...Word) bool {
	var buffer [4]Word
	found := append(buffer[:0], others...)
	for ; ; x.Pause() {
		seen := Read(&x.Reader, target.At)
		if seen.Value != target.Value {
			return false
		}
		l, ok := loadLinked(x, seen)
		if !ok {
			continue
		}
		Snapshot(x, found)
		for i := range others {
			if found[i].Value != others[i].Value {
				reset(&x.Reader, l.at, l.id)
				l.end()
				return false
			}
		}
		if l.storeConditional(value, effect) {
			return true
		}
	}
}

// Claim plans to store a value in a location that must stay as Read saw it. It is
// for a composed operation, which changes more words than a KCSS can. To the other
// operations here, a round is a READ followed at once by an LL and its SC.
func Claim(x *op.Planner, seen Word, value uint64) {
	x.Plan.ClaimExact(seen.At, seen.cell(), seal(value))
}

// Recover resets the LL that the slot's last holder left outstanding, if any, so
// that the next holder may write VAL_SAVE.
func Recover(x *op.Planner) {
	if at := pmem.Offset(x.Record.Witness(backup.Subject)); at != 0 {
		Read(&x.Reader, at)
		x.Record.SetWitness(backup.Subject, 0)
	}
}
