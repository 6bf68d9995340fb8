package mapped

// This file reaches the control file by calls: before it is mapped, and to find it disk blocks.

import (
	"os"
	"sync/atomic"
	"unsafe"

	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/peers"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// Summary is what an opener needs of a control file.
type Summary struct {
	layout, epoch uint64
	Checkpoint    uint64 // the last one known to be durable
	ClockOrigin   uint64
	Opener        peers.Record
}

// Serves reports whether the file is of this release's layout, and belongs to a superblock's epoch.
func (s Summary) Serves(epoch uint64) bool { return s.layout == ControlLayout && s.epoch == epoch }

// Inheritable is Serves for an opener that is alone, and so may also take over from a killed process of format 1.
func (s Summary) Inheritable(epoch uint64) bool {
	return (s.layout == ControlLayout || s.layout == format1Layout) && s.epoch == epoch
}

const openerOffset = unsafe.Offsetof(Control{}.Opener)

func bytesOf[T any](value *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(value)), unsafe.Sizeof(*value))
}

// ReadSummary reads the first page of a control file, which may be missing.
func ReadSummary(control *system.File) (s Summary, err error) {
	var page [layout.PageSize]byte
	if err := control.Read(0, page[:]); err != nil {
		return s, err
	}
	var progress Progress
	copy(bytesOf(&s.layout), page[unsafe.Offsetof(Control{}.Layout):])
	copy(bytesOf(&s.epoch), page[unsafe.Offsetof(Control{}.Epoch):])
	copy(bytesOf(&s.ClockOrigin), page[unsafe.Offsetof(Control{}.ClockOrigin):])
	copy(bytesOf(&s.Opener), page[openerOffset:])
	copy(bytesOf(&progress), page[unsafe.Offsetof(Control{}.Progress):])
	s.Checkpoint = progress.Position().Checkpoint
	return s, nil
}

// Invalidate makes a control file serve no epoch, and says in it who holds the open lock.
func Invalidate(control *system.File) error {
	var page [layout.PageSize]byte
	self := peers.RecordOfSelf()
	copy(page[openerOffset:], bytesOf(&self))
	return control.Write(0, page[:])
}

// Clear zeroes the rest of a control file in place, since blocks given up on a full disk may not come back.
func Clear(control *system.File, heap format.Header) error {
	marks := markSpans(0, layout.RoundUp(heap.Extent, MarksUnit))
	if err := control.Truncate(wholePages(marks[3]).End()); err != nil {
		return err
	}
	at := layout.Offset(layout.PageSize)
	for _, used := range []layout.Span{
		{Start: at, Size: layout.Size(unsafe.Offsetof(Control{}.DirtyChunks)) - layout.PageSize}, marks[0], marks[1], marks[2],
		slotControls(0, layout.SlotChunks(heap.Slots)*layout.Size(layout.SlotsPerChunk)), marks[3],
	} {
		if used = wholePages(used); used.Start < at {
			used = layout.Span{Start: at, Size: layout.Size(used.End() - at)}
		}
		if at < used.Start {
			if err := control.Erase(layout.Span{Start: at, Size: layout.Size(used.Start - at)}); err != nil {
				return err
			}
		}
		if err := control.Zero(used); err != nil {
			return err
		}
		at = used.End()
	}
	return nil
}

// kernelPage is 16 or 64 KiB on some arm64 kernels.
var kernelPage = layout.Size(os.Getpagesize())

// wholePages widens a span to the kernel's pages. A write through a mapping needs
// disk blocks for all of its page, and on a full disk the lack of one is a signal.
func wholePages(span layout.Span) layout.Span {
	start := span.Start &^ layout.Offset(kernelPage-1)
	return layout.Span{Start: start, Size: layout.Size(layout.RoundUp(span.End(), kernelPage) - start)}
}

// slotControls returns the place in the control file of so many slots from first.
func slotControls(first layout.Slot, count layout.Size) layout.Span {
	const each = layout.Size(unsafe.Sizeof(SlotControl{}))
	return layout.Span{Start: layout.Offset(unsafe.Offsetof(Control{}.Slots)).Plus(layout.Size(first) * each), Size: count * each}
}

// markSpans returns the parts of the control file, in order, that track the heap
// between two multiples of MarksUnit.
func markSpans(from, to layout.Offset) [4]layout.Span {
	var spans [4]layout.Span
	first, end := layout.PageOf(layout.Offset(layout.ChunkWords(from)*8)), layout.RoundUp(layout.Offset(layout.ChunkWords(to)*8), layout.PageSize)
	for index, set := range [...]uintptr{
		unsafe.Offsetof(Control{}.DirtyChunks), unsafe.Offsetof(Control{}.TakenChunks), unsafe.Offsetof(Control{}.ImagedChunks),
	} {
		spans[index] = layout.Span{Start: layout.Offset(set) + first, Size: layout.Size(end - first)}
	}
	spans[3] = layout.Span{Start: layout.Offset(ControlSizeFor(from)), Size: ControlSizeFor(to) - ControlSizeFor(from)}
	return spans
}

// MarksToBack returns the most disk that BackMarks would take.
func (r *Region) MarksToBack(end layout.Offset) (size layout.Size) {
	if backed := layout.Offset(atomic.LoadUint64(&r.Control.MarksBacked)); backed < end {
		for _, span := range markSpans(backed, layout.RoundUp(end, MarksUnit)) {
			size += wholePages(span).Size
		}
	}
	return size
}

// BackMarks finds the disk for the marks of the heap up to end.
func (r *Region) BackMarks(control *system.File, end layout.Offset) error {
	end = layout.RoundUp(end, MarksUnit)
	for {
		backed := atomic.LoadUint64(&r.Control.MarksBacked)
		if layout.Offset(backed) >= end {
			return nil
		}
		for _, span := range markSpans(layout.Offset(backed), end) {
			if err := control.Allocate(wholePages(span)); err != nil {
				return err
			}
		}
		atomic.CompareAndSwapUint64(&r.Control.MarksBacked, backed, uint64(end))
	}
}

// SlotsControlSize is the most disk that BackSlots takes, with pages of up to 64 KiB.
const SlotsControlSize = 2 * layout.Size(layout.SlotsPerChunk) * layout.Size(unsafe.Sizeof(SlotControl{}))

// SlotsBacked reports whether NoteSlotsBacked was last called for this chunk of slots.
func (r *Region) SlotsBacked(first layout.Slot) bool {
	return atomic.LoadUint64(&r.Control.slotsBacked) == uint64(first)
}

// NoteSlotsBacked records that the chunk of slots that starts with first has its blocks in every file.
func (r *Region) NoteSlotsBacked(first layout.Slot) {
	atomic.StoreUint64(&r.Control.slotsBacked, uint64(first))
}

// BackSlots finds the disk for the SlotControls of the chunk of slots that starts with first.
func BackSlots(control *system.File, first layout.Slot) error {
	return control.Allocate(wholePages(slotControls(first, layout.Size(layout.SlotsPerChunk))))
}
