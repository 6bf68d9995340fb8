package pmem

import (
	"fmt"
	"hash/fnv"
	"sync/atomic"

	"github.com/nvstore/nvstore/pmem/internal/layout"
)

// Roots is how many roots a heap has for its user.
const Roots = 64

// The second quarter of the roots' page is the user's. The two words before it say who that is.
const (
	userRoots     = RootsStart + 1024
	structureMark = userRoots - 16 // ownHeap, or 0 in a store of containers
	structureName = userRoots - 8  // the FNV-1a hash of Options.Structure

	ownHeap = 0x7061_6568_206e_776f // "own heap"
)

// Root returns the offset of a word, or a Cell, from which a structure of your own can be found
// again. It is zero in a new heap, and no package of this module touches it. The index is below Roots.
func Root(index int) Offset {
	if index < 0 || index >= Roots {
		panic(fmt.Sprintf("pmem: there is no root %d; a heap has %d", index, Roots))
	}
	return userRoots.Plus(Size(index) * CellSize)
}

// admit refuses an opener who expects another structure than the heap holds. It
// gives an unused heap to whoever opens it alone. The caller holds the open lock.
func (h *Heap) admit(structure string, alone bool) error {
	hash := fnv.New64a()
	hash.Write([]byte(structure))
	if structure != "" && alone && h.Slots() == 0 && (h.Load(structureMark) != ownHeap || h.Load(structureName) == hash.Sum64()) {
		// An opener that is killed before it marks the line leaves no slot, so the next comes here too.
		atomic.StoreUint64(h.region.Word(structureName), hash.Sum64())
		atomic.StoreUint64(h.region.Word(structureMark), ownHeap)
		h.region.MarkLines(layout.PageOf(structureMark), layout.LineOf(structureMark))
	}
	switch own := h.Load(structureMark) == ownHeap; {
	case own && structure == "":
		return fmt.Errorf("%w: %s is the heap of a program's own structure, and only that program can open it", ErrForeign, h.store.Path)
	case structure != "" && (!own || h.Load(structureName) != hash.Sum64()):
		return fmt.Errorf("%w: %s holds something other than the structure %q; give that a directory of its own", ErrForeign, h.store.Path, structure)
	}
	return nil
}
