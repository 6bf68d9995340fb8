//go:build (linux || darwin) && (amd64 || arm64)

package pmem

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"syscall"
	"testing"

	"github.com/nvstore/nvstore/pmem/internal/checkpoint"
	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// The bulk chunks are reserved, filled, freed and punched in turn. While the
// generation is odd they hold that generation's filling.
const (
	generationWord = RootsStart
	bulkStride     = ChunkSize / 2
)

var bulk = Span{Start: layout.InitialExtent, Size: checkpoint.DirectChunks * ChunkSize}

// life takes one store through every kind of I/O, with one fault on the way.
type life struct {
	t    *testing.T
	disk *simulatedDisk
	dax  bool
	boot uint64
	// leastBound is the journal's, and cramp, if set, refuses it room.
	leastBound Size
	cramp      func(system.Call) error

	heap   *Heap
	ledger *ledger

	// What a power cut must keep.
	exists     bool
	durable    ledgerState
	generation uint64

	calls, faultAt int
	fault          error // nil kills the process
	faulted        bool  // during this stage
	images         func(calls int) int
	opened         int
}

func (l *life) options() Options {
	options := afterBoot(l.boot)
	options.Create, options.CheckpointInterval, options.forceDAX, options.machine.Disk = true, -1, l.dax, l.disk.perform
	options.leastBound = l.leastBound
	return options
}

func (l *life) before(call system.Call) error {
	l.calls++
	l.openImages(l.images(l.calls))
	if l.calls != l.faultAt {
		if l.cramp != nil {
			return l.cramp(call)
		}
		return nil
	}
	if l.faulted = true; l.fault == nil {
		panic(killed{})
	}
	return l.fault
}

func (l *life) openImages(count int) {
	for range count {
		saveImage(l.disk.cutPower(), l.disk.dir+".cut")
		if err := l.auditImage(l.disk.dir + ".cut"); err != nil {
			l.t.Fatalf("power cut at call %d, after fault %v at call %d: %v", l.calls, l.fault, l.faultAt, err)
		}
		l.opened++
	}
}

func (l *life) auditImage(dir string) error {
	options := afterBoot(1 << 40)
	options.Create, options.CheckpointInterval, options.machine.Disk = !l.exists, -1, quickDisk
	h, err := Open(background, dir, options)
	if err != nil {
		return err
	}
	defer crash(h)
	return l.audit(h)
}

func (l *life) audit(h *Heap) error {
	generation := h.Load(generationWord)
	if generation < l.generation {
		return fmt.Errorf("the generation is %d, though %d was durable", generation, l.generation)
	}
	if generation%2 == 1 {
		if err := auditChunks(h, bulk, bulkStride, generation); err != nil {
			return err
		}
	}
	return auditLedger(h, l.durable)
}

func (l *life) open(fromCheckpoint bool) error {
	if l.heap != nil {
		return nil
	}
	options := l.options()
	options.FromCheckpoint = fromCheckpoint
	h, err := Open(background, l.disk.dir, options)
	if err != nil {
		return err
	}
	l.heap, l.ledger, l.exists = h, resumeLedger(takeSlot(h)), true
	if err := l.audit(h); err != nil {
		l.t.Fatalf("opened at call %d, after fault %v at call %d: %v", l.calls, l.fault, l.faultAt, err)
	}
	return nil
}

func (l *life) kill() {
	if l.heap != nil {
		crash(l.heap)
		l.heap = nil
	}
}

// stage runs work until it succeeds. Only the one fault may make it fail.
func (l *life) stage(work func() error) {
	for err := errors.New("not run"); err != nil; {
		l.faulted = false
		func() {
			defer surviveKill()
			err = work()
		}()
		if err != nil && !l.faulted {
			l.t.Fatalf("at call %d, after fault %v at call %d: %v", l.calls, l.fault, l.faultAt, err)
		}
		if l.faulted && l.fault == nil {
			l.kill()
		}
	}
	l.disk.cached = nil
	l.openImages(l.images(l.calls))
}

// attached is a stage that needs the store open.
func (l *life) attached(work func(m *Memory) error) {
	l.stage(func() error {
		if err := l.open(false); err != nil {
			return err
		}
		l.ledger.write(1 + l.disk.random.IntN(ledgerPlaces))
		return work(l.ledger.m)
	})
}

// promise runs a call that makes everything durable if it succeeds.
func (l *life) promise(call func() error) error {
	state, generation := currentState(l.heap), l.heap.Load(generationWord)
	err := call()
	if err == nil {
		l.durable, l.generation = state, generation
	}
	return err
}

func (l *life) sync(*Memory) error { return l.promise(func() error { return l.heap.Sync(background) }) }

func (l *life) close(*Memory) error {
	h := l.heap
	return l.promise(func() error {
		l.heap = nil
		return h.Close(background)
	})
}

func (l *life) fold(*Memory) error {
	// As in a commit, the next checkpoint finds out whether this worked.
	_ = l.heap.checkpointLock.While(background, func() error { return l.heap.checkpointer.Fold(nil) })
	return nil
}

func (l *life) grow(m *Memory) error {
	generation := m.Load(generationWord)
	if generation%2 == 1 {
		return nil
	}
	if err := m.Reserve(bulk); err != nil {
		return err
	}
	fillChunks(m, bulk, bulkStride, generation+1)
	m.Store(generationWord, generation+1)
	return nil
}

func (l *life) free(m *Memory) error {
	m.Store(generationWord, layout.RoundUp(m.Load(generationWord), 2))
	return nil
}

func (l *life) punch(m *Memory) error {
	return errors.Join(l.free(m), m.Punch(background, []Span{bulk}))
}

// trySync does not try again, so that what follows meets a commit in doubt.
func (l *life) trySync(m *Memory) error {
	if err := l.sync(m); !l.faulted {
		return err
	}
	return nil
}

func (l *life) live() {
	run := func(stages ...func(*Memory) error) {
		for _, work := range stages {
			l.attached(work)
		}
	}
	write := func(*Memory) error { return nil }
	run(l.sync, l.grow, l.sync, l.sync, l.fold, l.sync, l.free, l.grow, l.sync, l.punch, l.grow, l.sync, write)
	l.kill()
	run(l.sync, l.close, l.sync, l.free, l.grow, l.trySync)
	l.kill()
	l.stage(func() error { return l.open(true) })
	run(l.punch, l.grow, l.trySync, write)
	l.kill()
	l.disk.reboot()
	l.boot++
	run(l.sync, l.close)
}

// liveCramped is a life of checkpoints that are larger than the journal.
func (l *life) liveCramped() {
	l.leastBound = ChunkSize
	run := func(stages ...func(*Memory) error) {
		for _, work := range stages {
			l.attached(work)
		}
	}
	rewrite := func(m *Memory) error {
		if err := errors.Join(l.free(m), m.Reserve(bulk)); err != nil {
			return err
		}
		generation := m.Load(generationWord) + 1
		fillChunks(m, bulk, LineSize, generation)
		m.Store(generationWord, generation)
		return nil
	}
	ballast := Span{Start: bulk.End(), Size: 3 * ChunkSize}
	reserveBallast := func(m *Memory) error { return m.Reserve(ballast) }
	writeBallast := func(m *Memory) error {
		fillChunks(m, ballast, LineSize, 0)
		return nil
	}
	cramp := func(*Memory) error {
		l.cramp = lendingDisk(l.heap.store.Journal.Length())
		return nil
	}
	// Only a fault can have let it through, by a longer journal or a close that was repeated.
	refused := func(m *Memory) error {
		err := l.sync(m)
		if err == nil && l.faultAt == 0 {
			l.t.Fatal("the checkpoint had room")
		} else if checkpoint.LacksRoom(err) {
			return nil
		}
		return err
	}
	run(l.grow, reserveBallast, l.sync, rewrite, l.sync, l.close, cramp, rewrite, refused, l.close, l.sync, writeBallast, refused, l.punch)
	l.cramp = nil
	run(l.grow, l.trySync)
	l.kill()
	l.disk.reboot()
	l.boot++
	run(l.sync, l.close)
}

func newLife(t *testing.T, dir string, seed uint64, dax bool) *life {
	must(t, os.RemoveAll(dir))
	l := &life{t: t, dax: dax, disk: newSimulatedDisk(dir, rand.New(rand.NewPCG(seed, 1)))}
	l.disk.before = l.before
	return l
}

// powerCuts cuts the power at every call of a life, and then makes each call in
// turn fail or kill its process, and cuts the power at calls that follow. A short run takes one fault in every so many, and a soak opens so many images.
func powerCuts(t *testing.T, dax bool, live func(*life), every, images int) {
	dir, opened := storePath(t), 0
	for round := uint64(0); round == 0 || *soak && opened < images; round++ {
		sound := newLife(t, dir, round, dax)
		sound.images = func(int) int { return 1 }
		if *soak {
			sound.images = func(int) int { return images / 476 } // so that one round is enough
		}
		live(sound)
		opened += sound.opened
		for call := 1; call <= sound.calls; call++ {
			for index, fault := range []error{syscall.EIO, nil, syscall.ENOSPC} {
				if !*soak && (call+index)%every != 0 {
					continue
				}
				l := newLife(t, dir, round<<32|uint64(call*3+index), dax)
				l.faultAt, l.fault = call, fault
				l.images = func(calls int) int {
					if calls > call && (calls < call+4 || *soak && calls < call+25 || l.disk.random.IntN(24) == 0) {
						return 1
					}
					return 0
				}
				live(l)
				opened += l.opened
			}
		}
		t.Logf("%d calls in a life; %d images opened", sound.calls, opened)
	}
}

func TestPowerCuts(t *testing.T)      { powerCuts(t, false, (*life).live, 37, 100_000) }
func TestPowerCutsOnDAX(t *testing.T) { powerCuts(t, true, (*life).live, 37, 100_000) }

func TestPowerCutsWithAShortJournal(t *testing.T) {
	t.Parallel()
	powerCuts(t, false, (*life).liveCramped, 389, 20_000)
}

// The last close overwrites the image, and fails or is killed at each of its calls that is not a chunk's write.
func TestPowerCutsWhileTheImageIsOverwritten(t *testing.T) {
	t.Parallel()
	for stop, reached := 1, true; reached; stop++ {
		l := newLife(t, storePath(t), uint64(stop), false)
		l.leastBound, l.images = ChunkSize, func(int) int { return 0 }
		l.attached(l.grow)
		l.attached(l.sync)
		m, calls := l.ledger.m, 0
		fillChunks(m, bulk, LineSize, 3)
		m.Store(generationWord, 3)
		l.cramp, l.fault = lendingDisk(l.heap.store.Journal.Length()), []error{syscall.EIO, nil}[stop%2]
		l.disk.before = func(call system.Call) error {
			if len(call.Data) < int(PageSize) && call.File.Name != format.ControlName && call.Kind != system.Allocate {
				if calls++; calls == stop {
					l.faultAt = l.calls + 1
				}
				if calls >= stop && (*soak || calls < stop+8 && call.Kind == system.Sync) {
					l.openImages(1)
				}
			}
			return l.before(call)
		}
		l.attached(l.close)
		l.openImages(2)
		reached = l.faultAt != 0
	}
}
