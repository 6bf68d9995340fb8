//go:build (linux || darwin) && (amd64 || arm64)

package pmem

import (
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/peers"
	"github.com/nvstore/nvstore/pmem/internal/scratch"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// meddling runs a function whenever a long step asks whether to go on.
type meddling struct {
	context.Context
	meddle func()
}

func (c meddling) Err() error {
	c.meddle()
	return nil
}

func TestCheckpointsAndFoldsGoOnDuringACopy(t *testing.T) {
	h := open(t, storePath(t), Options{})
	l, other := resumeLedger(takeSlot(h)), takeSlot(h)
	must(t, other.Reserve(bulk))
	commits := 0
	private, err := h.Cut(meddling{background, func() {
		if h.checkpointLock.Holder() == 0 {
			l.write(3)
			must(t, other.Punch(background, []Span{bulk}))
			commits++
		}
	}})
	keep(t, private, err)
	if commits < 10 {
		t.Fatalf("only %d commits during the copy", commits)
	}
	must(t, auditLedger(private, ledgerState{l.done}))
}

func TestCutGetsPastAStalledCheckpointer(t *testing.T) {
	h := open(t, storePath(t), Options{})
	stalled, l := open(t, h.Dir(), Options{}), resumeLedger(takeSlot(h))
	must(t, stalled.checkpointLock.Acquire(background))
	defer stalled.checkpointLock.Release()
	private, err := h.Cut(meddling{background, func() {
		if h.region.Control.Gate == 0 {
			l.write(3)
		}
	}})
	must(t, auditCopy(ledgerState{l.done})(private, err))
}

func TestCutLeavesItsMarksForTheCheckpoint(t *testing.T) {
	h := open(t, storePath(t), Options{})
	resumeLedger(takeSlot(h)).write(40)
	must(t, auditCopy(ledgerState{40})(h.Cut(background)))
	must(t, h.Sync(background))
	must(t, auditLedger(restored(t, h), ledgerState{40}))
}

func TestOpenPrivateLeavesItselfOutOfTheStats(t *testing.T) {
	h := open(t, storePath(t), Options{})
	m := takeSlot(h)
	// A write at each look at the context keeps the store from being quiet, so the reader has to join it.
	private := keep(t, get(OpenPrivate(meddling{background, func() { m.Add(DataStart, 1) }}, h.Dir(), SourceCurrent)), nil)
	stats := private.Stats()
	if len(stats.Processes) != 1 || stats.Checkpointer != 0 && stats.Checkpointer != h.Process() || !stats.Unclosed {
		t.Errorf("the only process is %d, and the stats are %+v", h.Process(), stats)
	}
}

func TestCutIsPrivateAndRemembersHolders(t *testing.T) {
	h := open(t, storePath(t), Options{})
	dead := open(t, h.Dir(), Options{})
	takeSlot(h).Store(DataStart, 1)
	takeSlot(dead)
	takeSlot(h).Release()
	crash(dead)
	for _, private := range []*Heap{get(h.Cut(background)), get(OpenPrivate(background, h.Dir(), SourceCurrent))} {
		keep(t, private, nil)
		for slot, want := range []Process{h.Process(), dead.Process(), 0} {
			holder, alive := private.OriginalHolder(Slot(slot))
			wantEqual(t, "the original holder", holder, want)
			wantEqual(t, "alive", alive, slot == 0)
			wantEqual(t, "the holder", private.Holder(Slot(slot)), peers.Former)
		}
		wantEqual(t, "the description", private.Describe(dead.Process()), h.Describe(dead.Process()))
		m := takeSlot(private)
		must(t, m.Reserve(bulk))
		m.Store(bulk.Start, 1)
		wantEqual(t, "the sum", m.Add(DataStart, 1), 2)
	}
	wantEqual(t, "the store's word", h.Load(DataStart), 1)
}

func TestLargeCutLivesInAFile(t *testing.T) {
	temporary := t.TempDir()
	t.Setenv("TMPDIR", temporary)
	options := Options{machine: system.Machine{Disk: quickDisk}}
	h, span := open(t, storePath(t), options), Span{Start: layout.InitialExtent, Size: scratch.SpillAbove}
	m := takeSlot(h)
	must(t, m.Reserve(span))
	fillChunks(m, span, 8*ChunkSize, 1)
	private := keep(t, get(h.Cut(background)), nil)
	must(t, auditChunks(private, span, 8*ChunkSize, 1))
	wantEqual(t, "the file's directory", filepath.Dir(private.volatile.Spill.OS.Name()), temporary)
	wantEqual(t, "what is left there", fingerprint(t, temporary), "")
}

func TestSnapshot(t *testing.T) {
	h, dest := open(t, storePath(t), Options{}), storePath(t)
	l := resumeLedger(takeSlot(h))
	l.write(40)
	must(t, l.m.Reserve(bulk))
	fillChunks(l.m, bulk, bulkStride, 1)
	must(t, h.Snapshot(background, dest))
	l.write(1)
	wantError(t, h.Snapshot(background, dest), fs.ErrExist)
	wantError(t, h.Snapshot(background, h.Dir()), fs.ErrExist)
	for _, restore := range []bool{false, true} {
		var holder Process
		copied := open(t, dest, Options{FromCheckpoint: restore, Settle: func(h *Heap) error {
			holder = h.Holder(0)
			return nil
		}})
		wantEqual(t, "the holder at Settle", holder, peers.Former)
		wantEqual(t, "the writes", ledgerProgress(copied, 0), 40)
		wantEqual(t, "the same incarnation", copied.Incarnation() == h.Incarnation(), false)
		must(t, auditChunks(copied, bulk, bulkStride, 1))
		must(t, copied.Close(background))
	}
}

func TestOpenPrivateWritesNothing(t *testing.T) {
	remove := func(names ...string) func(string) {
		return func(dir string) {
			for _, name := range names {
				must(t, os.Remove(filepath.Join(dir, name)))
			}
		}
	}
	wipeHeader := func(name string) func(string) {
		return func(dir string) { overwrite(t, dir, name, 0, layout.Zeros[:PageSize]) }
	}
	for name, each := range map[string]struct {
		meanwhile func(dir string)
		source    Source
		writes    uint64
		rollback  bool
	}{
		"killed":       {remove(), SourceCurrent, 40, false},
		"live":         {func(dir string) { h := open(t, dir, Options{}); t.Cleanup(func() { crash(h) }) }, SourceCurrent, 40, false},
		"closed":       {func(dir string) { must(t, open(t, dir, Options{}).Close(background)) }, SourceCurrent, 40, false},
		"stale":        {func(dir string) { overwrite(t, dir, format.HeapName, layout.CheckpointWord, layout.Zeros[:8]) }, SourceCurrent, 30, true},
		"heap alone":   {remove(format.ImageName, format.JournalName, format.ControlName), SourceHeap, 40, false},
		"heap header":  {wipeHeader(format.HeapName), SourceHeap, 40, false},
		"no heap":      {remove(format.HeapName, format.ControlName), SourceCheckpoint, 30, true},
		"log alone":    {remove(format.HeapName, format.ImageName), SourceCheckpoint, 30, false},
		"image header": {wipeHeader(format.ImageName), SourceCheckpoint, 30, false},
		"image alone":  {remove(format.HeapName, format.JournalName), SourceCheckpoint, 0, false},
	} {
		t.Run(name, func(t *testing.T) {
			dir := killedStore(t, Options{})
			each.meanwhile(dir)
			before := fingerprint(t, dir)
			private := keep(t, get(OpenPrivate(background, dir, each.source)), nil)
			must(t, auditLedger(private, ledgerState{each.writes}))
			wantEqual(t, "the writes", ledgerProgress(private, 0), each.writes)
			_, rollback := private.Rollback()
			wantEqual(t, "would roll back", rollback, each.rollback)
			wantEqual(t, "the directory", fingerprint(t, dir), before)
		})
	}
}

func TestReaderOfTheImageStartsOverAfterAFold(t *testing.T) {
	h := open(t, storePath(t), Options{})
	l, folds := resumeLedger(takeSlot(h)), 0
	l.write(40)
	must(t, h.Sync(background))
	must(t, auditCopy(ledgerState{40})(OpenPrivate(meddling{background, func() {
		if folds++; folds < 9 {
			l.write(ledgerPlaces)
			must(t, h.Sync(background))
			must(t, h.checkpointLock.While(background, func() error { return h.checkpointer.Fold(nil) }))
		}
	}}, h.Dir(), SourceCheckpoint)))
}

func TestCutOfABusyVolatileHeap(t *testing.T) {
	h := volatileHeap(t)
	var stop atomic.Bool
	var group sync.WaitGroup
	defer group.Wait()
	defer stop.Store(true)
	for range 2 {
		l := resumeLedger(takeSlot(h))
		group.Go(func() {
			for !stop.Load() {
				l.write(1)
			}
		})
	}
	for range 10 {
		time.Sleep(time.Millisecond)
		must(t, auditCopy(currentState(h))(h.Cut(background)))
	}
}
