package nvtest_test

import (
	"context"
	"slices"
	"strings"
	"testing"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/nvtest"
	"github.com/nvstore/nvstore/pmem"
)

func TestJournal(t *testing.T) {
	texts := []string{"opened", strings.Repeat("paid ", 40), "shipped"}
	nvtest.HeapCrash{
		Recover: recoverWriters,
		Work:    func(_ context.Context, heap *pmem.Heap) error { return addAll(heap, "shop", texts) },
		Check: func(heap *pmem.Heap) {
			m := must(takeUnnamed(heap))
			audit := allocator.Open(m).NewAudit()
			for e := range entries(m) {
				audit.Reach(pmem.Span{Start: pmem.Offset(e), Size: headerSize})
			}
			for fault := range audit.Faults() {
				t.Fatal(fault)
			}
			if found := read(m); !slices.Equal(found, texts) {
				t.Fatalf("the journal has %q", found)
			}
		},
	}.Run(t)
}
