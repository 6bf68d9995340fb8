//go:build (linux || darwin) && (amd64 || arm64)

package pmem

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/nvstore/nvstore/pmem/internal/system"
)

var soak = flag.Bool("soak", false, "run the long versions of the tests")

var background = context.Background()

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// get unwraps a result that a test cannot go on without.
func get[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func wantError(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func wantEqual[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s is %v, want %v", what, got, want)
	}
}

// storePath is in memory where possible, as no test here depends on a real disk.
func storePath(tb testing.TB) string {
	dir, err := os.MkdirTemp("/dev/shm", "pmem-test-") //nolint:usetesting // TempDir cannot be told where
	if err != nil {
		return filepath.Join(tb.TempDir(), "store")
	}
	tb.Cleanup(func() { must(tb, os.RemoveAll(dir)) })
	return filepath.Join(dir, "store")
}

// open has no background checkpoints unless options ask for them.
func open(tb testing.TB, dir string, options Options) *Heap {
	tb.Helper()
	if options.Create = true; options.CheckpointInterval == 0 {
		options.CheckpointInterval = -1
	}
	h, err := Open(background, dir, options)
	return keep(tb, h, err)
}

// keep closes a heap when the test ends.
func keep(tb testing.TB, h *Heap, err error) *Heap {
	tb.Helper()
	must(tb, err)
	tb.Cleanup(func() { must(tb, h.Close(background)) })
	return h
}

func volatileHeap(tb testing.TB) *Heap {
	h, err := NewVolatile(16 * ChunkSize)
	return keep(tb, h, err)
}

// crash does to an attachment what SIGKILL does.
func crash(h *Heap) {
	if h.drain() {
		_ = h.store.Close()
	}
}

// afterBoot returns options that see a page cache of their own.
func afterBoot(boot uint64) Options {
	return Options{machine: system.Machine{CacheID: func(*os.File) system.CacheID { return system.CacheID{Boot: boot, Mount: 1, File: 1} }}}
}

// A ledger is a workload in which every write counts. The writer of each slot
// numbers its writes, and write n goes to place n modulo the number of places,
// by each way of writing in turn. It also records how far another writer had
// got. So a heap is an instant only if it holds a prefix of each writer's
// writes, and with each write all that its writer had seen.
const (
	ledgerPlaces  = 23
	ledgerWriters = 4
	ledgerStride  = 1472 // spreads the places over pages, and each writer's over two chunks
	ledgerBlock   = 24   // words
	seenBits      = 32
)

type ledger struct {
	m    *Memory
	done uint64
}

type ledgerKind uint64

const (
	byStore ledgerKind = iota
	byOwn
	byCell
	byBytes
	ledgerKinds
)

// ledgerPlace puts the writers' words side by side, so that they share lines and marks.
func ledgerPlace(slot Slot, n uint64) (Offset, ledgerKind) {
	place := n % ledgerPlaces
	kind := ledgerKind(place) % ledgerKinds
	if kind == byOwn {
		return slot.At(Field(place * 16)), kind
	}
	return DataStart + Offset(place%2*uint64(ChunkSize)+place*ledgerStride) + Offset(slot)*Offset(CellSize), kind
}

// blockOf alternates, so that a writer never fills the block that is published.
func blockOf(slot Slot, n uint64) Offset {
	return DataStart + 2*Offset(ChunkSize) + Offset((uint64(slot)*2*ledgerPlaces+n%(2*ledgerPlaces))*ledgerBlock*8)
}

func ledgerProgress(h *Heap, slot Slot) (done uint64) {
	for place := range uint64(ledgerPlaces) {
		at, _ := ledgerPlace(slot, place)
		done = max(done, h.Load(at)>>seenBits)
	}
	return done
}

func resumeLedger(m *Memory) *ledger { return &ledger{m: m, done: ledgerProgress(m.heap, m.slot)} }

// takeSlot takes a slot whose holder is gone, or else a new one.
func takeSlot(h *Heap) *Memory {
	for slot := range h.Slots() {
		if holder := h.Holder(slot); !h.Alive(holder) {
			if m, ok := h.Take(slot, holder); ok {
				return m
			}
		}
	}
	return get(h.TakeNew())
}

func (l *ledger) write(count int) {
	m := l.m
	for range count {
		m.Enter()
		n := l.done + 1
		value := n << seenBits
		if other := m.slot ^ 1; other < m.heap.Slots() {
			value |= ledgerProgress(m.heap, other)
		}
		switch at, kind := ledgerPlace(m.slot, n); kind {
		case byOwn:
			m.SetOwn(Field(Size(at-m.slot.Page())/WordSize), value)
		case byCell:
			m.CASCell(at, m.LoadCell(at), Cell{value, value})
		case byBytes:
			block := m.Words(blockOf(m.slot, n), ledgerBlock)
			for index := range block {
				block[index] = value
			}
			m.Flush(blockOf(m.slot, n), ledgerBlock*WordSize)
			m.Fence()
			m.CAS(at, m.Load(at), value)
		default:
			m.Store(at, value)
		}
		l.done = n
	}
}

type ledgerState [ledgerWriters]uint64

// auditLedger checks that a heap is an instant, no earlier than least.
func auditLedger(h *Heap, least ledgerState) error {
	var done ledgerState
	for slot := range min(h.Slots(), ledgerWriters) {
		done[slot] = ledgerProgress(h, slot)
	}
	for slot := range Slot(ledgerWriters) {
		if done[slot] < least[slot] {
			return fmt.Errorf("writer %d is at %d, though %d was durable", slot, done[slot], least[slot])
		}
		if at, _ := ledgerPlace(slot, 4); slot >= h.Slots() && h.Load(at) != 0 {
			return fmt.Errorf("writer %d has written but has no slot", slot)
		}
		for n := done[slot]; n > 0 && n+ledgerPlaces > done[slot]; n-- {
			at, kind := ledgerPlace(slot, n)
			value := h.Load(at)
			if value>>seenBits != n {
				return fmt.Errorf("writer %d is at %d but write %d reads %d", slot, done[slot], n, value>>seenBits)
			}
			if seen := value & (1<<seenBits - 1); seen > done[slot^1] {
				return fmt.Errorf("writer %d saw write %d of a writer that is at %d", slot, seen, done[slot^1])
			}
			if kind == byCell && h.Load(at+8) != value {
				return fmt.Errorf("the cell of write %d of writer %d is torn", n, slot)
			}
			for index := Offset(0); kind == byBytes && index < ledgerBlock; index++ {
				if h.Load(blockOf(slot, n)+index*8) != value {
					return fmt.Errorf("the block of write %d of writer %d is incomplete", n, slot)
				}
			}
		}
	}
	return nil
}

// auditCopy audits a private copy and closes it.
func auditCopy(least ledgerState) func(*Heap, error) error {
	return func(private *Heap, err error) error {
		if err != nil {
			return err
		}
		return errors.Join(auditLedger(private, least), private.Close(background))
	}
}

// fillChunks writes a word in every stride bytes of a span, or checks it.
func fillChunks(m *Memory, span Span, stride Size, salt uint64) {
	for at := span.Start; at < span.End(); at = at.Plus(stride) {
		m.Words(at, 1)[0] = uint64(at) ^ salt
		m.Flush(at, WordSize)
	}
	m.Fence()
}

func auditChunks(h *Heap, span Span, stride Size, salt uint64) error {
	for at := span.Start; at < span.End(); at = at.Plus(stride) {
		if !h.Backed(at) || h.Load(at) != uint64(at)^salt {
			return fmt.Errorf("offset %#x does not hold filling %d", at, salt)
		}
	}
	return nil
}
