package recover

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/nvstore/nvstore/internal/folder"
	"github.com/nvstore/nvstore/internal/meta"
	"github.com/nvstore/nvstore/pmem"
)

// Source is one of the two copies that a store keeps of its data.
type Source string

// The sources.
const (
	Heap       Source = "heap"
	Checkpoint Source = "checkpoint" // the image and the journal
)

// RepairOptions are the settings of Repair.
type RepairOptions struct {
	// From is the only source to use, or "" for both.
	From Source
	// Progress, if not nil, is told now and then how many values a stage has done.
	Progress func(values int)
}

// Repaired is what Repair did.
type Repaired struct {
	Containers []*Salvaged // by name
	Clients    []SalvagedClient
	// Problems has the first damage found in each source that was read and found unsound.
	Problems map[Source]error
	// Metadata is why the metadata could not be read, or nil.
	Metadata error
	// RestoredChunks counts the chunk table's entries that came from the allocator checkpoint.
	RestoredChunks int
	// Behind counts the operations that the heap had begun after the checkpoint, if that was used.
	Behind uint64
	// MayBeBehind says that the checkpoint of a store that was not closed was used, with no heap to count Behind from.
	MayBeBehind bool
	// Nameless counts the containers of which only a damaged directory entry is left.
	Nameless int
}

// Salvaged is what became of one container.
type Salvaged struct {
	Name, Kind string
	From       Source
	// Unlisted says that the directory had lost it.
	Unlisted    bool
	Saved, Lost int
	// SavedByPart divides Saved among the container's parts.
	SavedByPart []int
	// Losses describes the first of the lost values, as far as any trace is left.
	Losses []Loss
	// Relinked has the damage to links that was got past.
	Relinked []error
	// Incomplete says that values may be missing beyond those counted as lost.
	Incomplete bool
	// Disordered says that some runs of values had lost their place.
	Disordered bool
}

// Loss is a value that could not be saved.
type Loss struct {
	Part int
	// Position counts from 0, in the order of a walk.
	Position int
	Key      []byte // nil if there is none, or it is damaged too
	Cause    error
}

// maxLosses bounds a container's report.
const maxLosses = 10_000

func (s *Salvaged) note(part, position int, key []byte, cause error) {
	if len(s.Losses) < maxLosses {
		s.Losses = append(s.Losses, Loss{part, position, bytes.Clone(key), cause})
	}
}

// SalvagedClient is what became of a named client.
type SalvagedClient struct {
	Name string
	// Err says why its bookmark and outcome were not kept. The new store then lacks the client.
	Err error
}

// Complete reports whether everything is known to have been saved, in order.
func (r *Repaired) Complete() bool {
	return r.Nameless == 0 && r.Behind == 0 && !r.MayBeBehind &&
		!slices.ContainsFunc(r.Clients, func(c SalvagedClient) bool { return c.Err != nil }) &&
		!slices.ContainsFunc(r.Containers, func(c *Salvaged) bool { return c.Lost > 0 || c.Incomplete || c.Disordered })
}

// Summary counts what was saved and lost.
func (r *Repaired) Summary() string {
	saved, lost := 0, 0
	for _, c := range r.Containers {
		saved, lost = saved+c.Saved, lost+c.Lost
	}
	return fmt.Sprintf("containers %d, values saved %d, values lost %d", len(r.Containers), saved, lost)
}

// Repair salvages a store into a new one at dest, which must be absent or empty.
// It reads private copies, and never writes to the old store.
//
// A source that is wholly sound is used alone, since it is one instant. Otherwise
// each container comes from the source in which it is least damaged.
func Repair(ctx context.Context, dir, dest string, options RepairOptions) (_ *Repaired, err error) {
	if err := cmp.Or(pmem.Find(ctx, dir), checkDestination(dir, dest)); err != nil {
		return nil, err
	}
	r := &repairer{ctx: ctx, RepairOptions: options, Repaired: Repaired{Problems: map[Source]error{}}}
	if r.records, r.Metadata = meta.Read(dir); r.Metadata != nil {
		r.records = new(meta.Records)
	}
	defer func() {
		for _, v := range r.views {
			err = errors.Join(err, v.heap.Close(ctx))
		}
	}()
	if err := r.openViews(dir); err != nil {
		return nil, err
	}
	chosen, err := r.choose()
	if err == nil {
		err = r.build(dir, dest, chosen)
	}
	if err != nil {
		return nil, err
	}
	r.MayBeBehind = r.MayBeBehind || r.mixed
	return &r.Repaired, nil
}

type repairer struct {
	RepairOptions
	Repaired
	ctx     context.Context
	records *meta.Records
	views   []*view // the one to trust first
	values  int
	mixed   bool // the files were copied at different moments
}

func (r *repairer) openViews(dir string) error {
	for _, source := range []Source{Heap, Checkpoint} {
		if r.From != "" && r.From != source {
			continue
		}
		switch v, err := openView(r.ctx, dir, source, r.records); {
		case errors.Is(err, pmem.ErrCorrupt):
			r.Problems[source] = err
		case err != nil:
			return err
		default:
			r.views = append(r.views, v)
		}
	}
	if len(r.views) == 0 {
		return errors.Join(r.Problems[Heap], r.Problems[Checkpoint])
	}
	// A heap that Open would not trust may mix moments. One that was wiped looks like a new one.
	_, distrusted := r.views[0].heap.Rollback()
	if distrusted || r.views[0].blank() {
		slices.Reverse(r.views)
	}
	// So may the checkpoint of a copy, however sound its containers look.
	if distrusted {
		if err := pmem.Glance(r.ctx, dir, func(*pmem.Heap) {}); errors.Is(err, folder.ErrCopiedInUse) {
			r.mixed = true
			for _, v := range r.views {
				v.problem = err
			}
		}
	}
	for _, v := range r.views {
		if v.blank() && v.problem == nil {
			// Only the files' headers and lengths tell a new store from a wiped one.
			if err := pmem.Glance(r.ctx, dir, func(*pmem.Heap) {}); errors.Is(err, pmem.ErrCorrupt) {
				v.problem = err
			}
		}
	}
	return nil
}

// choose returns the best view of each container.
func (r *repairer) choose() ([]*container, error) {
	for i, v := range r.views {
		if err := v.survey(r.ctx, r.records, r.Progress); err != nil {
			return nil, err
		}
		if v.problem != nil {
			r.Problems[v.source] = v.problem
		} else if i == 0 || len(v.containers) > 0 {
			r.views[0], r.views[i] = v, r.views[0]
			return v.containers, nil
		}
	}
	var chosen []*container
	byName := map[string]int{}
	r.Nameless = r.views[0].nameless
	for _, v := range r.views {
		r.Nameless = min(r.Nameless, v.nameless)
		for _, c := range v.containers {
			if i, taken := byName[c.Name]; !taken {
				byName[c.Name], chosen = len(chosen), append(chosen, c)
			} else if rival := chosen[i]; rival.ID() == c.ID() && c.harm() < rival.harm() {
				chosen[i] = c
			}
		}
	}
	if len(chosen) == 0 && r.views[0].blank() {
		return nil, errors.Join(r.Problems[Heap], r.Problems[Checkpoint])
	}
	return chosen, nil
}

// other returns the view that is not v, or nil.
func (r *repairer) other(v *view) *view {
	for _, candidate := range r.views {
		if candidate != v {
			return candidate
		}
	}
	return nil
}

// drawOn notes what using a view implies.
func (r *repairer) drawOn(v *view) {
	r.RestoredChunks = max(r.RestoredChunks, v.restored)
	heap := r.other(v)
	if v.source != Checkpoint {
		return
	}
	if heap == nil || heap.blank() {
		r.MayBeBehind = v.heap.Stats().Unclosed
		return
	}
	r.Behind = 0
	for slot, later := range heap.sequences {
		if slot < len(v.sequences) {
			later -= min(later, v.sequences[slot])
		}
		r.Behind += later
	}
}
