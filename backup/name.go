package backup

import (
	"encoding/binary"
	"fmt"

	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/pmem"
)

// maxName is the size limit of a client's or container's name, in bytes.
const maxName = 255

// The name word holds the name's length, or zero in an anonymous slot. Until
// firmName is set the name is only a bid, which recovery withdraws. A firm
// name has its CRC-32C above bit 32.
const firmName = 1 << 8

// isFirm does not depend on the one bit, or its loss would have the client forgotten.
func isFirm(word uint64) bool { return word >= firmName }

func firmWord(name string) uint64 {
	return uint64(len(name)) | firmName | uint64(crc.Sum([]byte(name)))<<32
}

// VerifyName returns damage unless a slot that nobody is changing is anonymous, bids, or has a sound name.
func VerifyName(h *pmem.Heap, slot pmem.Slot) error {
	name, _ := Name(h, slot)
	if word := h.Load(slot.At(nameField)); isFirm(word) && word != firmWord(name) {
		return &pmem.Damage{At: slot.At(nameField), What: "a client's name fails its checksum"}
	}
	return nil
}

// CheckName returns an error if a name is empty or too long.
func CheckName(name string) error {
	if name == "" || len(name) > maxName {
		return fmt.Errorf("%w: a name has 1 to %d bytes, not %d", pmem.ErrLimit, maxName, len(name))
	}
	return nil
}

// Name returns a slot's name, "" if it is anonymous, and whether the name is more than a bid.
func Name(h *pmem.Heap, slot pmem.Slot) (name string, firm bool) {
	word := h.Load(slot.At(nameField))
	return string(loadBytes(h, slot.At(nameFields), word%firmName)), isFirm(word)
}

// HasName reports whether a slot has or bids for a name.
func HasName(h *pmem.Heap, slot pmem.Slot) bool { return h.Load(slot.At(nameField)) != 0 }

// Find returns a slot, other than except, that has or bids for a name. So that a damaged
// client is not taken for an absent one, it also returns a slot that fails VerifyName
// and has the name's checksum.
func Find(h *pmem.Heap, name string, except pmem.Slot) (pmem.Slot, bool) {
	firm := firmWord(name)
	for slot := range h.Slots() {
		word := h.Load(slot.At(nameField))
		sameSum := isFirm(word) && word>>32 == firm>>32
		if slot == except || !sameSum && word%firmName != uint64(len(name)) {
			continue
		}
		if other, _ := Name(h, slot); other == name || sameSum && VerifyName(h, slot) != nil {
			return slot, true
		}
	}
	return 0, false
}

// Claim gives an anonymous slot a name, and a sequence that starts again. It
// fails if another slot has the name or bids for it: of two bidders, at least
// one sees the other.
func (r *Record) Claim(name string) bool {
	m := r.m
	m.SetOwn(headField, head(0).stored())
	r.head = 0
	for f := range pmem.Field(2 * recordSize) {
		m.Draft(recordFields+f, 0)
	}
	r.setSum(r.head.fields(true), true)
	r.setSum(r.head.fields(false), false)
	var padded [maxName + 1]byte
	copy(padded[:], name)
	for i := 0; i < len(name); i += 8 {
		m.Draft(nameFields+pmem.Field(i/8), binary.LittleEndian.Uint64(padded[i:]))
	}
	m.SetOwn(nameField, uint64(len(name)))
	m.Fence()
	if _, taken := Find(m.Heap(), name, m.Slot()); taken {
		m.SetOwn(nameField, 0)
		return false
	}
	m.SetOwn(nameField, firmWord(name)) // commits
	r.named, r.bookmark = true, Bookmark{}
	return true
}

// Forget makes the slot anonymous, and lets go of its results.
func (r *Record) Forget() {
	if r.m.Own(nameField) != 0 {
		r.m.SetOwn(nameField, 0) // commits; recovery forgets every slot with no firm name
	}
	r.named = false
	r.pin(0, pmem.Span{}, pmem.Span{})
	r.pin(1, pmem.Span{}, pmem.Span{})
}

// SetOpener records the process that runs the named client, or 0. A holder that
// is not the opener is only recovering the slot.
func (r *Record) SetOpener(p pmem.Process) {
	if r.m.Own(openerField) != uint64(p) {
		r.m.SetOwn(openerField, uint64(p))
	}
}

// Opener returns what SetOpener recorded.
func Opener(h *pmem.Heap, slot pmem.Slot) pmem.Process {
	return pmem.Process(h.Load(slot.At(openerField)))
}
