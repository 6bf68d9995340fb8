package meta

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// Describe returns the record of a catalog entry.
func Describe(e *catalog.Entry) Container {
	c := Container{ID: e.ID(), Entry: e.Structures[0].Entry, Name: []byte(e.Name), Kind: e.Kind, Settings: e.Settings}
	for i, part := range e.Parts {
		c.Parts = append(c.Parts, Part{Kind: part.Kind.Code(), Capacity: part.Capacity, Root: e.Structures[i].Root})
	}
	return c
}

// Matches reports whether a record describes a catalog entry.
func (c *Container) Matches(e *catalog.Entry) bool {
	d := Describe(e)
	return c.ID == d.ID && c.Entry == d.Entry && c.Kind == d.Kind && bytes.Equal(c.Name, d.Name) &&
		bytes.Equal(c.Settings, d.Settings) && slices.Equal(c.Parts, d.Parts)
}

// Rebuild returns the catalog entry that a record describes, or nil if its parts are
// not valid. It is in no directory, so its structures can be read but not entered.
func (c *Container) Rebuild(kinds op.Kinds) *catalog.Entry {
	e := &catalog.Entry{Spec: catalog.Spec{Name: string(c.Name), Kind: c.Kind, Settings: c.Settings}}
	for _, part := range c.Parts {
		read := catalog.Part{Kind: kinds.ByCode(part.Kind), Capacity: part.Capacity}
		if !read.Valid() {
			return nil
		}
		e.Parts = append(e.Parts, read)
		e.Structures = append(e.Structures, op.Container{Kind: read.Kind, Root: part.Root, ID: c.ID, Entry: c.Entry})
	}
	if len(e.Parts) == 0 {
		return nil
	}
	return e
}

// Stranded reports whether the entry of a container that the directory lacks is
// still allocated. That tells a lost container from a dropped one. It runs inside Do.
func (c *Container) Stranded(x *op.Client) bool {
	return x.Arena.SizeAt(c.Entry) != 0 && op.ID(x.M.Load(c.Entry)) == c.ID
}

// LostCheckpoints returns damage if a private copy's rollback goes further back
// than the metadata has seen the store durable. The journal alone cannot tell a
// damaged commit from one that a power cut tore.
func (r *Records) LostCheckpoints(private *pmem.Heap) error {
	if rollback, due := private.Rollback(); due && rollback.Checkpoint < r.Allocator.Checkpoint {
		return fmt.Errorf("%w: its journal ends at checkpoint %d, but the metadata has seen %d", pmem.ErrCorrupt, rollback.Checkpoint, r.Allocator.Checkpoint)
	}
	return nil
}

// Survey is what the heap says that the metadata should hold.
type Survey struct {
	containers []Container
	// names has those of dropped containers too, for the events.
	names map[op.ID][]byte
	// checkpoint is nil if the recorded one will do.
	checkpoint *Checkpoint
}

// TakeSurvey reads a live heap. It takes an allocator checkpoint if chunks have
// changed their use since the recorded one, or if recount is set.
//
// Only a sound heap wins: what damage has taken from it stays on record, for repair.
func TakeSurvey(x *op.Client, recorded *Records, recount bool) (*Survey, error) {
	s := &Survey{names: map[op.ID][]byte{}}
	err := x.Do(func() error {
		h := x.Hazard()
		for cell := range catalog.Cells(x) {
			if e := catalog.Read(x, cell, h); e != nil {
				if s.names[e.ID()] = []byte(e.Name); !e.Dropped {
					s.containers = append(s.containers, Describe(e))
				}
			}
		}
		tableLost := slices.ContainsFunc(recorded.Allocator.Chunks, x.Arena.Lost)
		for _, c := range recorded.Containers {
			if s.names[c.ID] == nil && (tableLost || c.Stranded(x)) {
				s.containers = append(s.containers, c)
			}
			s.names[c.ID] = c.Name
		}
		sameShape := func(a, b allocator.ChunkUse) bool { return a.Start == b.Start && a.BlockSize == b.BlockSize }
		if !tableLost && (recount || !slices.EqualFunc(slices.Collect(x.Arena.Shapes()), recorded.Allocator.Chunks, sameShape)) {
			s.checkpoint = count(x.Arena)
		}
		return nil
	})
	slices.SortFunc(s.containers, func(a, b Container) int { return cmp.Compare(a.ID, b.ID) })
	return s, err
}

func count(arena *allocator.Arena) *Checkpoint {
	c := &Checkpoint{Totals: Totals{Time: time.Now()}, Chunks: slices.Collect(arena.Usage())}
	for _, use := range c.Chunks {
		c.Blocks += use.Blocks
		c.Used += pmem.Size(use.Blocks) * use.BlockSize
	}
	return c
}

// Differs reports whether the survey has anything to add to the records.
func (s *Survey) Differs(r *Records) bool {
	return s.checkpoint != nil || !slices.EqualFunc(s.containers, r.Containers, func(a, b Container) bool { return a.ID == b.ID })
}

// Apply puts the survey in the records. The heap must have been synced since it
// was taken, and stats read after that.
func (s *Survey) Apply(r *Records, stats pmem.Stats) {
	if r.Containers = s.containers; s.checkpoint != nil {
		s.checkpoint.Checkpoint, s.checkpoint.Backed = stats.Checkpoint, stats.Backed
		r.SetCheckpoint(*s.checkpoint)
	}
}

// NameOf returns the name of a container, or nil if there is no trace of it.
func (s *Survey) NameOf(id op.ID) []byte { return s.names[id] }
