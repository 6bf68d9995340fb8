package allocator

import "github.com/nvstore/nvstore/pmem"

// The allocator's words in a slot's page.
const (
	intentField = pmem.AllocatorFields // the chunks being worked on
	taggedField = intentField + 1      // the chunks that may hold pending tags
	pinFields   = intentField + 4
	bagFields   = pinFields + pmem.Field(pinsPerSlot)
	bagSize     = int(pmem.DescriptorFields - bagFields)
)

// A bag word is a block's offset, or zero. Its low bits say when the slot owns
// the block; with none set, it does.
const (
	given   = 1 // unless the operation takes effect
	gained  = 2 // if the operation takes effect
	transit = 4 // if the block's tag names the slot
	flags   = 15
)

// bagIndex numbers the words of the bag.
type bagIndex uint8

// tuning bounds what a client keeps for itself.
type tuning struct {
	batch        int       // blocks taken at once
	batchBytes   pmem.Size // ... if they fit in this
	retired      int       // freed blocks kept for reuse
	retiredBytes pmem.Size
	largeFamily  int // see families.go
	// lowest makes each refill search from the start, not from where the last one ended.
	lowest bool
}

var (
	normalTuning = tuning{batch: 32, batchBytes: 64 << 10, retired: 64, retiredBytes: 256 << 10, largeFamily: largeFamily}
	// Under a simulator blocks are reused, and change hands, as soon as they can.
	eagerTuning = tuning{batch: 2, batchBytes: 64 << 10, retired: 1, retiredBytes: 256 << 10}
)

// Arena is one client's allocator. Its bag lives in the slot's page; the lists
// here only index it.
type Arena struct {
	m    *pmem.Memory
	used tag
	tuning

	serving [1 << 8]class // by class: the one of its family whose blocks it was last given
	empty   []bagIndex
	ready   [classCount][]bagIndex // owned, and protected by nobody
	retired []bagIndex             // owned, and perhaps protected
	pending []bagIndex             // given or gained by the running operation

	retiredSize      pmem.Size
	spills           int
	classOf          [bagSize]class // runClass for a block that the bag does not keep
	cursor           [classCount]place
	doublings        [classCount]uint8 // how many times the next batch of a class has doubled
	streaming        bool
	short, borrowing bool               // see reserve.go
	tagged           map[chunk]struct{} // nil after a crash, when taggedField stands in
	scanned          []uint64
	barrier          uint64
}

// runClass marks a block that goes straight back when it is retired: a run, or
// a block of the reserve.
const runClass class = classCount

// Open returns the allocator of m's slot, and finishes any step that the slot's
// last holder left. If that holder was in an operation, Settle must come next.
func Open(m *pmem.Memory) *Arena {
	a := &Arena{m: m, used: tagUsed | tagGuard | tag(m.Slot()), tuning: normalTuning, empty: make([]bagIndex, 0, bagSize)}
	if m.Simulated() {
		a.tuning = eagerTuning
		a.lowest = m.Slot()%3 != 0 // the rest keep the usual path under test
		a.largeFamily = int(m.Slot() % 2)
	}
	for c := range class(classCount) {
		a.serving[c] = c
	}
	for i := range bagSize {
		a.adopt(bagIndex(bagSize - 1 - i))
	}
	a.resumeIntent()
	return a
}

// adopt files a bag word that an earlier holder wrote.
func (a *Arena) adopt(p bagIndex) {
	word := a.word(p)
	if word == 0 {
		a.empty = append(a.empty, p)
		return
	}
	at := a.block(p)
	if at < pmem.DataStart || chunkOf(at) >= chunkCount(a.m) {
		pmem.Damaged(a.m.Slot().At(bagFields+pmem.Field(p)), "a client's block lies outside the heap")
	}
	e := loadChunkWord(a.m, chunkOf(at))
	a.classOf[p] = keptClass(e, at)
	switch {
	case word&transit != 0 && a.tagAt(e, at)|tagGuard != a.used:
		a.offer(chunkOf(at))
		a.drop(p)
	case word&given != 0 && a.tagAt(e, at) == a.pendingTag(tagGiven):
		a.drop(p) // the crash came between the two steps of spill
	case word&(given|gained) != 0:
		a.pending = append(a.pending, p)
	default:
		a.set(p, at, 0)
		a.retire(p)
	}
}

func keptClass(e chunkWord, at pmem.Offset) class {
	if e.state() != small && e.state() != closing || chunkOf(at) < firstOrdinary {
		return runClass
	}
	return e.class() // which is runClass if its code is not valid
}

// tagAt returns the tag of the block at an offset, or zero if none starts there.
func (a *Arena) tagAt(e chunkWord, at pmem.Offset) tag {
	if p, ok := placeIn(e, at); ok {
		return p.tagIn(a.m.Load(p.tagsAt()))
	}
	if e.state() == runHead && at == chunkOf(at).start() {
		return e.tag()
	}
	return 0
}

func (a *Arena) word(p bagIndex) uint64       { return a.m.Own(bagFields + pmem.Field(p)) }
func (a *Arena) block(p bagIndex) pmem.Offset { return pmem.Offset(a.word(p) &^ flags) }

func (a *Arena) set(p bagIndex, at pmem.Offset, flag uint64) {
	a.m.SetOwn(bagFields+pmem.Field(p), uint64(at)|flag)
}

func (a *Arena) drop(p bagIndex) {
	a.set(p, 0, 0)
	a.empty = append(a.empty, p)
}

func pop(list *[]bagIndex) bagIndex {
	last := len(*list) - 1
	p := (*list)[last]
	*list = (*list)[:last]
	return p
}

func (a *Arena) retire(p bagIndex) {
	a.retired = append(a.retired, p)
	if c := a.classOf[p]; c == runClass {
		a.retiredSize += a.retiredBytes + 1
	} else {
		a.retiredSize += classes[c].size
	}
}

// Priority says whether an allocation may use the reserve.
type Priority bool

const (
	// Growing is for operations that add data.
	Growing Priority = false
	// Draining is for operations that free about as much as they take. They
	// may use the reserve when the disk or the cap is full.
	Draining Priority = true
)

// Allocate returns a 16-byte-aligned block of at least size bytes, with
// arbitrary contents. The running operation gives it to a container if it takes
// effect; otherwise it stays the slot's. It may Fence, so a later write to an
// earlier block needs a Flush of its own.
func (a *Arena) Allocate(size pmem.Size, priority Priority) (pmem.Offset, error) {
	if size > maxSmall {
		return a.allocateRun(size, priority)
	}
	wanted := classOf(size)
	c := a.serving[wanted]
	if len(a.ready[c]) == 0 {
		var err error
		if c, err = a.supply(wanted, priority); err != nil {
			return 0, err
		}
	}
	return a.give(pop(&a.ready[c])), nil
}

func (a *Arena) give(p bagIndex) pmem.Offset {
	at := a.block(p)
	a.await(p, at, given)
	return at
}

// await makes a block depend on the verdict. A draft will do: until the operation
// commits, the new word gives the block the same owner as the old one.
func (a *Arena) await(p bagIndex, at pmem.Offset, flag uint64) {
	a.m.Draft(bagFields+pmem.Field(p), uint64(at)|flag)
	a.pending = append(a.pending, p)
}

// Gain notes that the running operation takes a block out of its container. The
// caller must protect the block. It allocates nothing, and so cannot fail.
func (a *Arena) Gain(at pmem.Offset) {
	if len(a.empty) == 0 {
		a.makeRoom(1)
	}
	p := pop(&a.empty)
	a.classOf[p] = keptClass(loadChunkWord(a.m, chunkOf(at)), at)
	a.await(p, at, gained)
}

// Mark is a point in an operation's sequence of Allocate and Gain calls.
type Mark struct{ pending, spills int }

// MaxAfterMark bounds the Allocate and Gain calls that Rewind can be asked to undo.
const MaxAfterMark = 80

// Mark returns the present point, for a Rewind of at most so many calls.
func (a *Arena) Mark(calls int) Mark {
	if calls > 0 && len(a.pending) > bagSize-normalTuning.batch-calls {
		a.spill()
	}
	return Mark{len(a.pending), a.spills}
}

// Rewind undoes the calls since a mark, when an attempt has failed. If they were
// too many for the bag it returns false, and the operation must fail as a whole.
func (a *Arena) Rewind(mark Mark) bool {
	if a.spills != mark.spills {
		return false
	}
	for len(a.pending) > mark.pending {
		a.resolve(pop(&a.pending), false)
	}
	if a.retiredSize > a.retiredBytes {
		a.freeRetired() // or each attempt would take new room for its large values
	}
	return true
}

// Settle ends the running operation. A crash inside it is harmless if it is
// called again with the same verdict.
func (a *Arena) Settle(tookEffect bool) {
	for _, p := range a.pending {
		a.resolve(p, tookEffect)
	}
	a.pending, a.streaming, a.borrowing = a.pending[:0], false, false
	if a.m.Own(taggedField) != 0 {
		a.settleTags(tookEffect)
	}
	if len(a.retired) > a.tuning.retired || a.retiredSize > a.retiredBytes || a.short {
		a.freeRetired()
	}
}

func (a *Arena) resolve(p bagIndex, tookEffect bool) {
	if (a.word(p)&gained != 0) != tookEffect {
		a.drop(p)
		return
	}
	a.set(p, a.block(p), 0)
	a.retire(p)
}

// Keeps reports whether the slot has any blocks.
func (a *Arena) Keeps() bool { return len(a.empty) < bagSize }

// Flush frees the blocks that the slot keeps for reuse. Unlike pmem's Flush, it
// has nothing to do with durability.
func (a *Arena) Flush() {
	for c := range a.ready {
		if len(a.ready[c]) > 0 {
			a.retired = append(a.retired, a.ready[c]...)
			a.ready[c], a.doublings[c] = a.ready[c][:0], 0
		}
	}
	a.freeRetired()
}

// makeRoom empties at least count words of the bag.
func (a *Arena) makeRoom(count int) {
	for _, relief := range [...]func(*Arena){(*Arena).freeRetired, (*Arena).Flush, (*Arena).spill} {
		if len(a.empty) >= count {
			return
		}
		relief(a)
	}
	if len(a.empty) < count {
		panic("allocator: an operation gains more blocks than a bag holds")
	}
}
