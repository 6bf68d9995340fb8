// Package mapped is the memory that a store's processes share: the heap and the control file.
//
// A Region, in this file, is one process's mappings of both, and says which parts may be read.
// Control lays out the control file, which matters only until the next reboot: each slot's holder
// and hazard pointers, the locks, the checkpointers' Progress, and the marks that say which lines
// are not durable yet. Writers set marks in package pmem, and package cut takes them.
package mapped

import (
	"errors"
	"iter"
	"math/bits"
	"sync/atomic"
	"unsafe"

	"github.com/edsrzf/mmap-go"

	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/peers"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// Region is a heap and its control file, as one process has mapped them.
type Region struct {
	Base    unsafe.Pointer
	Size    layout.Size // of the heap's mapping
	Control *Control
	Lines   unsafe.Pointer // the PageMarks of each page
	OnDisk  bool           // the heap is a store's own

	heap, control mmap.MMap
}

// Map makes a region of needed bytes, and of up to most. The two functions map its files at a given size.
func Map(needed, most layout.Size, onDisk bool, mapHeap, mapControl func(layout.Size) (mmap.MMap, error)) (*Region, error) {
	unit := MarksUnit
	if needed == most {
		unit = 1
	}
	heap, err := system.MapGrowable(needed, most, unit, mapHeap)
	if err != nil {
		return nil, err
	}
	control, err := mapControl(ControlSizeFor(layout.RoundUp(layout.Offset(len(heap)), MarksUnit)))
	if err != nil {
		return nil, errors.Join(err, system.UnmapGrowable(&heap))
	}
	return &Region{
		Base: unsafe.Pointer(&heap[0]), Size: layout.Size(len(heap)), OnDisk: onDisk, heap: heap, control: control,
		Control: (*Control)(unsafe.Pointer(&control[0])), Lines: unsafe.Pointer(&control[controlSize]),
	}, nil
}

// Unmap ends the region.
func (r *Region) Unmap() error { return errors.Join(system.UnmapGrowable(&r.heap), r.control.Unmap()) }

// Word returns the address of a word. No checkpoint sees a write to it without MarkLines.
func (r *Region) Word(at layout.Offset) *uint64 { return (*uint64)(unsafe.Add(r.Base, at)) }

// Bytes is Word for a span.
func (r *Region) Bytes(span layout.Span) []byte {
	return unsafe.Slice((*byte)(unsafe.Add(r.Base, span.Start)), span.Size)
}

// Load reads a word.
func (r *Region) Load(at layout.Offset) uint64 { return atomic.LoadUint64(r.Word(at)) }

// Extent returns the end of the highest chunk that was ever backed.
func (r *Region) Extent() layout.Offset {
	return min(layout.Offset(r.Load(layout.ExtentWord)), layout.Offset(r.Size))
}

// Outgrown returns an error if others have grown the heap past this process's
// mapping. It then sees only a part, which no cut may pass off as the whole.
func (r *Region) Outgrown() error {
	switch extent := layout.Size(r.Load(layout.ExtentWord)); {
	case !r.OnDisk || extent <= r.Size:
		return nil
	case extent > layout.MaxHeapSize:
		return &fault.Damage{At: layout.ExtentWord, What: "the extent is impossible"}
	default:
		return system.PastMapping(r.Size, fault.ErrLimit)
	}
}

// Slots returns how many slots have ever been used. They are numbered from 0.
func (r *Region) Slots() layout.Slot {
	return layout.Slot(min(atomic.LoadUint64(r.Word(layout.SlotCountWord)), layout.MaxSlots))
}

// Holder returns the process that holds a slot, or 0. It may be dead.
func (r *Region) Holder(slot layout.Slot) peers.Process {
	return peers.Process(atomic.LoadUint64(&r.Control.Slots[slot].Holder))
}

// Holders returns the Holder of each slot.
func (r *Region) Holders() []peers.Process {
	holders := make([]peers.Process, r.Slots())
	for slot := range holders {
		holders[slot] = r.Holder(layout.Slot(slot))
	}
	return holders
}

// OrphanSlots hands every slot to a process that is never alive.
func (r *Region) OrphanSlots() {
	for slot := range r.Slots() {
		atomic.StoreUint64(&r.Control.Slots[slot].Holder, uint64(peers.Former))
	}
}

// Backed reports whether the chunk that holds an offset has disk blocks.
func (r *Region) Backed(at layout.Offset) bool {
	switch {
	case at >= r.Extent():
		return false
	case at < layout.DataStart:
		return at < layout.SlotsStart.Plus(layout.SlotChunks(r.Slots())*layout.ChunkSize)
	default:
		return at < layout.InitialExtent || r.Load(layout.BackedWord(layout.ChunkOf(at)))>>(layout.ChunkOf(at)%64)&1 != 0
	}
}

// Readable reports whether a cut may read an offset. Reading a hole takes a page on some filesystems.
func (r *Region) Readable(at layout.Offset) bool { return r.Backed(at) || !r.OnDisk && at < r.Extent() }

// BackedSize returns the bytes of the heap that have disk blocks.
func (r *Region) BackedSize() layout.Size {
	chunks := layout.SlotChunks(r.Slots())
	for index := range layout.ChunkWords(r.Extent()) {
		chunks += layout.Size(bits.OnesCount64(r.Load(layout.BackedWord(layout.Chunk(index * 64)))))
	}
	return layout.Size(layout.SlotsStart) + layout.InitialData + chunks*layout.ChunkSize
}

// Runs splits a span of whole chunks wherever Backed changes, and yields its answer for each part.
func (r *Region) Runs(span layout.Span) iter.Seq2[layout.Span, bool] {
	return func(yield func(layout.Span, bool) bool) {
		for start := span.Start; start < span.End(); {
			backed, end := r.Backed(start), start.Plus(layout.ChunkSize)
			for end < span.End() && r.Backed(end) == backed {
				end = end.Plus(layout.ChunkSize)
			}
			if !yield(layout.Span{Start: start, Size: layout.Size(end - start)}, backed) {
				return
			}
			start = end
		}
	}
}

// ReadAhead starts to read the chunks that a span touches from the disk, unless they are in memory.
func (r *Region) ReadAhead(span layout.Span) {
	// The kernel cuts a longer request short.
	for c := layout.ChunkOf(span.Start); r.OnDisk && c.Start() < span.End(); c++ {
		if r.Backed(c.Start()) {
			system.ReadAhead(r.Bytes(c.Span()))
		}
	}
}

// ChunkBytes returns a backed chunk, for a caller that reads one after another.
func (r *Region) ChunkBytes(c layout.Chunk) []byte {
	r.ReadAhead(layout.Span{Start: c.Start(), Size: 2 * layout.ChunkSize})
	return r.Bytes(c.Span())
}
