//go:build (linux || darwin) && (amd64 || arm64)

package pmem

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/nvstore/nvstore/pmem/internal/cut"
	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// wide is larger than the journal of a store opened with smallBound.
var (
	wide       = Span{Start: layout.InitialExtent, Size: 12 * ChunkSize}
	smallBound = Options{leastBound: 4 * ChunkSize}
)

const smallJournal = Size(format.LogStart) + 5*ChunkSize

// outgrown returns a store whose next checkpoint is larger than its journal.
func outgrown(t *testing.T, options Options) (*Heap, *Memory, *func(system.Call) error) {
	h, before := watched(t, options)
	m := takeSlot(h)
	must(t, m.Reserve(wide))
	fillChunks(m, wide, PageSize, 1)
	must(t, h.Sync(background))
	fillChunks(m, wide, LineSize, 2)
	return h, m, before
}

func wantSmallJournal(t *testing.T, dir string) {
	t.Helper()
	wantEqual(t, "the journal's length", Size(get(os.Stat(filepath.Join(dir, format.JournalName))).Size()), smallJournal)
}

func TestJournalGrowsForALargeCheckpointAndShrinksAgain(t *testing.T) {
	for name, then := range map[string]func(*testing.T, *Heap, *Memory) error{
		"close": func(_ *testing.T, h *Heap, _ *Memory) error { return h.Close(background) },
		"punch": func(_ *testing.T, _ *Heap, m *Memory) error {
			spare := Span{Start: wide.End(), Size: ChunkSize}
			return errors.Join(m.Reserve(spare), m.Punch(background, []Span{spare}))
		},
		"a slow lap": func(_ *testing.T, h *Heap, m *Memory) error {
			h.region.Control.LapBegan = 0
			m.Store(DataStart, 1)
			return h.Sync(background)
		},
		"rest": func(t *testing.T, h *Heap, _ *Memory) error {
			h.region.Control.Progress.CutAt = 0
			options := smallBound
			options.CheckpointInterval = time.Millisecond
			other := open(t, h.Dir(), options)
			for start := time.Now(); other.store.Journal.Length() > smallJournal && time.Since(start) < 10*time.Second; {
				time.Sleep(time.Millisecond)
			}
			return nil
		},
		"a restore": func(t *testing.T, h *Heap, _ *Memory) error {
			crash(h)
			options := smallBound
			options.FromCheckpoint = true
			crash(open(t, h.Dir(), options))
			return nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			h, m, _ := outgrown(t, smallBound)
			wantSmallJournal(t, h.Dir())
			reader := open(t, h.Dir(), smallBound)
			get(reader.store.Image.TryLock(system.Shared)) // puts the fold off
			must(t, h.Sync(background))
			crash(reader)
			wantEqual(t, "a longer journal", h.store.Journal.Length() > wide.Size, true)
			must(t, then(t, h, m))
			wantSmallJournal(t, h.Dir())
			must(t, auditChunks(keep(t, get(OpenPrivate(background, h.Dir(), SourceCheckpoint)), nil), wide, LineSize, 2))
		})
	}
}

func TestCheckpointThatLacksRoomLosesNothing(t *testing.T) {
	for name, wayOut := range map[string]func(*Heap, *func(system.Call) error) error{
		"disk is freed": func(h *Heap, before *func(system.Call) error) error {
			*before = nil
			return h.Sync(background)
		},
		"the last close": func(h *Heap, _ *func(system.Call) error) error { return h.Close(background) },
		"a kill and then a close": func(h *Heap, _ *func(system.Call) error) error {
			crash(h)
			options := smallBound
			options.machine = h.store.Machine
			return open(t, h.Dir(), options).Close(background)
		},
	} {
		t.Run(name, func(t *testing.T) {
			h, _, before := outgrown(t, smallBound)
			full, written := fullDisk(h), 0
			*before = func(call system.Call) error {
				written += len(call.Data)
				return full(call)
			}
			wantError(t, h.Sync(background), ErrFull)
			written = 0
			wantError(t, h.Sync(background), ErrFull)
			wantEqual(t, "the bytes written in vain", written, 0)
			options := smallBound
			options.machine = h.store.Machine
			wantError(t, open(t, h.Dir(), options).Close(background), ErrFull)
			must(t, auditChunks(keep(t, get(OpenPrivate(background, h.Dir(), SourceCheckpoint)), nil), wide, PageSize, 1))

			must(t, wayOut(h, before))
			must(t, auditChunks(restored(t, h), wide, LineSize, 2))
		})
	}
}

// Another program takes every block that is freed, or else only the heap's blocks can be had.
func TestPunchMakesRoomForItsCheckpoint(t *testing.T) {
	for kept, stolen := range map[Size]bool{3 * ChunkSize: true, 7 * ChunkSize: false} {
		h, m, before := outgrown(t, smallBound)
		if *before = fullDisk(h); !stolen {
			*before = lendingDisk(h.store.Journal.Length())
		}
		wantError(t, h.Sync(background), ErrFull)
		must(t, m.Punch(background, []Span{{Start: wide.Start.Plus(kept), Size: wide.Size - kept}}))
		wantSmallJournal(t, h.Dir())
		must(t, auditChunks(restored(t, h), Span{Start: wide.Start, Size: kept}, LineSize, 2))
	}
}

func TestLoanThatIsLostIsNotRepeated(t *testing.T) {
	h, m, before := outgrown(t, smallBound)
	full, punched := fullDisk(h), 0
	*before = func(call system.Call) error {
		if call.Kind == system.Punch {
			punched++
		}
		return full(call)
	}
	for _, chunk := range []Size{10, 11} {
		wantError(t, m.Punch(background, []Span{{Start: wide.Start.Plus(chunk * ChunkSize), Size: ChunkSize}}), ErrFull)
	}
	wantEqual(t, "the holes punched", punched, 1)
	*before = nil
}

// A sparse copy has left holes in the image, and the disk has no blocks for them.
func TestImageWithHolesIsNotOverwritten(t *testing.T) {
	h, _, before := outgrown(t, smallBound)
	hole, full, options := Span{Start: DataStart, Size: 8 * ChunkSize}, fullDisk(h), smallBound
	options.machine = h.store.Machine
	must(t, h.store.Image.Punch(hole))
	crash(h)
	must(t, os.Remove(filepath.Join(h.Dir(), format.ControlName)))
	*before = func(call system.Call) error {
		switch {
		case call.File.Name == format.ControlName:
			return nil
		case call.File.Name == format.ImageName && call.Kind == system.Write && call.Span.Start == hole.Start:
			return syscall.ENOSPC
		}
		return full(call)
	}
	h = open(t, h.Dir(), options)
	fillChunks(takeSlot(h), wide, LineSize, 3)
	wantError(t, h.Close(background), ErrFull)
	h = open(t, h.Dir(), options)
	must(t, auditChunks(h, wide, LineSize, 3))
	*before = nil
}

func TestLostMarksNeedNoLongJournal(t *testing.T) {
	h, m, before := outgrown(t, smallBound)
	must(t, h.Sync(background))
	fresh := Span{Start: wide.End(), Size: ChunkSize}
	must(t, m.Reserve(fresh))
	fillChunks(m, fresh, PageSize, 3)
	fillChunks(m, wide, ChunkSize/2, 3)
	crash(h)
	must(t, os.Remove(filepath.Join(h.Dir(), format.ControlName)))
	options := smallBound
	options.machine = h.store.Machine
	h = open(t, h.Dir(), options)
	*before = fullDisk(h)
	must(t, h.Sync(background))
	h = restored(t, h)
	must(t, errors.Join(auditChunks(h, fresh, PageSize, 3), auditChunks(h, wide, ChunkSize/2, 3)))
}

// The first pass logs one new chunk. Meanwhile it changes, and enough others are filled for the next pass to bypass the log.
func TestChunkThatACutHasLoggedStaysInTheLog(t *testing.T) {
	h, before := watched(t, Options{})
	m, first := takeSlot(h), Span{Start: wide.Start, Size: ChunkSize}
	must(t, m.Reserve(wide))
	fillChunks(m, Span{Start: DataStart, Size: ChunkSize * 3 / 2}, LineSize, 1) // the frame fills up inside the first chunk
	fillChunks(m, first, LineSize, 1)
	var image []system.CallKind
	changed := false
	*before = func(call system.Call) error {
		if call.File.Name == format.ImageName {
			image = append(image, call.Kind)
		} else if !changed {
			changed = true
			fillChunks(m, wide, LineSize, 2)
			m.Store(RootsStart, 1)
		}
		return nil
	}
	must(t, h.Sync(background))
	wantEqual(t, "the image was written and then synced", len(image) > 1 && image[len(image)-1] == system.Sync, true)
	must(t, auditChunks(restored(t, h), wide, LineSize, 2))
}

func TestChunksBackedDuringACommitBypassTheNextLog(t *testing.T) {
	h, before := watched(t, Options{})
	m, later := takeSlot(h), Span{Start: bulk.End(), Size: bulk.Size}
	must(t, m.Reserve(bulk))
	fillChunks(m, bulk, LineSize, 1)
	*before = func(call system.Call) error {
		if call.Kind == system.Sync && !h.Backed(later.Start) {
			must(t, m.Reserve(later))
			fillChunks(m, later, LineSize, 1)
		}
		return nil
	}
	must(t, errors.Join(h.Sync(background), h.Sync(background)))
	wantEqual(t, "a short log", Size(h.region.Control.Progress.Position().End) < ChunkSize, true)
	must(t, auditChunks(restored(t, h), later, LineSize, 1))
}

func TestBacklogKeepsWhatACheckpointLacks(t *testing.T) {
	h, before := watched(t, Options{})
	m, backlog := takeSlot(h), &h.region.Control.Backlog
	must(t, m.Reserve(wide))
	fillChunks(m, wide, LineSize, 1)
	late := uint64(0)
	*before = func(call system.Call) error {
		if early := *backlog; call.Kind == system.Sync && late == 0 {
			fillChunks(m, wide, LineSize, 2)
			late = *backlog - early
		}
		return nil
	}
	must(t, h.Sync(background))
	wantEqual(t, "that every line was counted", late >= uint64(wide.Size), true)
	wantEqual(t, "the backlog", *backlog, late)
}

func TestDeletionIsSeenOnceSettled(t *testing.T) {
	t.Parallel()
	h := open(t, storePath(t), Options{})
	for _, settled := system.LastChange(h.store.Directory); !settled; _, settled = system.LastChange(h.store.Directory) {
		time.Sleep(10 * time.Millisecond)
	}
	must(t, errors.Join(h.Present(), h.Present(), os.Remove(filepath.Join(h.Dir(), format.ImageName))))
	wantError(t, h.Present(), ErrNoStore)
	crash(h)
}

// holdSink writes during each of its first passes, and notes the holds that the gate asks for.
type holdSink struct {
	m      *Memory
	passes int
	holds  []uint64
}

func (*holdSink) Pause(bool) error { return nil }

func (s *holdSink) CopyLines(page Offset, _ uint64, _ []byte) error {
	if page == 0 && s.passes < 60 {
		s.passes++
		s.m.Add(DataStart, 1)
		s.holds = append(s.holds, s.m.shared.Gate%256)
	}
	return nil
}

func TestGateHoldsBrieflyUntilThatFails(t *testing.T) {
	h := open(t, storePath(t), Options{})
	sink, cutter := &holdSink{m: takeSlot(h)}, cut.Cutter{Region: h.region, Guard: h.guard}
	cutter.Begin(sink)
	must(t, cutter.Run(background, true))
	wantEqual(t, "the holds in milliseconds", fmt.Sprint(slices.Compact(sink.holds)), "[2 4 8 16 32 50]")
}

// fillToTheCap reserves chunks until the store refuses.
func fillToTheCap(t *testing.T, m *Memory) (all Span) {
	for all.Start = layout.InitialExtent; ; all.Size += ChunkSize {
		if err := m.Reserve(Span{Start: all.End(), Size: ChunkSize}); err != nil {
			wantError(t, err, ErrFull)
			return all
		}
	}
}

func filesDisk(h *Heap) Size {
	stats := h.Stats()
	return stats.HeapDisk + stats.ImageDisk + stats.JournalDisk + stats.ControlDisk
}

func TestWritersKeepCheckpointsWithinAFullStore(t *testing.T) {
	t.Parallel()
	h := open(t, storePath(t), Options{MaxDisk: 48 << 20, CheckpointInterval: time.Hour, leastBound: 12 << 20})
	m := takeSlot(h)
	all := fillToTheCap(t, m)
	m.Store(DataStart, 1)
	must(t, h.Sync(background))
	wantEqual(t, "more than the journal holds", all.Size > h.store.Journal.Length()+h.store.Room(), true)
	wantError(t, m.Reserve(all), ErrFull) // as one value, it could not be paced
	fillChunks(m, all, LineSize, 1)
	must(t, h.Sync(background))
	must(t, auditChunks(restored(t, h), all, LineSize, 1))
}

// A process stalls before each call of its growth, and then dies or goes on. Meanwhile a rival takes all that is left.
func TestRivalsKeepToTheDiskCap(t *testing.T) {
	const limit = 32 << 20
	far := Span{Start: 100 << 20, Size: FolioSize}
	for stop, reached := 1, true; reached; stop++ {
		for _, dies := range []bool{false, true} {
			h, before := watched(t, Options{MaxDisk: limit, leastBound: ChunkSize})
			rival, calls := open(t, h.Dir(), smallBound), 0
			m, other := takeSlot(h), get(rival.TakeNew())
			*before = func(system.Call) error {
				if calls++; calls == stop {
					if fillToTheCap(t, other); dies {
						panic(killed{})
					}
				}
				return nil
			}
			func() {
				defer surviveKill()
				if err := m.Reserve(far); err != nil {
					wantError(t, err, ErrFull)
				}
			}()
			reached = calls >= stop
			crash(h)
			fillToTheCap(t, other)
			if used := filesDisk(rival) + rival.Stats().MaxMeta; used > limit || used < limit-FolioSize-ChunkSize*2 {
				t.Fatalf("stopped at call %d: %d bytes are used, under a cap of %d", stop, used, limit)
			}
			crash(rival)
		}
	}
}

func TestJournalKeepsToTheDiskCap(t *testing.T) {
	options := smallBound
	options.MaxDisk = 17 << 20
	h, _, _ := outgrown(t, options)
	wantError(t, h.Sync(background), ErrFull)
	options.MaxDisk *= 2
	must(t, open(t, h.Dir(), options).Sync(background))
}

func TestDiskCapIsStoredAndChanged(t *testing.T) {
	dir := storePath(t)
	_, err := Open(background, dir, Options{Create: true, MaxDisk: 16<<20 - 1})
	wantError(t, err, ErrSmallCap)
	must(t, open(t, dir, Options{MaxDisk: 16 << 20}).Close(background))
	h := open(t, dir, Options{FromCheckpoint: true})
	m := takeSlot(h)
	small := fillToTheCap(t, m)
	open(t, dir, Options{MaxDisk: 24 << 20})
	wantEqual(t, "more room", fillToTheCap(t, m).Size > small.Size && small.Size > 0, true)
	_, err = Open(background, dir, Options{MaxDisk: 20 << 20})
	wantError(t, err, ErrSmallCap)
	wantEqual(t, "the cap", h.Stats().MaxDisk, 24<<20)
	open(t, dir, Options{MaxDisk: 1<<63 - 1})
	must(t, m.Reserve(Span{Start: DataStart, Size: 24 << 20}))
}
