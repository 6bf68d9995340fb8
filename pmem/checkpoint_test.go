//go:build (linux || darwin) && (amd64 || arm64)

package pmem

import (
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// watched opens a store whose I/O first goes through a function that may fail it.
func watched(t *testing.T, options Options) (h *Heap, before *func(system.Call) error) {
	before = new(func(system.Call) error)
	options.machine.Disk = func(call system.Call) error {
		if *before != nil {
			if err := (*before)(call); err != nil {
				return err
			}
		}
		return call.Perform()
	}
	h = open(t, storePath(t), options)
	t.Cleanup(func() { *before = nil })
	return h, before
}

// restored returns what a power cut would leave if all that was written had been synced.
func restored(t *testing.T, h *Heap) *Heap {
	t.Helper()
	crash(h)
	return open(t, h.Dir(), Options{FromCheckpoint: true})
}

func TestCommitIsOneWriteAndOneSync(t *testing.T) {
	h, before := watched(t, Options{})
	var ledgers []*ledger
	for range 64 {
		ledgers = append(ledgers, &ledger{m: takeSlot(h)})
	}
	var calls []system.CallKind
	var written Size
	for round := range uint64(2) {
		for _, l := range ledgers {
			l.m.SetOwn(1, round+1)
		}
		calls, written = nil, 0
		*before = func(call system.Call) error {
			calls, written = append(calls, call.Kind), written+Size(len(call.Data))
			return nil
		}
		h.region.Control.Progress.Written = uint64(MaxHeapSize)
		must(t, h.Sync(background))
		must(t, h.Sync(background))
	}
	wantEqual(t, "the calls", [2]system.CallKind(calls), [2]system.CallKind{system.Write, system.Sync})
	wantEqual(t, "the number of calls", len(calls), 2)
	wantEqual(t, "the bytes for one line of 64 slots", written, layout.RoundUp(format.FrameHeaderSize+65*(format.RecordHeaderSize+LineSize), format.SectorSize))
}

func TestWaitersShareACommit(t *testing.T) {
	h, before := watched(t, Options{})
	other := open(t, h.Dir(), Options{})
	inSync, proceed := make(chan struct{}), make(chan struct{})
	var once sync.Once
	*before = func(call system.Call) error {
		if call.Kind == system.Sync {
			once.Do(func() { close(inSync); <-proceed })
		}
		return nil
	}
	var group sync.WaitGroup
	syncOne := func(h *Heap) {
		get(h.TakeNew()).SetOwn(0, 1)
		group.Go(func() { get(0, h.Sync(background)) })
	}
	syncOne(h)
	<-inSync
	for range 20 {
		syncOne(h)
		syncOne(other)
	}
	for h.checkpointer.Syncing()+other.checkpointer.Syncing() < 41 {
		time.Sleep(time.Millisecond)
	}

	wantHolderNamed(t, other.Sync(briefly(t)))
	wantHolderNamed(t, open(t, h.Dir(), Options{}).Close(briefly(t)))
	if stats := other.Stats(); stats.Lag == 0 || stats.Checkpointer != h.Process() {
		t.Fatalf("a stalled checkpoint does not show in %+v", stats)
	}
	close(proceed)
	group.Wait()
	wantEqual(t, "the checkpoints", h.Stats().Checkpoint, 2)
	wantEqual(t, "the lag", h.Stats().Lag, 0)
}

func TestBackgroundCheckpointsThenRests(t *testing.T) {
	var calls atomic.Int64
	options := Options{CheckpointInterval: time.Millisecond}
	options.machine.Disk = func(call system.Call) error {
		calls.Add(1)
		return call.Perform()
	}
	h := open(t, storePath(t), options)
	other := open(t, h.Dir(), options)
	resumeLedger(takeSlot(h)).write(40)
	// Once each has found nothing to do, neither has a commit still to run.
	written := time.Now().UnixNano()
	for h.checkpointer.IdleAt() <= written || other.checkpointer.IdleAt() <= written {
		time.Sleep(time.Millisecond)
	}
	wantEqual(t, "the lag", h.Stats().Lag, 0)
	before, files := calls.Load(), fingerprint(t, h.Dir())
	time.Sleep(30 * time.Millisecond)
	wantEqual(t, "the calls", calls.Load(), before)
	wantEqual(t, "the files", fingerprint(t, h.Dir()), files)
	must(t, auditCopy(ledgerState{40})(OpenPrivate(background, h.Dir(), SourceCheckpoint)))
}

func TestFailedSyncIsWrittenAgain(t *testing.T) {
	for seed := range uint64(8) {
		l := quietLife(t, seed)
		l.ledger.write(ledgerPlaces)
		l.faultAt, l.fault = l.calls+2, syscall.EIO
		wantError(t, l.heap.Sync(background), syscall.EIO)
		wantError(t, l.heap.Stats().LastError, syscall.EIO)
		if seed%2 == 0 {
			l.kill()
			must(t, l.open(false))
		}
		must(t, l.sync(nil))
		must(t, l.heap.Stats().LastError)
		l.openImages(2)
	}
}

func quietLife(t *testing.T, seed uint64) *life {
	l := newLife(t, storePath(t), seed, false)
	l.images = func(int) int { return 0 }
	t.Cleanup(l.kill)
	l.attached(l.sync)
	return l
}

func TestNoCommitToTheOldLapAfterAFoldInDoubt(t *testing.T) {
	l := quietLife(t, 0)
	superblocks := 0
	l.disk.before = func(call system.Call) error {
		if call.Kind == system.Write && call.File.Name == format.JournalName && call.Span.Start < format.LogStart {
			if superblocks++; superblocks == 2 {
				return syscall.EIO // the other superblock already has the new lap
			}
		}
		return nil
	}
	must(t, l.fold(nil))
	l.disk.before = l.before
	l.attached(l.sync)
	l.openImages(4)
}

func TestRestoreMakesACommitInDoubtDurableFirst(t *testing.T) {
	for seed := range uint64(3) {
		l := quietLife(t, seed)
		l.ledger.write(ledgerPlaces)
		l.faultAt, l.fault = l.calls+2, syscall.EIO
		wantError(t, l.heap.Sync(background), syscall.EIO)
		l.kill()
		l.images = func(int) int { return 1 }
		must(t, l.open(true))
	}
}

// fullDisk refuses every block that a store does not have yet.
func fullDisk(h *Heap) func(system.Call) error {
	limit := Offset(h.store.Journal.Length())
	return func(call system.Call) error {
		if call.Kind == system.Allocate || call.Kind == system.Write && call.File.Name == format.JournalName && call.Span.End() > limit {
			return syscall.ENOSPC
		}
		return nil
	}
}

// lendingDisk lets a journal of some length grow only by what is punched out of the heap.
func lendingDisk(limit Size) func(system.Call) error {
	return func(call system.Call) error {
		switch {
		case call.Kind == system.Punch && call.File.Name == format.HeapName:
			limit += call.Span.Size
		case call.File.Name == format.JournalName && Size(call.Span.End()) > limit:
			return syscall.ENOSPC
		}
		return nil
	}
}

func TestWholeDirtyHeapCommitsOnAFullDisk(t *testing.T) {
	h, before := watched(t, Options{})
	m, all := takeSlot(h), Span{Start: DataStart, Size: 24 * ChunkSize}
	must(t, m.Reserve(all))
	fillChunks(m, all, LineSize, 1)
	must(t, h.Sync(background))

	// The checkpointer stalls at some of its writes while every line changes again.
	full, salt, writes := fullDisk(h), uint64(2), 0
	*before = func(call system.Call) error {
		if writes++; call.File.Name == format.JournalName && writes%5 == 0 && salt < 9 && len(call.Data) > format.MaxFrameSize/2 {
			salt++
			fillChunks(m, all, LineSize, salt)
			m.Store(RootsStart, salt)
		}
		return full(call)
	}
	wantError(t, m.Reserve(Span{Start: all.End(), Size: ChunkSize}), ErrFull)
	fillChunks(m, all, LineSize, salt)
	must(t, h.Sync(background))
	wantEqual(t, "the stalls", salt, 9)
	must(t, m.Punch(background, []Span{{Start: all.End() - Offset(ChunkSize), Size: ChunkSize}}))
	all.Size -= ChunkSize
	must(t, auditChunks(restored(t, h), all, LineSize, salt))
}

func TestOnlyNewChunksBypassTheLog(t *testing.T) {
	h, before := watched(t, Options{})
	m, written := takeSlot(h), map[string]int{}
	must(t, m.Reserve(bulk))
	*before = func(call system.Call) error {
		if call.Span.Size > LineSize { // and so no bookend
			written[call.File.Name] += len(call.Data)
		}
		return nil
	}
	for salt := range uint64(2) {
		fillChunks(m, bulk, LineSize, salt)
		must(t, h.Sync(background))
		wantEqual(t, "the bytes written to the image", written[format.ImageName], int(bulk.Size))
		wantEqual(t, "the whole fillings in the log", written[format.JournalName]/int(bulk.Size), int(salt))
	}
	must(t, auditChunks(restored(t, h), bulk, LineSize, 1))
}

func TestLongLogIsFolded(t *testing.T) {
	h := open(t, storePath(t), Options{})
	l, length := resumeLedger(takeSlot(h)), h.store.Journal.Length()
	for range 4000 {
		l.write(9)
		must(t, h.Sync(background))
	}
	wantEqual(t, "the journal's length", h.store.Journal.Length(), length)
	if get2(format.ReadSuperblock(h.store.Journal)).Checkpoint == 0 {
		t.Fatal("nothing was folded")
	}
	must(t, auditLedger(restored(t, h), ledgerState{l.done}))
}

func TestPreviousLapDoesNotCount(t *testing.T) {
	h := open(t, storePath(t), Options{})
	l := resumeLedger(takeSlot(h))
	var second Offset
	for range 2 {
		second = h.region.Control.Progress.Position().End
		l.write(ledgerPlaces)
		must(t, h.Sync(background))
	}
	must(t, h.checkpointLock.While(background, func() error { return h.checkpointer.Fold(nil) }))
	// Of the new lap's first frame, only a later sector reached the disk.
	overwrite(t, h.Dir(), format.JournalName, second, layout.Zeros[:format.SectorSize])
	must(t, auditLedger(restored(t, h), ledgerState{l.done}))
}

func TestCheckpointsUnderConcurrentWriters(t *testing.T) {
	for _, dax := range []bool{false, true} {
		h := open(t, storePath(t), Options{CheckpointInterval: time.Millisecond, forceDAX: dax})
		var stop atomic.Bool
		var group sync.WaitGroup
		for range ledgerWriters {
			l := resumeLedger(takeSlot(h))
			group.Go(func() {
				for !stop.Load() {
					if l.write(50); rand.IntN(100) == 0 {
						get(0, h.Sync(background))
					}
				}
			})
		}
		var err error
		for round := 0; round < 12 && err == nil; round++ {
			least := currentState(h)
			err = errors.Join(
				auditCopy(least)(h.Cut(background)),
				auditCopy(least)(OpenPrivate(background, h.Dir(), SourceCurrent)),
				h.Sync(background),
				auditCopy(least)(OpenPrivate(background, h.Dir(), SourceCheckpoint)),
			)
		}
		stop.Store(true)
		group.Wait()
		must(t, err)
		wantEqual(t, "DAX", h.store.Journal.OnPersistentMemory(), dax)
	}
}
