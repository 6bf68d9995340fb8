//go:build (linux || darwin) && (amd64 || arm64)

package pmem

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/mapped"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

func TestSizeCapBindsEveryProcess(t *testing.T) {
	const limit = InitialData + 2*ChunkSize
	for _, maxSize := range []Size{limit - 1, limit, limit + 1} {
		dir := storePath(t)
		must(t, open(t, dir, Options{MaxSize: maxSize}).Close(background))
		h := open(t, dir, Options{FromCheckpoint: true})
		m := takeSlot(h)
		must(t, m.Reserve(Span{Start: DataStart, Size: limit - ChunkSize}))
		wantEqual(t, "room for the last chunk", m.Reserve(Span{Start: DataStart, Size: limit}) == nil, maxSize >= limit)
		wantError(t, m.Reserve(Span{Start: DataStart, Size: limit + 1}), ErrFull)
		open(t, dir, Options{MaxSize: 2 * limit})
		must(t, m.Reserve(Span{Start: DataStart, Size: limit + 1}))
		wantError(t, m.Reserve(Span{Start: Offset(MaxHeapSize), Size: 1}), ErrFull)
	}
}

func TestFullDiskRefusesOnlyGrowth(t *testing.T) {
	h, before := watched(t, Options{})
	m := takeSlot(h)
	must(t, m.Reserve(bulk))
	*before = fullDisk(h)
	must(t, m.Reserve(bulk))
	wantError(t, m.Reserve(Span{Start: bulk.End(), Size: ChunkSize}), ErrFull)
	wantEqual(t, "backed", h.Backed(bulk.End()), false)
	for range layout.SlotsPerChunk - 1 {
		get(h.TakeNew())
	}
	_, err := h.TakeNew()
	wantError(t, err, ErrFull)
	must(t, h.Close(background))
	for _, restore := range []bool{false, true} {
		must(t, open(t, h.Dir(), Options{FromCheckpoint: restore, machine: h.store.Machine}).Close(background))
	}
}

func TestFailedCreationLeavesNoFiles(t *testing.T) {
	dir, options := storePath(t), Options{Create: true}
	options.machine.Disk = func(call system.Call) error {
		if call.Kind == system.Allocate && call.File.Name == format.ImageName {
			return syscall.ENOSPC
		}
		return call.Perform()
	}
	_, err := Open(background, dir, options)
	wantError(t, err, ErrFull)
	wantEqual(t, "the directory", fingerprint(t, dir), "")
}

func TestEverySlotIsCheckpointed(t *testing.T) {
	h := open(t, storePath(t), Options{})
	for slot := range uint64(MaxSlots) {
		get(h.TakeNew()).SetOwn(PageFields-1, slot+1)
	}
	_, err := h.TakeNew()
	wantError(t, err, ErrLimit)
	must(t, h.Sync(background))
	h = restored(t, h)
	for slot := range Slot(MaxSlots) {
		wantEqual(t, "the word", h.Load(slot.At(PageFields-1)), uint64(slot)+1)
	}
}

func TestPunchGivesTheDiskBack(t *testing.T) {
	h := open(t, filepath.Join(t.TempDir(), "store"), Options{})
	usage := func() Size {
		stats := h.Stats()
		return stats.HeapDisk + stats.ImageDisk + stats.JournalDisk
	}
	m, empty, span := takeSlot(h), usage(), Span{Start: layout.InitialExtent, Size: 70 * ChunkSize}
	for salt := range uint64(2) {
		must(t, m.Reserve(span))
		if grown := usage() - empty; grown < 2*span.Size {
			t.Fatalf("reserving %d bytes took %d", span.Size, grown)
		}
		fillChunks(m, span, ChunkSize, salt)
		must(t, h.Sync(background))
		must(t, auditChunks(h, span, ChunkSize, salt))
		for range 2 {
			must(t, m.Punch(background, []Span{{Start: DataStart, Size: InitialData + span.Size}}))
		}
		if usage() > empty+ChunkSize || h.Backed(span.Start) || !h.Backed(DataStart) {
			t.Fatalf("%d bytes are in use, against %d when empty", usage(), empty)
		}
	}
}

func TestRestoreZeroesWhatNoCheckpointHad(t *testing.T) {
	h, before := watched(t, Options{})
	m := takeSlot(h)
	must(t, m.Reserve(Span{Start: bulk.End(), Size: ChunkSize}))
	must(t, h.Sync(background))
	must(t, m.Reserve(bulk))
	fillChunks(m, bulk, bulkStride, 1)
	m.Store(DataStart, 1)
	*before = func(call system.Call) error {
		if call.File.Name == format.JournalName {
			return syscall.EIO
		}
		return nil
	}
	wantError(t, h.Sync(background), syscall.EIO)
	for range 2 {
		h = restored(t, h)
		must(t, takeSlot(h).Reserve(bulk))
		wantEqual(t, "the words", h.Load(bulk.Start)|h.Load(DataStart), 0)
		must(t, h.Sync(background))
	}
}

func TestTruncatedHeapIsDamageNotASignal(t *testing.T) {
	if system.MostMapped != MaxHeapSize {
		t.Skip("qemu-user reports a bus error without its address")
	}
	h := open(t, storePath(t), Options{})
	takeSlot(h).Store(DataStart, 1)
	must(t, os.Truncate(filepath.Join(h.Dir(), format.HeapName), int64(DataStart)))
	wantError(t, h.Sync(background), ErrCorrupt)
	wantError(t, h.Close(background), ErrCorrupt)
}

// Neither a checkpoint nor a copy may pass off the mapped part for the whole.
func TestHeapThatOutgrowsOneMapping(t *testing.T) {
	h := open(t, storePath(t), Options{})
	cramped, m := open(t, h.Dir(), Options{}), takeSlot(h)
	cramped.region.Size = Size(layout.InitialExtent)
	far := Span{Start: 4 * Offset(mapped.MarksUnit), Size: ChunkSize}
	must(t, m.Reserve(far))
	for salt := range uint64(2) { // the second time, nothing that it can see is dirty
		fillChunks(m, far, PageSize, salt)
		wantError(t, cramped.Sync(background), ErrLimit)
		_, err := cramped.Cut(background)
		wantError(t, err, ErrLimit)
		must(t, h.Sync(background))
	}
	crash(cramped)
	must(t, auditChunks(restored(t, h), far, PageSize, 1))
}

// The allocator never clears a new segment's table. Here a checkpoint has written
// past the last one's extent, straight to the image, and then failed to commit.
func TestChunksPastARestoredExtentReadAsZeros(t *testing.T) {
	for seed := range uint64(4) {
		dir := storePath(t)
		disk, boot := newSimulatedDisk(dir, rand.New(rand.NewPCG(seed, 0))), uint64(0)
		works := func(system.Call) error { return nil }
		start := func() *Heap {
			boot++
			options := afterBoot(boot)
			disk.before, options.machine.Disk = works, disk.perform
			return open(t, dir, options)
		}
		h := start()
		m := takeSlot(h)
		must(t, m.Reserve(bulk))
		fillChunks(m, bulk, bulkStride, 1)
		disk.before = func(call system.Call) error {
			if call.File.Name == format.JournalName {
				return syscall.EIO
			}
			return nil
		}
		wantError(t, h.Sync(background), syscall.EIO)
		if disk.file(format.ImageName).durable.pages[bulk.Start] == nil {
			t.Fatal("nothing went straight to the image")
		}
		for range 2 { // the second restore reads the chunks from the image
			crash(h)
			disk.reboot()
			h = start()
			must(t, takeSlot(h).Reserve(bulk))
			for c := layout.ChunkOf(bulk.Start); c < layout.ChunkOf(bulk.End()); c++ {
				wantEqual(t, "zeros", layout.IsZero(h.region.Bytes(c.Span())), true)
			}
			must(t, h.Sync(background))
		}
	}
}
