package format

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/internal/fuzzing"
	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/layout"
)

func FuzzRecord(f *testing.F) {
	for _, lines := range []uint64{0, 1, 1 << 63, layout.AllLines, 0xf0f0_0000_5555_0001} {
		f.Add(lines)
	}
	var source [layout.PageSize]byte
	for index := range source {
		source[index] = byte(index%251 + 1)
	}
	f.Fuzz(func(t *testing.T, lines uint64) {
		var page [layout.PageSize]byte
		err := EachRecord(AppendRecord(make([]byte, FrameHeaderSize), layout.DataStart, lines, source[:]), 0, func(r Record) error {
			r.ApplyTo(page[:])
			return nil
		})
		for index, got := range page {
			if want := source[index] * byte(lines>>(index/int(layout.LineSize))&1); got != want || err != nil {
				t.Fatalf("byte %d is %d, want %d (%v)", index, got, want, err)
			}
		}
	})
}

// The fuzzers mend checksums on request, or they would never get past them.
func FuzzLog(f *testing.F) {
	f.Add(threeCommits()[LogStart:], false)
	f.Add(threeCommits()[LogStart:], true)
	f.Add(little.AppendUint64(little.AppendUint64(nil, 1<<60), firstLap.Lap), false) // it claims 256 MiB
	f.Fuzz(func(t *testing.T, frames []byte, mend bool) {
		frames = slices.Clone(frames)
		for at := 0; mend && at+FrameHeaderSize <= len(frames); at += int(SectorSize) {
			if end := int64(at) + FrameHeaderSize + int64(little.Uint32(frames[at+4:])); end <= int64(len(frames)) {
				little.PutUint32(frames[at:], crc.Sum(frames[at+4:end]))
			}
		}
		log := bytes.NewReader(append(make([]byte, LogStart), frames...))
		var page [layout.PageSize]byte
		// Each reader's window may grow to the largest frame.
		fuzzing.Bounded(t, len(frames), fuzzing.Parser+8*MaxFrameSize, func() {
			end, err := ScanLog(log, firstLap)
			if err == nil {
				err = ReplayLog(log, firstLap, end, func(frame []byte, at layout.Offset) error {
					return EachRecord(frame, at, func(r Record) error {
						if r.ApplyTo(page[:]); layout.Size(r.Page) > layout.MaxHeapSize-layout.PageSize {
							t.Fatalf("a record for page %#x", r.Page)
						}
						return nil
					})
				})
			}
			if err != nil && !errors.Is(err, fault.ErrCorrupt) {
				t.Fatal(err)
			}
		})
	})
}

func FuzzHeaders(f *testing.F) {
	valid := make([]byte, HeaderSize)
	little.PutUint64(valid[layout.ExtentWord:], uint64(layout.InitialExtent))
	NewIdentity(valid, 1)
	f.Add(valid, true)
	f.Add((&Superblock{State: HeapClean}).Encode(), true)
	f.Fuzz(func(t *testing.T, data []byte, mend bool) {
		var heap [HeaderSize]byte
		var journal [superblockSize]byte
		copy(heap[:], data)
		if copy(journal[:], data); mend {
			little.PutUint32(heap[12:], labelChecksum(heap[:layout.LineSize]))
			little.PutUint32(journal[12:], labelChecksum(journal[:]))
		}
		var h Header
		var b Superblock
		var heapErr, journalErr error
		fuzzing.Bounded(t, len(data), fuzzing.Parser, func() {
			h, heapErr = DecodeHeader(&heap, HeapName)
			b, journalErr = decodeSuperblock(&journal)
		})
		if heapErr == nil && (h.Extent < layout.InitialExtent || layout.Size(h.Extent) > layout.MaxHeapSize || h.Slots > layout.MaxSlots) {
			t.Fatalf("accepted %+v", h)
		}
		if again, err := decodeSuperblock((*[superblockSize]byte)(b.Encode())); journalErr == nil && (err != nil || again != b) {
			t.Fatalf("%+v came back as %+v (%v)", b, again, err)
		}
		for _, err := range []error{heapErr, journalErr} {
			if err != nil && !errors.Is(err, fault.ErrCorrupt) && !errors.Is(err, fault.ErrNewerFormat) {
				t.Fatal(err)
			}
		}
	})
}

// FuzzBookend puts a line among data, which must lose it only if it is this store's bookend and opens a chunk.
func FuzzBookend(f *testing.F) {
	const identity = 7
	valid := make([]byte, layout.LineSize)
	little.PutUint64(valid[labelSize:], identity)
	seal(valid, bookendMagic)
	f.Add(valid, uint8(0), uint8(0))
	f.Add(valid, uint8(64), uint8(0))
	f.Add(valid, uint8(64), uint8(1))
	f.Fuzz(func(t *testing.T, given []byte, before, cutOff uint8) {
		line := make([]byte, layout.LineSize)
		copy(line, given)
		little.PutUint32(line[12:], labelChecksum(line))
		data := append(bytes.Repeat([]byte{1}, int(before)), line[:len(line)-int(cutOff)%len(line)]...)
		want := slices.Clone(data)
		if version := little.Uint32(line[8:]); len(data) == int(before)+len(line) && bytes.HasPrefix(line, []byte(bookendMagic)) &&
			0 < version && version <= Version && little.Uint64(line[labelSize:]) == identity {
			clear(want[before:])
		}
		fuzzing.Bounded(t, len(data), fuzzing.Parser, func() { DropBookend(data, layout.DataStart-layout.Offset(before), identity) })
		if !bytes.Equal(data, want) {
			t.Errorf("got %x, want %x", data, want)
		}
	})
}
