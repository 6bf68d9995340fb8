package format

import (
	"io"
	"math/bits"
	"slices"

	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// The log follows the superblocks. It is a chain of frames, each padded to a
// whole number of sectors, so that writing one cannot tear the one before.
//
//	0   CRC-32C     4  of the rest of the frame, without its padding
//	4   length      4  of the records
//	8   lap         8  the superblock's
//	16  previous    8  the id of the frame before, or the lap
//	24  id          8  random
//	32  checkpoint  8  the number of the checkpoint that this frame commits, or 0
//	40  records
//
// A record holds lines of one page.
//
//	0   page   8  offset in the heap
//	8   lines  8  a bit for each line that follows
//	16  64 bytes for each line
//
// The ids keep out what an abandoned checkpoint left further on in the same lap.
const (
	SectorSize       layout.Size = 512
	FrameHeaderSize              = 40
	RecordHeaderSize             = 16
	MaxRecordSize                = RecordHeaderSize + int(layout.PageSize)
	MaxFrameSize                 = 512 << 10
)

// LogPosition is a place between two frames.
type LogPosition struct {
	Lap        uint64
	End        layout.Offset
	Previous   uint64
	Checkpoint uint64 // the last one committed before here
}

func (b *Superblock) LogBeginning() LogPosition {
	return LogPosition{Lap: b.Lap, End: LogStart, Previous: b.Lap, Checkpoint: b.Checkpoint}
}

// FinishFrame fills in the header and padding of a frame to be written at p, and moves p past it.
func (p *LogPosition) FinishFrame(frame []byte, checkpoint uint64) []byte {
	id := system.RandomID()
	little.PutUint32(frame[4:], uint32(len(frame)-FrameHeaderSize))
	little.PutUint64(frame[8:], p.Lap)
	little.PutUint64(frame[16:], p.Previous)
	little.PutUint64(frame[24:], id)
	little.PutUint64(frame[32:], checkpoint)
	little.PutUint32(frame, crc.Sum(frame[4:]))
	p.Pass(frame)
	return append(frame, layout.Zeros[:layout.RoundUp(layout.Size(len(frame)), SectorSize)-layout.Size(len(frame))]...)
}

func (p *LogPosition) Pass(frame []byte) {
	p.End = p.End.Plus(layout.RoundUp(layout.Size(len(frame)), SectorSize))
	p.Previous = little.Uint64(frame[24:])
	p.Checkpoint = max(p.Checkpoint, frameCheckpoint(frame))
}

func frameCheckpoint(frame []byte) uint64 { return little.Uint64(frame[32:]) }

// AppendRecord appends some lines of a page, whose contents are given.
func AppendRecord(frame []byte, page layout.Offset, lines uint64, contents []byte) []byte {
	frame = little.AppendUint64(little.AppendUint64(frame, uint64(page)), lines)
	for lines != 0 {
		var from, to int
		from, to, lines = layout.FirstLines(lines)
		frame = append(frame, contents[from:to]...)
	}
	return frame
}

// FillPage lengthens a small frame, to be written at p, to the end of its page if another of its size
// would cross into the next. The kernel writes whole pages, so that commit would cost two. The filling is records with no lines.
func (p *LogPosition) FillPage(frame []byte) []byte {
	size := layout.RoundUp(layout.Size(len(frame)), SectorSize)
	left := layout.Size(layout.RoundUp(p.End.Plus(size), layout.PageSize)-p.End) - size
	if size > layout.PageSize || left >= size {
		return frame
	}
	return append(frame, layout.Zeros[:left]...)
}

// Record is some lines of a page, packed.
type Record struct {
	Page   layout.Offset
	Lines  uint64
	packed []byte
}

func (r Record) ApplyTo(page []byte) {
	for lines, packed := r.Lines, r.packed; lines != 0; {
		var from, to int
		from, to, lines = layout.FirstLines(lines)
		packed = packed[copy(page[from:to], packed):]
	}
}

// EachRecord visits the records of a frame that lies at an offset of the journal.
func EachRecord(frame []byte, at layout.Offset, visit func(Record) error) error {
	for rest := frame[FrameHeaderSize:]; len(rest) != 0; {
		if len(rest) < RecordHeaderSize {
			return fault.DamagedFile(JournalName, at, "a record is cut short")
		}
		r := Record{Page: layout.Offset(little.Uint64(rest)), Lines: little.Uint64(rest[8:])}
		size := RecordHeaderSize + bits.OnesCount64(r.Lines)*int(layout.LineSize)
		if size > len(rest) || r.Page != layout.PageOf(r.Page) || layout.Size(r.Page) >= layout.MaxHeapSize {
			return fault.DamagedFile(JournalName, at, "a record is impossible")
		}
		r.packed, rest = rest[RecordHeaderSize:size], rest[size:]
		if err := visit(r); err != nil {
			return err
		}
	}
	return nil
}

// logReader reads frames through a window, as most are far smaller than a useful read.
type logReader struct {
	source io.ReaderAt
	start  layout.Offset
	window []byte
}

func (r *logReader) view(at layout.Offset, size int) ([]byte, error) {
	if at < r.start || at.Plus(layout.Size(size)) > r.start.Plus(layout.Size(len(r.window))) {
		length := max(size, 64<<10)
		r.start, r.window = at, slices.Grow(r.window[:0], length)[:length]
		if err := system.ReadPadded(r.source, at, r.window); err != nil {
			return nil, err
		}
	}
	return r.window[at-r.start:][:size], nil
}

// frame returns the whole frame of a lap that lies at an offset, or nil.
func (r *logReader) frame(at layout.Offset, lap uint64) ([]byte, error) {
	head, err := r.view(at, FrameHeaderSize)
	if err != nil || little.Uint64(head[8:]) != lap || little.Uint32(head[4:]) > MaxFrameSize {
		return nil, err
	}
	frame, err := r.view(at, FrameHeaderSize+int(little.Uint32(head[4:])))
	if err != nil || little.Uint32(frame) != crc.Sum(frame[4:]) {
		return nil, err
	}
	return frame, nil
}

// next returns the frame that follows p, or nil.
func (r *logReader) next(p LogPosition) ([]byte, error) {
	frame, err := r.frame(p.End, p.Lap)
	if frame == nil || little.Uint64(frame[16:]) != p.Previous {
		return nil, err
	}
	return frame, nil
}

// damageSearch is how far past a broken frame ScanLog looks for later checkpoints.
const damageSearch = 2 * MaxFrameSize

// ScanLog returns the position after the last commit. A log ends in a torn frame
// after a crash, but a checkpoint begins only once the one before is durable. So
// a second commit past the break proves damage, which comes with the position.
func ScanLog(source io.ReaderAt, from LogPosition) (LogPosition, error) {
	reader, committed, p := logReader{source: source}, from, from
	for {
		frame, err := reader.next(p)
		if err != nil {
			return committed, err
		}
		if frame == nil {
			break
		}
		if p.Pass(frame); frameCheckpoint(frame) != 0 {
			committed = p
		}
	}
	for at := p.End; at < p.End+damageSearch; at = at.Plus(SectorSize) {
		frame, err := reader.frame(at, p.Lap)
		if err != nil {
			return committed, err
		}
		if frame != nil && frameCheckpoint(frame) > committed.Checkpoint+1 {
			return committed, fault.DamagedFile(JournalName, p.End, "a checkpoint is unreadable, though later ones were committed")
		}
	}
	return committed, nil
}

// ReplayLog visits the frames between two positions, in order.
func ReplayLog(source io.ReaderAt, from, to LogPosition, visit func(frame []byte, at layout.Offset) error) error {
	reader := logReader{source: source}
	for p := from; p.End < to.End; {
		frame, err := reader.next(p)
		if err != nil {
			return err
		}
		if frame == nil {
			return fault.DamagedFile(JournalName, p.End, "a committed frame is unreadable")
		}
		if err := visit(frame, p.End); err != nil {
			return err
		}
		p.Pass(frame)
	}
	return nil
}

// JournalFor returns the end of a journal with room for each line of a heap once, and so for any checkpoint.
func JournalFor(backed layout.Size) layout.Offset {
	return LogStart.Plus(layout.RoundUp(backed+backed/128+layout.ChunkSize, layout.PageSize))
}
