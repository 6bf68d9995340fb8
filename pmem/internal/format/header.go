package format

import (
	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// Header is the start of the heap and of the image. Its first line never changes.
//
//	0    label        16  covers the first line
//	16   identity     8
//	64   extent       8
//	72   slot count   8
//	80   size cap     8
//	88   incarnation  8
//	96   direct       8  the last checkpoint that wrote straight to the image
//	104  disk cap     8
//	128  checkpoint   8  the newest that may be on disk
type Header struct {
	Identity   uint64 // random; ties heap, image and journal together
	Extent     layout.Offset
	Slots      layout.Slot
	Checkpoint uint64
}

const (
	HeaderSize                 = 3 * layout.LineSize
	identityWord layout.Offset = labelSize
)

// NewIdentity makes a header that of a new store.
func NewIdentity(record []byte, identity uint64) {
	little.PutUint64(record[identityWord:], identity)
	little.PutUint64(record[layout.IncarnationWord:], system.RandomID())
	little.PutUint64(record[layout.CheckpointWord:], 0)
	little.PutUint64(record[layout.DirectWord:], 0)
	seal(record[:layout.LineSize], HeapMagic)
}

// DecodeHeader verifies the header of the named file.
func DecodeHeader(record *[HeaderSize]byte, name string) (Header, error) {
	if err := checkLabel(record[:layout.LineSize], HeapMagic, name); err != nil {
		return Header{}, err
	}
	extent, slots := layout.Offset(little.Uint64(record[layout.ExtentWord:])), little.Uint64(record[layout.SlotCountWord:])
	if extent < layout.InitialExtent || layout.Size(extent) > layout.MaxHeapSize || layout.Size(extent)%layout.ChunkSize != 0 {
		return Header{}, fault.DamagedFile(name, layout.ExtentWord, "the extent is impossible")
	}
	if slots > layout.MaxSlots {
		return Header{}, fault.DamagedFile(name, layout.SlotCountWord, "the number of slots is impossible")
	}
	return Header{
		Identity: little.Uint64(record[identityWord:]), Extent: extent,
		Slots: layout.Slot(slots), Checkpoint: little.Uint64(record[layout.CheckpointWord:]),
	}, nil
}

// ReadHeader reads the header of a heap or image, which must be of the given store.
func ReadHeader(f *system.File, name string, identity uint64) (Header, error) {
	if f == nil {
		return Header{}, fault.DamagedFile(name, 0, "the file is missing")
	}
	var record [HeaderSize]byte
	if err := f.Read(0, record[:]); err != nil {
		return Header{}, err
	}
	decoded, err := DecodeHeader(&record, name)
	if err == nil && decoded.Identity != identity {
		err = fault.DamagedFile(name, identityWord, "the file belongs to another store")
	}
	return decoded, err
}
