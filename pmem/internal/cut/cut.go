// Package cut copies the heap at one instant while clients write. A Cutter, in this file,
// sends the lines to a Sink, and the Gate holds writers back when it cannot keep up.
//
// The method is the double collect of Afek, Attiya, Dolev, Gafni, Merritt and
// Shavit, "Atomic Snapshots of Shared Memory", with two departures. It collects
// the writers' announcements rather than the memory, and copies only what
// changed. Writers do not help, so it leans on the gate to finish.
//
// One pass:
//
//  1. Collect every slot's state: its count, and a digest of the line that it may be writing.
//  2. Copy what a slot may have written without a mark: that line, and its page if it changed.
//  3. Take the dirty marks and copy their lines.
//  4. Copy again each line that two slots announce, and see that the copy has their digest.
//  5. Collect again.
//
// If the two collects agree, no write began during the pass and none that had begun
// landed, so nothing was copied torn, not even a cell. Every earlier write was
// either marked or announced in a collected state. Otherwise the next pass copies what changed meanwhile.
//
// cut.pml is a model of this package and of the writers, under the orderings of amd64 and arm64.
package cut

import (
	"cmp"
	"context"
	"encoding/binary"
	"math/bits"
	"slices"
	"sync/atomic"

	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/mapped"
	"github.com/nvstore/nvstore/pmem/internal/peers"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// SlotState is what a cut knows of a slot.
type SlotState struct {
	count  uint64
	digest uint64        // of the page if count is odd, else of the line under At
	At     layout.Offset // 0 if no write outside the slot's page can be in flight
}

func (s SlotState) differs(other SlotState) bool {
	return s.count != other.count || s.digest != other.digest
}

// digest changes whenever one word does, and otherwise with all but 2^-64 odds.
func digest(r *mapped.Region, span layout.Span) uint64 {
	sum := uint64(span.Start)
	for at := span.Start; at < span.End(); at = at.Plus(layout.WordSize) {
		sum = absorb(sum, r.Load(at))
	}
	return sum
}

func absorb(sum, word uint64) uint64 {
	sum = (sum ^ word) * 0x9e37_79b9_7f4a_7c15
	sum = (sum ^ sum>>32) * 0xd6e8_feb8_6659_fd93
	return sum ^ sum>>29
}

// observe reads Count before At. A client stores them in the other order, so At
// is the counted write's or a later one's, and then the counted write is marked.
func observe(r *mapped.Region, slot layout.Slot) SlotState {
	other := &r.Control.Slots[slot]
	s := SlotState{count: atomic.LoadUint64(&other.Count)}
	if s.count%2 == 1 {
		s.digest = digest(r, layout.Span{Start: slot.Page(), Size: layout.PageSize})
	} else if at := layout.Offset(atomic.LoadUint64(&other.At)); at != 0 && r.Holder(slot) != 0 && r.Readable(at) {
		s.At, s.digest = at, digest(r, layout.Span{Start: at &^ layout.Offset(layout.LineSize-1), Size: layout.LineSize})
	}
	return s
}

func durableState(r *mapped.Region, slot layout.Slot) SlotState {
	other := &r.Control.Slots[slot]
	return SlotState{count: atomic.LoadUint64(&other.DurableCount), digest: atomic.LoadUint64(&other.DurableDigest)}
}

// AllDurable reports whether the last durable checkpoint has every write. It writes nothing.
func AllDurable(r *mapped.Region) bool {
	for slot := range r.Slots() {
		if observe(r, slot).differs(durableState(r, slot)) {
			return false
		}
	}
	for index := range layout.ChunkWords(r.Extent()) {
		if atomic.LoadUint64(&r.Control.DirtyChunks[index])|atomic.LoadUint64(&r.Control.TakenChunks[index]) != 0 {
			return false
		}
	}
	return true
}

// Sink receives a cut. A later copy of a line replaces an earlier one.
type Sink interface {
	// CopyLines takes some lines of a page, whose bytes are all in contents.
	CopyLines(page layout.Offset, lines uint64, contents []byte) error
	// Pause comes between passes. last says that the next is meant to end the cut.
	Pause(last bool) error
}

// Cutter takes cuts. Its user holds the checkpoint lock.
type Cutter struct {
	Region *mapped.Region
	Guard  *peers.Guard
	Step   func() // a simulator's, called between accesses, or nil

	sink Sink
	gate Gate

	copied        []SlotState // each slot as the sink has it
	before, after []SlotState
	lines         int // taken in this pass
	barrier       uint64

	announced []SlotState // see copyShared
	snapshot  []byte
}

func (c *Cutter) yield() {
	if c.Step != nil {
		c.Step()
	}
}

// collect reads the number of slots afresh, so that a new slot makes two collects differ.
func (c *Cutter) collect(into []SlotState) []SlotState {
	into = into[:0]
	for slot := range c.Region.Slots() {
		c.yield()
		into = append(into, observe(c.Region, slot))
	}
	return into
}

// Collect returns the state of each slot. If two collects are equal, nobody wrote between them.
func Collect(r *mapped.Region) []SlotState { return (&Cutter{Region: r}).collect(nil) }

// Begin starts a cut for a sink that has the last durable checkpoint.
func (c *Cutter) Begin(sink Sink) {
	r := c.Region
	c.sink, c.gate.Word, c.copied = sink, &r.Control.Gate, c.copied[:0]
	for slot := range r.Slots() {
		c.copied = append(c.copied, durableState(r, slot))
	}
	// An earlier cut may have taken marks and then died, failed or gone elsewhere.
	for taken := range r.Control.TakenChunks.Below(r.Extent()) {
		c.yield()
		r.Control.DirtyChunks.Add(taken) // it may not have got to all of the chunk's marks
		for index := range layout.PagesPerChunk {
			if lines := atomic.LoadUint64(&r.Marks(taken.Page(index)).Taken); lines != 0 {
				r.MarkLines(taken.Page(index), lines)
			}
		}
	}
}

// BeginAfterBulkCopy is Begin for a sink that was filled while clients wrote. That
// may have torn what any slot was writing, so every slot's page is copied again.
func (c *Cutter) BeginAfterBulkCopy(sink Sink) {
	c.Begin(sink)
	c.copied = nil
}

// Short reports whether the last pass copied few lines.
func (c *Cutter) Short() bool { return c.lines <= FewLines }

// FewLines is a pass short enough to hold writers back for: about 10 µs of copying.
const FewLines = 512

// passesPerHold is how many passes may fail behind the gate before it holds writers twice as long.
const passesPerHold = 8

// Run passes until the sink has one instant. It raises the gate once passes are
// short or have stopped shrinking, which also slows writers that outrun it.
func (c *Cutter) Run(ctx context.Context, gated bool) error {
	defer c.gate.Lower()
	c.gate.hold = ShortHold
	for previous, outrun := 0, 0; ; previous = c.lines {
		if gated {
			c.holdWritersBack()
		}
		if stable, err := c.pass(); stable || err != nil {
			return cmp.Or(err, c.Region.Outgrown())
		}
		if err := c.Guard.Cancelled(ctx); err != nil {
			return err
		}
		if gated && !c.gate.lapsed {
			if outrun++; outrun%passesPerHold == 0 {
				c.gate.hold = min(2*c.gate.hold, longestHold)
			}
		}
		gated = gated || c.Short() || previous != 0 && c.lines > previous/4*3
		if err := c.sink.Pause(gated); err != nil {
			return err
		}
	}
}

// holdWritersBack raises the gate and gives the operations that are past it time to end.
func (c *Cutter) holdWritersBack() {
	c.gate.Raise()
	if c.Step != nil {
		return
	}
	c.after = c.collect(c.after)
	c.gate.await(func() bool {
		c.before, c.after = c.after, c.collect(c.before)
		return slices.Equal(c.before, c.after)
	})
}

func (c *Cutter) pass() (stable bool, err error) {
	c.before = c.collect(c.before)
	if err := c.copyUnmarked(); err != nil {
		return false, err
	}
	c.lines = 0
	for dirty := range c.Region.Control.DirtyChunks.Below(c.Region.Extent()) {
		if err := c.take(dirty); err != nil {
			return false, err
		}
	}
	if same, err := c.copyShared(); !same || err != nil {
		return false, err
	}
	atomic.AddUint64(&c.barrier, 1) // the copies' plain loads come before the second collect
	c.after = c.collect(c.after)
	return slices.Equal(c.before, c.after), nil
}

func (c *Cutter) copyUnmarked() error {
	for index, now := range c.before {
		if index == len(c.copied) {
			c.copied = append(c.copied, SlotState{})
		}
		was := c.copied[index]
		if now.differs(was) && (now.count != was.count || now.count%2 == 1) {
			if err := c.copy(layout.Slot(index).Page(), layout.AllLines); err != nil {
				return err
			}
		}
		// The digest cannot excuse this copy: the write may have undone another
		// client's, which was copied in between.
		if now.At != 0 {
			if err := c.copy(layout.PageOf(now.At), layout.LineOf(now.At)); err != nil {
				return err
			}
		}
		c.copied[index] = now
	}
	return c.copy(0, layout.LineOf(layout.SlotCountWord))
}

func (c *Cutter) copy(page layout.Offset, lines uint64) error {
	c.yield()
	return c.sink.CopyLines(page, lines, c.Region.Bytes(layout.Span{Start: page, Size: layout.PageSize}))
}

// copyShared is step 4. One write can undo another within a pass, and the collects then agree though
// the line was copied in between. That is still an instant, but AllDurable would take it for the latest.
func (c *Cutter) copyShared() (same bool, err error) {
	c.announced = c.announced[:0]
	for _, s := range c.before {
		if s.At &^= layout.Offset(layout.LineSize - 1); s.At != 0 {
			c.announced = append(c.announced, s)
		}
	}
	slices.SortFunc(c.announced, func(a, b SlotState) int { return cmp.Compare(a.At, b.At) })
	var line layout.Offset // the last one copied
	for i, s := range c.announced {
		if i == 0 || s.At != c.announced[i-1].At || s.At == line {
			continue
		}
		page := layout.PageOf(s.At)
		if c.yield(); line == 0 || layout.PageOf(line) != page { // a sink may take the whole page
			c.snapshot = append(c.snapshot[:0], c.Region.Bytes(layout.Span{Start: page, Size: layout.PageSize})...)
		}
		line = s.At
		sum := uint64(line)
		for word := range slices.Chunk(c.snapshot[line-page:][:layout.LineSize], int(layout.WordSize)) {
			sum = absorb(sum, binary.LittleEndian.Uint64(word))
		}
		if sum != s.digest {
			return false, nil
		}
		if err := c.sink.CopyLines(page, layout.LineOf(line), c.snapshot); err != nil {
			return false, err
		}
	}
	return true, nil
}

// take moves a chunk's marks from dirty to taken and copies their lines. A mark
// is in one set or both at every step, so a crash loses none. It clears the
// chunk's bit, then the line's, then copies: the reverse of a writer's order.
func (c *Cutter) take(dirty layout.Chunk) error {
	r, shared := c.Region, c.Region.Control
	c.gate.Renew()
	r.NoteTaken(dirty)
	shared.TakenChunks.Add(dirty)
	c.yield()
	shared.DirtyChunks.Remove(dirty)
	for index := range layout.PagesPerChunk {
		page := dirty.Page(index)
		marks := r.Marks(page)
		lines := atomic.LoadUint64(&marks.Dirty)
		if lines == 0 {
			continue
		}
		c.yield()
		system.StoreRelease(&marks.Taken, marks.Taken|lines)
		atomic.AndUint64(&marks.Dirty, ^lines)
		// On arm64, only the atomic loads in Readable keep the copy's plain ones behind that store.
		if !r.Readable(page) {
			continue
		}
		c.lines += bits.OnesCount64(lines)
		if err := c.copy(page, lines); err != nil {
			return err
		}
	}
	return nil
}

// Retire forgets the marks of a cut that is durable. A crash part way only
// makes the next cut copy more.
func (c *Cutter) Retire() {
	r := c.Region
	for taken := range r.Control.TakenChunks.Below(r.Extent()) {
		c.yield()
		for index := range layout.PagesPerChunk {
			if marks := r.Marks(taken.Page(index)); marks.Taken != 0 {
				system.StoreRelease(&marks.Taken, 0)
			}
		}
		r.Control.TakenChunks.Remove(taken)
	}
	for slot, now := range c.copied {
		if now.differs(durableState(r, layout.Slot(slot))) {
			c.yield()
			system.StoreRelease(&r.Control.Slots[slot].DurableDigest, now.digest)
			system.StoreRelease(&r.Control.Slots[slot].DurableCount, now.count)
		}
	}
}
