package backup

import (
	"errors"
	"strings"
	"testing"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/pmem"
)

func newRecord(t *testing.T, h *pmem.Heap) *Record {
	m, err := h.TakeNew()
	if err != nil {
		t.Fatal(err)
	}
	return Open(m, allocator.Open(m))
}

func operate(t *testing.T, r *Record, action Action, bookmark string, tookEffect bool) {
	t.Helper()
	if err := r.SetBookmark([]byte(bookmark)); err != nil {
		t.Fatal(err)
	}
	r.Begin(Operation{Action: action})
	r.SetNumbers(uint64(len(bookmark)), 1)
	r.Decide(tookEffect)
	r.Settle()
}

func TestLastOutcomeOutlivesFailuresAndChores(t *testing.T) {
	r, longest := newRecord(t, testbed.Heap(t, 0)), strings.Repeat("b", maxBookmark)
	r.Claim("a")
	operate(t, r, Push, "first", true)
	operate(t, r, Pop, longest, true)
	operate(t, r, Delete, "failed", false)
	operate(t, r, Move, "failed too", false)
	r.BeginChore()
	r.Decide(true)

	r = Open(r.m, r.arena)
	last := r.Last()
	if last.Sequence != 2 || last.Action != Pop || string(last.Bookmark) != longest || last.Numbers != [2]uint64{maxBookmark, 1} {
		t.Errorf("the last outcome is %+v", last)
	}
	if latest, tookEffect := r.Latest(); tookEffect || latest.Sequence != 4 || latest.Action != Move || latest.Result != (Result{}) {
		t.Errorf("the latest attempt is %+v, %t", latest, tookEffect)
	}
	if err := r.SetBookmark([]byte(longest + "b")); !errors.Is(err, pmem.ErrLimit) || string(r.bookmark.bytes[:]) != longest {
		t.Errorf("a bookmark past the limit gave %v and left %q", err, r.bookmark.bytes)
	}
}

func TestDamagedBookmarkStaysSoUntilItIsSet(t *testing.T) {
	r := newRecord(t, testbed.Heap(t, 0))
	r.Claim("a")
	operate(t, r, Push, "offset", true)
	f := r.head.fields(true) + bookmarkWords
	r.m.SetOwn(f, r.m.Own(f)^1)
	for range 2 {
		r = Open(r.m, r.arena)
		r.Begin(Operation{Action: Push})
		if r.Decide(true); r.Last().Damaged == 0 {
			t.Fatalf("an operation has hidden the damage: %+v", r.Last())
		}
	}
	if operate(t, r, Push, "", true); r.Last().Damaged != 0 {
		t.Error("a new bookmark reads as damaged")
	}
}

func TestOutcomeIsWholeAtEveryStep(t *testing.T) {
	r := newRecord(t, testbed.Heap(t, 0))
	r.Claim("a")
	operate(t, r, Push, "old", true)
	seen := map[string]bool{}
	r.m.SetStep(func() {
		last := r.Last()
		want := map[uint64]string{1: "old", 2: "the new one"}[last.Sequence]
		if seen[want] = true; string(last.Bookmark) != want || last.Numbers[0] != uint64(len(want)) {
			t.Errorf("a crash would leave %+v", last)
		}
	})
	operate(t, r, Pop, "the new one", true)
	operate(t, r, Pop, "one that fails", false)
	if len(seen) != 2 {
		t.Errorf("the steps showed the bookmarks %v", seen)
	}
}

func TestNames(t *testing.T) {
	h, longest := testbed.Heap(t, 0), strings.Repeat("n", maxName)
	first, second := newRecord(t, h), newRecord(t, h)
	operate(t, second, Push, "", true)
	if !first.Claim(longest) || second.Claim(longest) || HasName(h, second.m.Slot()) {
		t.Fatal("a name did not go to its first bidder alone")
	}
	if name, firm := Name(h, first.m.Slot()); name != longest || !firm {
		t.Fatalf("the name reads as %q, %t", name, firm)
	}
	if _, found := Find(h, longest[1:], pmem.MaxSlots); found {
		t.Fatal("a name was found by its prefix")
	}
	if first.Forget(); !second.Claim(longest) || second.Last().Sequence != 0 {
		t.Fatalf("a forgotten name could not be had afresh: %+v", second.Last())
	}
	for name, want := range map[string]error{"": pmem.ErrLimit, longest: nil, longest + "n": pmem.ErrLimit} {
		if err := CheckName(name); !errors.Is(err, want) {
			t.Errorf("a name of %d bytes gave %v", len(name), err)
		}
	}
}
