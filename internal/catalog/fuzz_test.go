package catalog_test

import (
	"errors"
	"testing"

	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/fuzzing"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/nvdeque"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

// FuzzEntry gives a container an entry with any body and a sound checksum. The directory must
// read it or report damage, and so must the checker, which also walks whatever it names.
func FuzzEntry(f *testing.F) {
	h := testbed.Heap(f, 16<<20)
	var at pmem.Offset
	create := func() (*op.Client, op.StoredEntry) {
		h.Reset()
		x := value(session.Anonymous(h, recovery.Kinds()))
		spec := catalog.Spec{Name: "a", Kind: "two", Settings: make([]byte, 64), Parts: []catalog.Part{{Kind: nvdeque.Ring{}, Capacity: 2}, {Kind: nvdeque.Deque{}}}}
		at = value(catalog.Create(x, spec)).Structures[0].Entry
		return x, x.EntryAt(at)
	}
	_, sound := create()
	for size := range 44 {
		f.Add(append([]byte(nil), sound.Body()[:size]...))
	}
	f.Add([]byte("\x00\x01a\x05deque, which has no part"))
	f.Fuzz(func(t *testing.T, body []byte) {
		x, stored := create()
		copy(stored, op.NewStoredEntry(stored.ID(), body[:min(len(body), len(stored.Body()))]))
		fuzzing.Bounded(t, len(body), fuzzing.Request, func() {
			entries, err := catalog.List(x)
			if err != nil && !errors.Is(err, pmem.ErrCorrupt) {
				t.Fatal(err)
			}
			if found := catalog.EntryIn(x, pmem.Span{Start: at, Size: op.MaxEntrySize}); found == nil && err == nil {
				t.Error("a repair would not find the entry")
			}
			for _, e := range entries {
				if e.ID() != stored.ID() || e.Parts[0].Kind.Code() == op.RingCode && uint(e.Parts[0].Capacity) > op.MaxCapacity {
					t.Errorf("the entry reads as %+v", e)
				}
			}
			x.M.Release()
			if report := value(recovery.Check(t.Context(), h, nil, nil)); err != nil && report.Err() == nil {
				t.Errorf("the checker passes an entry that gives: %v", err)
			}
		})
	})
}
