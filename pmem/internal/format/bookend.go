package format

import (
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// Bookend is a line at the front of the heap or the image, or at the start of a chunk behind all
// its data. It is no part of the data. Package store says what the two are for.
//
//	0   label       16  covers the line
//	16  identity    8
//	24  back        8
//	32  checkpoint  8
//	40  direct      8
type Bookend struct {
	Back               layout.Offset // where the file's back bookend is, or 0 if there was no room
	Checkpoint, Direct uint64
}

const (
	// Front is the place of the front bookend. No checkpoint copies that line.
	Front        = layout.Offset(HeaderSize)
	bookendMagic = "nvstoreB"
)

// Write puts the bookend in a file of the given store.
func (b Bookend) Write(f *system.File, at layout.Offset, identity uint64) error {
	var line [layout.LineSize]byte
	for index, word := range [...]uint64{identity, uint64(b.Back), b.Checkpoint, b.Direct} {
		little.PutUint64(line[labelSize+8*index:], word)
	}
	seal(line[:], bookendMagic)
	return f.Write(at, line[:])
}

// decodeBookend needs the store's random identity, so that no user's value can pass for one.
func decodeBookend(line []byte, identity uint64) (Bookend, bool) {
	word := func(index int) uint64 { return little.Uint64(line[labelSize+8*index:]) }
	if word(0) != identity || checkLabel(line[:layout.LineSize], bookendMagic, "") != nil {
		return Bookend{}, false
	}
	return Bookend{Back: layout.Offset(word(1)), Checkpoint: word(2), Direct: word(3)}, true
}

// ReadBookend returns the bookend at an offset, and whether there is one.
func ReadBookend(f *system.File, at layout.Offset, identity uint64) (Bookend, bool, error) {
	var line [layout.LineSize]byte
	err := f.Read(at, line[:])
	b, found := decodeBookend(line[:], identity)
	return b, found, err
}

// EraseBookend zeroes the bookend at an offset, if there is one.
func EraseBookend(f *system.File, at layout.Offset, identity uint64) error {
	if _, found, err := ReadBookend(f, at, identity); !found || err != nil {
		return err
	}
	return f.Zero(layout.Span{Start: at, Size: layout.LineSize})
}

// DropBookend zeroes any back bookend in at most a chunk of bytes that were read from an offset.
// A crash can leave one where the file has since grown.
func DropBookend(data []byte, at layout.Offset, identity uint64) {
	line := data[min(int(layout.RoundUp(at, layout.ChunkSize)-at), len(data)):]
	if len(line) >= int(layout.LineSize) {
		if _, found := decodeBookend(line, identity); found {
			clear(line[:layout.LineSize])
		}
	}
}

// IdentityOf returns what a heap or image gives as its identity, unverified.
func IdentityOf(f *system.File) uint64 {
	var word [8]byte
	_ = f.Read(identityWord, word[:]) // salvage goes on without it
	return little.Uint64(word[:])
}
