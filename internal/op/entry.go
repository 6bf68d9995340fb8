package op

import (
	"encoding/binary"

	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/pmem"
)

// A container's entry is a block that never changes. Package catalog draws the body.
//
//	0   id        8 bytes
//	8   size      4 bytes   of the body
//	12  checksum  4 bytes   CRC-32C of the id, the size and the body
//	16  body
const (
	entrySizeAt     = 8
	entryChecksumAt = 12
	entryHeaderSize = 16

	// MaxEntrySize bounds an entry, its header included.
	MaxEntrySize pmem.Size = 64 << 10
)

// StoredEntry is a container's entry, in memory or in the heap.
type StoredEntry []byte

// NewStoredEntry puts a header before a body.
func NewStoredEntry(id ID, body []byte) StoredEntry {
	e := append(make(StoredEntry, entryHeaderSize), body...)
	binary.LittleEndian.PutUint64(e, uint64(id))
	binary.LittleEndian.PutUint32(e[entrySizeAt:], uint32(len(body)))
	binary.LittleEndian.PutUint32(e[entryChecksumAt:], e.checksum())
	return e
}

// ID returns the container's id.
func (e StoredEntry) ID() ID { return ID(binary.LittleEndian.Uint64(e)) }

// Body returns what follows the header.
func (e StoredEntry) Body() []byte { return e[entryHeaderSize:] }

func (e StoredEntry) checksum() uint32 { return crc.Extend(crc.Sum(e[:entryChecksumAt]), e.Body()) }

// EntryIn returns the sound entry that a span starts with, or nil.
func (x *Reader) EntryIn(span pmem.Span) StoredEntry {
	header := x.M.Bytes(span.Start, entryHeaderSize)
	size := entryHeaderSize + pmem.Size(binary.LittleEndian.Uint32(header[entrySizeAt:]))
	if size == entryHeaderSize || size > min(span.Size, MaxEntrySize) || span.Start.Plus(size) > x.M.Heap().Extent() {
		return nil
	}
	if e := StoredEntry(x.M.Bytes(span.Start, size)); e.checksum() == binary.LittleEndian.Uint32(header[entryChecksumAt:]) {
		return e
	}
	return nil
}

// EntryAt returns the entry that a listing points to, and raises damage if it is not sound.
func (x *Reader) EntryAt(at pmem.Offset) StoredEntry {
	e := x.EntryIn(pmem.Span{Start: at, Size: MaxEntrySize})
	if e == nil {
		pmem.Damaged(at, "a container's catalog entry fails its checksum")
	}
	return e
}
