package recover

import (
	"context"
	"errors"
	"runtime/debug"
	"slices"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/meta"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// view is a private copy of the heap or of the last checkpoint, with its clients recovered.
type view struct {
	source Source
	heap   *pmem.Heap
	x      *op.Client
	// sequences has each slot's number of operations, or 0 if its record is in doubt.
	sequences []uint64
	// restored counts the chunks whose entries came from the allocator checkpoint.
	restored int
	clients  []Verdict // the named ones
	// problem is the first damage found, or nil for a sound view.
	problem    error
	containers []*container
	// nameless counts directory entries that nothing could be made of.
	nameless int
}

// container is one container as a view has it.
type container struct {
	*catalog.Entry
	view *view
	// unlisted says that the directory had lost it.
	unlisted bool
	parts    []structure
}

// structure is what a walk found of one part.
type structure struct {
	*op.Container
	capacity int
	// badLinks ended the walk early.
	badLinks error
	// strays says that the walk was whole, and that badLinks tells only of nodes which it did not meet.
	strays    bool
	badValues int
	// reached and allocated are the items that the walk, and the census, found.
	reached, allocated []pmem.Offset
}

// harm orders the views of one container, best first.
func (c *container) harm() (harm int64) {
	for _, s := range c.parts {
		if harm += int64(s.badValues); s.badLinks != nil {
			harm += 1 << 40
		}
	}
	return harm
}

func attempt(body func()) (err error) {
	defer op.Guard(debug.SetPanicOnFault(true), &err)
	body()
	return nil
}

func (v *view) do(body func()) error { return v.x.Do(func() error { body(); return nil }) }

func openView(ctx context.Context, dir string, source Source, records *meta.Records) (*view, error) {
	heap, err := pmem.OpenPrivate(ctx, dir, map[Source]pmem.Source{Heap: pmem.SourceHeap, Checkpoint: pmem.SourceCheckpoint}[source])
	if err != nil {
		return nil, err
	}
	v := &view{source: source, heap: heap, sequences: make([]uint64, heap.Slots())}
	// The old slots may be damaged, and recovering them needs the chunk table.
	m, err := heap.TakeNew()
	if errors.Is(err, pmem.ErrLimit) {
		m, _ = heap.Take(pmem.MaxSlots-1, heap.Holder(pmem.MaxSlots-1))
		clear(m.Bytes(m.Slot().Page(), pmem.PageSize))
		err = nil
	}
	if err == nil {
		v.x, err = op.Open(m, kinds)
	}
	if err == nil {
		err = v.do(func() { v.restored = v.x.Arena.Restore(records.Allocator.Chunks) })
	}
	if err != nil {
		return nil, errors.Join(err, heap.Close(ctx))
	}
	for _, verdict := range Sweep(heap) {
		if v.problem == nil {
			v.problem = verdict.Err
		}
		if verdict.Outcome.Action != backup.NoAction && int(verdict.Slot) < len(v.sequences) {
			v.sequences[verdict.Slot] = verdict.Outcome.Sequence
		}
		if verdict.Client != "" {
			v.clients = append(v.clients, verdict)
		}
	}
	return v, nil
}

// survey finds the view's containers and the damage to each.
func (v *view) survey(ctx context.Context, records *meta.Records, progress func(int)) error {
	against := *records
	if v.source == Heap {
		against.Allocator.Checkpoint = 0 // commits that the journal has lost are no fault of the heap
	}
	report, err := Check(ctx, v.heap, &against, progress)
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case err == nil:
		err = report.Err()
	}
	v.problem = errors.Join(v.problem, err)
	known := v.list()
	if v.problem == nil {
		return nil
	}
	walked := allocator.Claims{}
	v.findUnlisted(records, known)
	for _, c := range v.containers {
		for i := range c.parts {
			if v.walk(&c.parts[i], walked); ctx.Err() != nil {
				return ctx.Err()
			}
		}
	}
	return v.census(ctx, walked)
}

func (v *view) add(e *catalog.Entry, unlisted bool) {
	c := &container{Entry: e, view: v, unlisted: unlisted}
	for i := range e.Structures {
		c.parts = append(c.parts, structure{Container: &e.Structures[i], capacity: e.Parts[i].Capacity})
	}
	v.containers = append(v.containers, c)
}

// list reads the directory, and returns the ids in it, those of dropped containers too.
func (v *view) list() map[op.ID]bool {
	known := map[op.ID]bool{}
	_, _ = catalog.List(v.x) // finishes a load that has been published; damage is met again below
	for cell := range catalog.AllCells(v.x) {
		var e *catalog.Entry
		if v.do(func() { e = catalog.Read(v.x, cell, v.x.Hazard()) }) != nil {
			v.nameless++
		} else if e != nil && !known[e.ID()] {
			if known[e.ID()] = true; !e.Dropped {
				v.add(e, false)
			}
		}
	}
	return known
}

// findUnlisted adds the containers that only their own blocks, or the metadata, still describe.
func (v *view) findUnlisted(records *meta.Records, known map[op.ID]bool) {
	found := func(e *catalog.Entry) {
		if e != nil && !known[e.ID()] {
			known[e.ID()], v.nameless = true, max(0, v.nameless-1)
			v.add(e, true)
		}
	}
	_ = attempt(func() { // Check has reported a table that cannot be read
		for block := range v.x.Arena.Blocks() {
			found(catalog.EntryIn(v.x, block))
		}
	})
	for i := range records.Containers {
		found(records.Containers[i].Rebuild(kinds))
	}
}

// walk verifies a structure with no help from the chunk table, which may be what is damaged.
func (v *view) walk(s *structure, walked allocator.Claims) {
	w := &salvageWalker{x: v.x, structure: s, seen: allocator.Claims{}}
	if s.badLinks = v.do(func() { v.x.Walk(s.Container, w) }); s.badLinks == nil {
		walked.Merge(w.seen)
	}
}

type salvageWalker struct {
	*structure
	x       *op.Client
	seen    allocator.Claims
	element op.Element
}

func (w *salvageWalker) Block(span pmem.Span) { w.seen.Claim(span.Start) }

func (w *salvageWalker) Item(at pmem.Offset) {
	if w.x.LoadElement(at, w.Salt(), &w.element); w.element.Verify() != nil {
		w.badValues++
	}
	if w.element.VerifyKey() == nil {
		w.reached = append(w.reached, at)
	}
}

// census gives each allocated block that no whole walk has reached to the
// structure, if any, whose salt its item's check was made with.
func (v *view) census(ctx context.Context, walked allocator.Claims) error {
	var all []*structure
	for _, c := range v.containers {
		for i := range c.parts {
			all = append(all, &c.parts[i])
		}
	}
	var e op.Element
	attribute := func(block pmem.Span) {
		for i, s := range all {
			for links := pmem.Size(0); links <= op.MaxLinks && links < block.Size; links += pmem.WordSize {
				if at := block.Start.Plus(links); v.x.HasItem(at, block.Size-links, s.Salt(), &e) {
					s.allocated = append(s.allocated, at)
					all[0], all[i] = s, all[0] // the next block is likely its too
					return
				}
			}
		}
	}
	_ = attempt(func() { // Check has reported a table that cannot be read
		for block := range v.x.Arena.Blocks() {
			if ctx.Err() != nil {
				return
			}
			if !walked.Has(block.Start) {
				_ = attempt(func() { attribute(block) }) // a block past the end holds nothing
			}
		}
	})
	for _, s := range all {
		if s.badLinks == nil && len(s.allocated) > 0 {
			s.badLinks, s.strays = &pmem.Damage{At: s.allocated[0], What: "no link leads to a node"}, true
			s.allocated = append(s.allocated, s.reached...)
			slices.Sort(s.allocated)
		}
	}
	return ctx.Err()
}

// blank reports whether nothing was ever done in the view, or nothing is left of it.
func (v *view) blank() bool {
	return !slices.ContainsFunc(v.sequences, func(sequence uint64) bool { return sequence != 0 })
}

func (v *view) hasSoundClient(slot pmem.Slot) bool {
	return slices.ContainsFunc(v.clients, func(c Verdict) bool { return c.Slot == slot && c.Err == nil })
}
