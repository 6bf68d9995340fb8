package nvtest_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/pmem"
)

func TestAHeapOpensOnlyAsItsOwnStructure(t *testing.T) {
	ctx, own, containers := t.Context(), t.TempDir(), t.TempDir()
	journal := pmem.Options{Create: true, Structure: "journal 1", Settle: recoverWriters}
	refused := func(what string, err error) {
		t.Helper()
		want(t, what+" is refused", errors.Is(err, pmem.ErrForeign), true)
	}
	strangers := func() {
		t.Helper()
		_, err := nvstore.Open(own, nil)
		refused("nvstore.Open", err)
		_, err = pmem.Open(ctx, own, pmem.Options{Structure: "journal 2"})
		refused("another structure", err)
	}
	heap := must(pmem.Open(ctx, own, journal))
	strangers()
	check(addAll(heap, "shop", []string{"opened", "paid"}))
	check(heap.Close(ctx))
	strangers()

	journal.FromCheckpoint = true
	heap = must(pmem.Open(ctx, own, journal))
	strangers()
	want(t, "the journal", strings.Join(read(must(takeUnnamed(heap))), " "), "opened paid")
	check(heap.Close(ctx))

	st := must(nvstore.Open(containers, nil))
	must(st.Deque("inbox"))
	check(st.Close())
	_, err := pmem.Open(ctx, containers, pmem.Options{Structure: "journal 1"})
	refused("a store of containers", err)
	check(must(nvstore.Open(containers, nil)).Close())
}

func TestRootsAreNobodyElses(t *testing.T) {
	ctx, dir := t.Context(), t.TempDir()
	heap := must(pmem.Open(ctx, dir, pmem.Options{Create: true, Structure: "journal 1"}))
	defer func() { check(heap.Close(ctx)) }()
	m, full := must(heap.TakeNew()), pmem.Cell{Value: 1<<64 - 1, Stamp: 1<<64 - 1}
	for i := 1; i < pmem.Roots; i++ {
		want(t, "the root was zero", m.CASCell(pmem.Root(i), pmem.Cell{}, full), true)
	}
	check(addAll(heap, "shop", []string{"opened"}))
	for i := 1; i < pmem.Roots; i++ {
		want(t, "the root", m.LoadCell(pmem.Root(i)), full)
	}
}
