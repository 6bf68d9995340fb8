package recover

import (
	"cmp"
	"context"
	"fmt"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/meta"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
)

// maxProblems keeps a report readable when a lost link orphans a million blocks.
const maxProblems = 100

// Report is what Check found.
type Report struct {
	Containers int
	Items      int
	Blocks     int
	// Problems holds the first of them. Each matches pmem.ErrCorrupt.
	Problems []error
	// ProblemCount counts them all.
	ProblemCount int
}

func (r *Report) note(err error) {
	if err == nil {
		return
	}
	if r.ProblemCount++; len(r.Problems) < maxProblems {
		r.Problems = append(r.Problems, err)
	}
}

// Err returns nil for a sound store, and otherwise the first problem.
func (r *Report) Err() error {
	switch r.ProblemCount {
	case 0:
		return nil
	case 1:
		return r.Problems[0]
	}
	return fmt.Errorf("%w (and %d more)", r.Problems[0], r.ProblemCount-1)
}

// Check recovers every slot of a heap that nobody else uses, such as a cut, and
// verifies every structure, checksum and block. The error is for a check that could not finish.
//
// It also holds the heap against records, if not nil, which must have been read before
// the copy was made; metadata that only lags is no problem. Progress, if not nil, is
// told now and then how many items are done.
func Check(ctx context.Context, h *pmem.Heap, records *meta.Records, progress func(items int)) (*Report, error) {
	records = cmp.Or(records, new(meta.Records))
	c := checker{ctx: ctx, progress: progress, listed: map[op.ID]*catalog.Entry{}}
	for _, verdict := range Sweep(h) {
		c.note(verdict.Err)
	}
	c.note(session.VerifySlotCount(h))
	x, err := session.Examiner(h, kinds)
	if err != nil {
		return nil, err
	}
	defer x.M.Release()
	c.x, c.audit = x, x.Arena.NewAudit()
	var cells []pmem.Offset
	c.try("the directory", func() {
		for cell := range catalog.Cells(x) {
			cells = append(cells, cell)
		}
	})
	for _, cell := range cells {
		c.container(cell)
	}
	c.outcomes(h)
	c.note(records.LostCheckpoints(h))
	c.try("the metadata", func() { c.compare(records) })
	c.try("the chunk table", func() {
		for fault := range c.audit.Faults() {
			c.note(fault)
		}
	})
	return &c.Report, ctx.Err()
}

type checker struct {
	Report
	ctx      context.Context
	progress func(int)
	x        *op.Client
	audit    *allocator.Audit
	listed   map[op.ID]*catalog.Entry
}

// try runs a part of the check, which damage ends early.
func (c *checker) try(subject string, part func()) {
	if c.ctx.Err() != nil {
		return
	}
	if err := c.x.Do(func() error { part(); return nil }); err != nil {
		c.note(fmt.Errorf("%s: %w", subject, err))
	}
}

func (c *checker) container(cell pmem.Offset) {
	var e *catalog.Entry
	if c.try("the directory", func() { e = catalog.Read(c.x, cell, c.x.Hazard()) }); e == nil {
		return
	}
	if c.listed[e.ID()] = e; !e.Dropped {
		c.Containers++
	}
	subject := fmt.Sprintf("container %q", e.Name)
	block := func(span pmem.Span) {
		c.audit.Reach(span)
		c.Blocks++
	}
	c.try(subject, func() {
		e.Walk(c.x, block, func(element *op.Element) {
			if err := element.Verify(); err != nil {
				c.note(fmt.Errorf("%s: %w", subject, err))
			}
			if c.Items++; c.Items%(1<<16) == 0 {
				c.tick()
			}
		})
	})
}

func (c *checker) compare(records *meta.Records) {
	for _, recorded := range records.Containers {
		switch e := c.listed[recorded.ID]; {
		case e == nil && recorded.Stranded(c.x):
			c.note(fmt.Errorf("container %q: %w", recorded.Name, &pmem.Damage{At: recorded.Entry, What: "the directory has lost it"}))
		case e != nil && !recorded.Matches(e):
			c.note(fmt.Errorf("container %q: %w", e.Name, &pmem.Damage{At: recorded.Entry, What: "its catalog entry differs from the metadata's"}))
		}
	}
	for _, use := range records.Allocator.Chunks {
		if c.x.Arena.Lost(use) {
			c.note(&pmem.Damage{At: use.Start, What: "the chunk table has lost a chunk that the allocator checkpoint has"})
		}
	}
}

func (c *checker) tick() {
	if c.progress != nil {
		c.progress(c.Items)
	}
	if c.ctx.Err() != nil {
		pmem.Damaged(0, "the check was interrupted") // unwinds the walk; Check returns the context's error
	}
}

// outcomes verifies the result that each named client may still ask for.
func (c *checker) outcomes(h *pmem.Heap) {
	for slot := range h.Slots() {
		name, firm := backup.Name(h, slot)
		if !firm {
			continue
		}
		m, ok := h.Take(slot, 0)
		if !ok {
			continue // Sweep has reported why
		}
		x, err := op.Open(m, kinds)
		if err != nil {
			m.Release()
			continue // likewise
		}
		last := x.Record.Last()
		if _, err = x.Result(&last); err == nil && x.Record.Interrupted() {
			latest, _ := x.Record.Latest()
			_, err = x.Result(&latest)
		}
		if err != nil {
			c.note(fmt.Errorf("the outcome of client %q: %w", name, err))
		}
		m.Release()
	}
}
