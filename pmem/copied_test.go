//go:build (linux || darwin) && (amd64 || arm64)

package pmem

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/store"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

var copiedNames = []string{format.HeapName, format.ImageName, format.JournalName}

// A counter is kept in the roots and in a lone chunk, which reaches the image only by way of the log.
const counterWord = generationWord + Offset(LineSize)

var loneChunk = Span{Start: bulk.End().Plus(ChunkSize), Size: ChunkSize}

func count(m *Memory) error {
	if err := m.Reserve(loneChunk); err != nil {
		return err
	}
	next := m.Load(counterWord) + 1
	m.Store(loneChunk.Start.Plus(PageSize), next)
	m.Store(counterWord, next)
	return nil
}

// film returns the store's files as they were before each call of a life.
func film(t *testing.T) (moments []map[string]platter) {
	l := newLife(t, storePath(t), 0, false)
	l.images = func(int) int {
		if l.exists {
			moment := map[string]platter{}
			for _, name := range copiedNames {
				moment[name] = readPlatter(filepath.Join(l.disk.dir, name), Offset(MaxHeapSize))
			}
			moments = append(moments, moment)
		}
		return 0
	}
	for _, work := range []func(*Memory) error{
		l.close, l.sync, l.grow, l.sync, l.fold, count, l.sync, l.fold, count, l.close,
		count, l.punch, l.grow, l.sync, count, l.sync, l.fold, l.free, l.grow, l.close, l.free, count, l.close,
	} {
		l.attached(work)
	}
	return moments
}

// copySlowly reads the files in any order, each from front to back, while the film runs on.
func copySlowly(moments []map[string]platter, random *rand.Rand) map[string]platter {
	now, copied := random.IntN(len(moments)), map[string]platter{}
	tick := func() { now = min(now+random.IntN(2)*random.IntN(24), len(moments)-1) }
	for _, index := range random.Perm(len(copiedNames)) {
		name := copiedNames[index]
		tick()
		// tar stops at the length that it first saw, and cp at the end of the file.
		p, likeTar := platter{length: moments[now][name].length}.clone(), random.IntN(2) == 0
		for from := Offset(0); from < p.length; {
			source := moments[now][name]
			places := append(slices.Sorted(maps.Keys(source.pages)), source.length, Offset(PageSize))
			to := max(places[random.IntN(len(places))], from+1)
			if random.IntN(2) == 0 {
				to = Offset(MaxHeapSize)
			}
			if !likeTar {
				p.length = source.length
			}
			for at, page := range source.pages {
				if at >= from && at < min(to, p.length) {
					p.pages[at] = page
				}
			}
			from = to
			tick()
		}
		copied[name] = p
	}
	return copied
}

// openCopy returns Open's refusal, and fails the test if it opens anything but one instant.
func openCopy(t *testing.T, dir, what string, files map[string]platter) error {
	saveImage(files, dir)
	h, err := Open(background, dir, Options{CheckpointInterval: -1, machine: system.Machine{
		Disk: quickDisk, CacheID: func(*os.File) system.CacheID { return system.CacheID{Boot: 2, File: 2} },
	}})
	if err != nil {
		return err
	}
	defer crash(h)
	err = new(life).audit(h)
	if counter := h.Load(counterWord); h.Backed(loneChunk.Start) && (h.Load(loneChunk.Start.Plus(PageSize)) != counter || h.Load(loneChunk.Start) != 0) {
		err = errors.Join(err, fmt.Errorf("the lone chunk does not go with count %d", counter))
	}
	if err != nil {
		t.Fatalf("%s opened: %v", what, err)
	}
	return nil
}

func TestASlowCopyIsOneInstantOrRefused(t *testing.T) {
	moments, dir := film(t), storePath(t)
	for index, moment := range moments {
		if *soak || index%3 == 0 {
			must(t, openCopy(t, dir, fmt.Sprint("the copy of moment ", index), moment))
		}
	}
	copies, refused := uint64(600), 0
	if *soak {
		copies = 50_000
	}
	for seed := range copies {
		if err := openCopy(t, dir, fmt.Sprint("the copy of seed ", seed), copySlowly(moments, rand.New(rand.NewPCG(seed, 0)))); err != nil {
			wantError(t, err, ErrCorrupt)
			refused++
		}
	}
	if t.Logf("%d moments; %d of %d copies refused", len(moments), refused, copies); refused == 0 {
		t.Error("no copy was refused")
	}
}

// Slow copies meet these two cases too seldom.
func TestCopiesThatOnlyOneCheckCatches(t *testing.T) {
	dir := storePath(t)
	must(t, open(t, dir, afterBoot(1)).Close(background))
	overwrite(t, dir, format.HeapName, format.Front, layout.Zeros[:LineSize]) // read while the store was open
	h := open(t, dir, afterBoot(1))
	rollback, _ := h.Rollback()
	wantEqual(t, "the cause", rollback.Cause, store.Reopened)
	crash(h)

	overwrite(t, dir, format.ImageName, bulk.Start.Plus(PageSize), []byte("folded after the copier had passed the bookend"))
	files := map[string]platter{}
	for _, name := range copiedNames {
		files[name] = readPlatter(filepath.Join(dir, name), Offset(MaxHeapSize))
	}
	wantError(t, openCopy(t, storePath(t), "the copy", files), ErrCorrupt)
}

// A kill between the two steps of moving the back bookend leaves one among the data.
func TestABookendNeverBecomesData(t *testing.T) {
	h, before := watched(t, afterBoot(1))
	m, first := takeSlot(h), Span{Start: layout.InitialExtent, Size: ChunkSize}
	must(t, errors.Join(m.Reserve(first), count(m), h.Sync(background)))
	*before = func(call system.Call) error {
		if call.Kind == system.Write && call.Span.Start == first.Start {
			return syscall.EIO
		}
		return nil
	}
	wantError(t, h.checkpointLock.While(background, func() error { return h.checkpointer.Fold(nil) }), syscall.EIO)
	crash(h)
	private, err := OpenPrivate(background, h.Dir(), SourceCheckpoint)
	wantEqual(t, "the word in a private copy", keep(t, private, err).Load(first.Start), 0)
	wantEqual(t, "the word after a restore", open(t, h.Dir(), afterBoot(2)).Load(first.Start), 0)
}

func TestTheHeapsBookendGoesBeforeItGrows(t *testing.T) {
	dir := storePath(t)
	must(t, open(t, dir, Options{}).Close(background))
	m := takeSlot(open(t, dir, Options{}))
	must(t, m.Reserve(bulk))
	wantEqual(t, "the first new word", m.Load(bulk.Start), 0)
}

func TestAFilesystemThatKnowsNoPunch(t *testing.T) {
	h, before := watched(t, Options{})
	*before = func(call system.Call) error {
		if call.Kind == system.Punch {
			return syscall.ENOTTY // as on HFS+
		}
		return nil
	}
	m := takeSlot(h)
	must(t, m.Reserve(bulk))
	fillChunks(m, bulk, bulkStride, 1)
	must(t, m.Punch(background, []Span{bulk}))
	must(t, m.Reserve(bulk))
	wantEqual(t, "a punched word", m.Load(bulk.Start), 0)
}

func TestNoCommitOutlivesItsFiles(t *testing.T) {
	h, before := watched(t, Options{})
	resumeLedger(takeSlot(h)).write(9)
	*before = func(call system.Call) error {
		if call.Kind == system.Sync {
			return os.RemoveAll(h.Dir())
		}
		return nil
	}
	wantError(t, h.Sync(background), ErrNoStore)
	wantError(t, h.Close(background), ErrNoStore)
}
