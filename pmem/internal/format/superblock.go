package format

import (
	"cmp"
	"errors"

	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// HeapState says what the heap file is worth.
type HeapState uint64

const (
	HeapInUse      HeapState = iota + 1 // sound while the page cache survives
	HeapClean                           // synced, and equal to the image
	HeapDistrusted                      // to be restored
	HeapAhead                           // synced, and itself the checkpoint; the image may be half overwritten
)

// Superblock opens the journal, twice, a page apart. Each copy is a label and
// these fields, 8 bytes each, padded with zeros to 128 bytes.
type Superblock struct {
	Identity uint64
	sequence uint64 // of the two copies, the higher counts
	Lap      uint64 // random; frames of other laps do not count
	// Checkpoint is the one in the image when the lap began.
	Checkpoint uint64
	ImageSize  layout.Size // a shorter image has been truncated
	State      HeapState
	Cache      system.CacheID
	Epoch      uint64 // random; ties the control file to the store
	// Opened is a digest of the inode of the file of that name, or 0 if there is none.
	Opened uint64
	// Bookended is 1 if the last clean close gave the heap its bookends.
	Bookended uint64
}

const (
	superblockSize               = 128
	LogStart       layout.Offset = 2 * layout.Offset(layout.PageSize)
)

func (b *Superblock) fields() []*uint64 {
	return []*uint64{
		&b.Identity, &b.sequence, &b.Lap, &b.Checkpoint,
		(*uint64)(&b.ImageSize), (*uint64)(&b.State), &b.Cache.Boot, &b.Cache.Mount, &b.Epoch,
		&b.Cache.File, &b.Cache.Volume, &b.Opened, &b.Bookended,
	}
}

func (b *Superblock) Encode() []byte {
	record := make([]byte, superblockSize)
	for index, field := range b.fields() {
		little.PutUint64(record[labelSize+8*index:], *field)
	}
	seal(record, JournalMagic)
	return record
}

func decodeSuperblock(record *[superblockSize]byte) (Superblock, error) {
	var b Superblock
	if err := checkLabel(record[:], JournalMagic, JournalName); err != nil {
		return b, err
	}
	for index, field := range b.fields() {
		*field = little.Uint64(record[labelSize+8*index:])
	}
	if b.State < HeapInUse || b.State > HeapAhead {
		return Superblock{}, fault.DamagedFile(JournalName, 0, "the heap's state is unknown")
	}
	return b, nil
}

// ReadSuperblock returns the copy that counts, and its place.
func ReadSuperblock(journal *system.File) (Superblock, layout.Offset, error) {
	b, at, _, err := readCopies(journal)
	return b, at, err
}

// readCopies is ReadSuperblock that also reports whether the other copy is the same.
func readCopies(journal *system.File) (_ Superblock, _ layout.Offset, agree bool, _ error) {
	if journal == nil {
		return Superblock{}, 0, false, fault.DamagedFile(JournalName, 0, "the file is missing")
	}
	var copies [2]Superblock
	var failures [2]error
	for index := range copies {
		var record [superblockSize]byte
		if err := journal.Read(layout.Offset(index)*layout.Offset(layout.PageSize), record[:]); err != nil {
			return Superblock{}, 0, false, err
		}
		copies[index], failures[index] = decodeSuperblock(&record)
		if errors.Is(failures[index], fault.ErrNewerFormat) {
			return Superblock{}, 0, false, failures[index]
		}
	}
	if failures[1] == nil && (failures[0] != nil || copies[1].sequence > copies[0].sequence) {
		return copies[1], layout.Offset(layout.PageSize), false, nil
	}
	return copies[0], 0, copies[0] == copies[1], failures[0]
}

// UpdateSuperblock durably changes both copies. Nothing may rest on the change until it returns.
//
// Only one copy at a time may have a write that is not durable, or a power cut could tear
// both. That must hold even if the last updater was killed between a write and its sync. So
// the copies take turns, by sequence, to go first: this update begins where that one ended.
func UpdateSuperblock(journal *system.File, change func(*Superblock)) error {
	b, current, agree, err := readCopies(journal)
	if err != nil {
		return err
	}
	first := layout.Offset((b.sequence+1)%2) * layout.Offset(layout.PageSize)
	if !agree { // the copy that counts must be durable, and go last
		if err := journal.Sync(); err != nil {
			return err
		}
		first = current ^ layout.Offset(layout.PageSize)
	}
	change(&b)
	b.sequence++
	record := b.Encode()
	for _, at := range []layout.Offset{first, first ^ layout.Offset(layout.PageSize)} {
		if err := cmp.Or(journal.Write(at, record), journal.Sync()); err != nil {
			return err
		}
	}
	return nil
}
