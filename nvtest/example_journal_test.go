package nvtest_test

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"os"
	"slices"
	"strconv"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/pmem"
)

// A journal is a list of entries, newest first, that any number of processes add to.
var newest = pmem.Root(0)

// An entry is a block:
//
//	0   the offset of the entry before it, or 0
//	8   the size of the text
//	16  the text
type entry pmem.Offset

const headerSize = 2 * pmem.WordSize

func (e entry) before() pmem.Offset { return pmem.Offset(e) }
func (e entry) size() pmem.Offset   { return pmem.Offset(e).Plus(pmem.WordSize) }
func (e entry) text() pmem.Offset   { return pmem.Offset(e).Plus(headerSize) }

func entries(m *pmem.Memory) iter.Seq[entry] {
	return func(yield func(entry) bool) {
		for e := entry(m.Load(newest)); e != 0 && yield(e); {
			e = entry(m.Load(e.before()))
		}
	}
}

// writer is a client: a slot, with its allocator and its Backup record.
type writer struct {
	m      *pmem.Memory
	arena  *allocator.Arena
	record *backup.Record
}

func newWriter(m *pmem.Memory) writer {
	arena := allocator.Open(m)
	return writer{m, arena, backup.Open(m, arena)}
}

func (w writer) add(text string) error {
	w.m.Enter()
	w.record.Begin(backup.Operation{Action: backup.Push})
	block, err := w.arena.Allocate(headerSize+pmem.Size(len(text)), allocator.Growing)
	if err == nil {
		w.link(entry(block), text)
	}
	w.record.Decide(err == nil)
	w.record.Settle()
	return err
}

func (w writer) link(e entry, text string) {
	size := pmem.Size(len(text))
	copy(w.m.Bytes(e.text(), size), text)
	w.m.Flush(e.text(), size)
	w.m.Fence()
	w.m.Store(e.size(), uint64(size))
	w.record.SetWitness(backup.Subject, uint64(e))
	for {
		before := w.m.Load(newest)
		w.m.Store(e.before(), before)
		if w.m.CAS(newest, before, uint64(e)) { // commits
			return
		}
	}
}

// recoverWriters decides the operation of each dead process, and frees its slot.
func recoverWriters(heap *pmem.Heap) error {
	for slot := range heap.Slots() {
		holder := heap.Holder(slot)
		if holder == 0 || heap.Alive(holder) {
			continue
		}
		if m, ok := heap.Take(slot, holder); ok {
			newWriter(m).recover()
		}
	}
	return nil
}

func (w writer) recover() {
	if w.record.State() == backup.Pending {
		subject := entry(w.record.Witness(backup.Subject))
		w.record.DecideInterrupted(slices.Contains(slices.Collect(entries(w.m)), subject))
	}
	w.record.Settle()
	if !w.record.Named() {
		w.record.Forget() // withdraws a name that was only half claimed
	}
	w.close()
}

func (w writer) close() {
	w.arena.Flush() // frees the blocks that it kept for reuse
	w.m.ClearHazards(0)
	w.m.Release()
}

var errNameInUse = errors.New("another process has the writer's name")

// openWriter takes the slot that has a name, or gives the name to a new one.
func openWriter(heap *pmem.Heap, name string) (writer, error) {
	if slot, found := backup.Find(heap, name, pmem.MaxSlots); found {
		if m, ok := heap.Take(slot, 0); ok {
			return newWriter(m), nil
		}
		return writer{}, errNameInUse
	}
	m, err := takeUnnamed(heap)
	if err != nil {
		return writer{}, err
	}
	w := newWriter(m)
	if !w.record.Claim(name) {
		w.close()
		return writer{}, errNameInUse
	}
	return w, nil
}

// takeUnnamed uses a slot again if it can, since a heap has only pmem.MaxSlots.
func takeUnnamed(heap *pmem.Heap) (*pmem.Memory, error) {
	for slot := range heap.Slots() {
		if backup.HasName(heap, slot) {
			continue
		}
		if m, ok := heap.Take(slot, 0); ok {
			if !backup.HasName(heap, slot) { // it may have been named meanwhile
				return m, nil
			}
			m.Release()
		}
	}
	return heap.TakeNew()
}

// addAll adds each text exactly once, however often it is killed and run again.
func addAll(heap *pmem.Heap, name string, texts []string) error {
	w, err := openWriter(heap, name)
	if err != nil {
		return err
	}
	defer w.close()
	done, _ := strconv.Atoi(string(w.record.Last().Bookmark)) // 0 the first time
	for ; done < len(texts); done++ {
		check(w.record.SetBookmark([]byte(strconv.Itoa(done + 1))))
		if err := w.add(texts[done]); err != nil {
			return err
		}
	}
	return nil
}

// read returns the texts, oldest first.
func read(m *pmem.Memory) (texts []string) {
	for e := range entries(m) {
		texts = append(texts, string(m.Bytes(e.text(), pmem.Size(m.Load(e.size())))))
	}
	slices.Reverse(texts)
	return texts
}

// A recoverable structure of one's own, on packages pmem, allocator and backup.
// docs/own-structure.md goes through it, and crash-tests it with HeapCrash.
func Example_journal() {
	ctx, dir := context.Background(), must(os.MkdirTemp("", "journal"))
	defer os.RemoveAll(dir)

	for _, texts := range [][]string{{"opened"}, {"opened", "paid", "shipped"}} {
		heap := must(pmem.Open(ctx, dir, pmem.Options{Create: true, Structure: "journal 1", Settle: recoverWriters}))
		check(recoverWriters(heap))
		check(addAll(heap, "shop", texts))

		reader := must(takeUnnamed(heap))
		fmt.Println(read(reader))
		reader.Release()
		check(heap.Close(ctx))
	}
	// Output:
	// [opened]
	// [opened paid shipped]
}
