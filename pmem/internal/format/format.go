// Package format reads and writes the records in a store's files. docs/format.md draws them all.
//
// Each file opens with a label, which is in this file: magic, format and checksum. The heap and
// the image go on with a Header. The journal has two copies of a Superblock and then the log, a
// chain of frames whose Records hold lines of the heap. Nothing here decides what to trust.
package format

import (
	"encoding/binary"
	"fmt"

	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// The files in a store's directory.
const (
	HeapName    = "heap"
	ControlName = "control"
	ImageName   = "image"
	JournalName = "journal"
	// OpenedName is an empty file, made anew each time that a closed store is opened.
	OpenedName = "opened"
	// UnfinishedName is the journal while the store is being made.
	UnfinishedName = "journal.new"
)

// Version is the newest format that this release reads, and the one that it writes.
const Version = 2

const (
	HeapMagic    = "nvstoreH"
	JournalMagic = "nvstoreJ"
	labelSize    = 16
)

var little = binary.LittleEndian

// seal writes the label that opens a header or a superblock. Every format keeps
// it, and the length that it covers, so that damage is not taken for a newer format.
//
//	0   magic    8
//	8   format   4
//	12  CRC-32C  4  of the record's other bytes
func seal(record []byte, magic string) {
	copy(record, magic)
	little.PutUint32(record[8:], Version)
	little.PutUint32(record[12:], labelChecksum(record))
}

func labelChecksum(record []byte) uint32 {
	return crc.Extend(crc.Sum(record[:12]), record[labelSize:])
}

// checkLabel verifies a sealed record from the named file.
func checkLabel(record []byte, magic, name string) error {
	format := little.Uint32(record[8:])
	switch {
	case string(record[:8]) != magic || little.Uint32(record[12:]) != labelChecksum(record) || format == 0:
		return fault.DamagedFile(name, 0, "the header is not valid")
	case format > Version:
		return fmt.Errorf("%w: it is format %d and this release reads up to %d; upgrade nvstore", fault.ErrNewerFormat, format, Version)
	}
	return nil
}

// RelabelWord is the one word of a header that differs between formats: the format and the checksum.
const RelabelWord layout.Offset = 8

// Relabelled returns the RelabelWord that makes the first line of a valid header this format's.
func Relabelled(line [layout.LineSize]byte) uint64 {
	seal(line[:], HeapMagic)
	return little.Uint64(line[RelabelWord:])
}

// HasMagic reports whether a file, which may be missing, starts as one of ours does.
func HasMagic(f *system.File, magic string) bool {
	start := make([]byte, len(magic))
	return f.Read(0, start) == nil && string(start) == magic
}
