// Package meta is a store's record of metadata, kept by pebble in meta/: the
// catalog, the history of recoveries, and allocator checkpoints.
//
// It describes the heap and never rules it. It is written after the state that
// it describes is durable, may lag, and may be missing or damaged. Only check,
// repair and history read it.
//
// [Read] and [Update] hold the database briefly, and see all of it as [Records]. Read records.go first, then database.go.
package meta

import (
	"slices"
	"time"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// The bounds on what is kept of the past.
const (
	MaxEvents = 500
	MaxTotals = 200
)

// Records is everything that the metadata holds.
type Records struct {
	Containers []Container // by id
	Events     []Event     // oldest first
	Allocator  Checkpoint  // the latest
	Totals     []Totals    // oldest first
}

// Container is a catalog entry. Names are bytes, which JSON keeps exactly.
type Container struct {
	ID       op.ID       `json:"id"`
	Entry    pmem.Offset `json:"entry"`
	Name     []byte      `json:"name"`
	Kind     string      `json:"kind"`
	Settings []byte      `json:"settings,omitempty"`
	Parts    []Part      `json:"parts"`
}

// Part is one structure of a container.
type Part struct {
	Kind     op.KindCode `json:"kind"`
	Capacity int         `json:"capacity,omitempty"`
	Root     pmem.Offset `json:"root"`
}

// EventKind says what happened to a store.
type EventKind string

// The kinds of event.
const (
	Recovery EventKind = "recovery" // a dead client was recovered
	Rollback EventKind = "rollback" // the store went back to a checkpoint
	Repair   EventKind = "repair"   // the store was salvaged from another
	Reset    EventKind = "reset"    // damaged metadata was started afresh
)

// Event is a line of the history.
type Event struct {
	Number uint64    `json:"-"` // from 1, given by Append
	Time   time.Time `json:"time"`
	Kind   EventKind `json:"kind"`
	// Detail is a recovery's step, a rollback's cause or a repair's summary.
	Detail string `json:"detail,omitempty"`
	// Checkpoint is the one that a rollback went to.
	Checkpoint uint64 `json:"checkpoint,omitempty"`

	// The rest describes a recovery.
	Slot    pmem.Slot `json:"slot,omitempty"`
	Client  []byte    `json:"client,omitempty"`
	Process string    `json:"process,omitempty"`
	// Operation is "" if the client died between operations.
	Operation   string `json:"operation,omitempty"`
	Sequence    uint64 `json:"sequence,omitempty"`
	ContainerID op.ID  `json:"containerId,omitempty"`
	Container   []byte `json:"container,omitempty"`
	TookEffect  bool   `json:"tookEffect,omitempty"`
	Damage      string `json:"damage,omitempty"`
}

// Totals is the space in use at one time.
type Totals struct {
	Time time.Time `json:"time"`
	// Checkpoint is a checkpoint of the heap that is no older than these figures.
	Checkpoint uint64    `json:"checkpoint"`
	Blocks     int       `json:"blocks"`
	Used       pmem.Size `json:"usedBytes"`
	Backed     pmem.Size `json:"backedBytes"`
}

// Checkpoint is each chunk's class and use.
type Checkpoint struct {
	Totals
	Chunks []allocator.ChunkUse
}

// Append adds events to the history, and forgets the oldest past the bound.
func (r *Records) Append(events ...Event) {
	for _, event := range events {
		if event.Number = 1; len(r.Events) > 0 {
			event.Number += r.Events[len(r.Events)-1].Number
		}
		r.Events = append(r.Events, event)
	}
	r.Events = r.Events[max(0, len(r.Events)-MaxEvents):]
}

// SetCheckpoint replaces the allocator checkpoint, and adds its totals to the series.
func (r *Records) SetCheckpoint(c Checkpoint) {
	r.Allocator, r.Totals = c, append(r.Totals, c.Totals)
	if len(r.Totals) <= MaxTotals {
		return
	}
	// The point to go leaves the smallest gap for its age, so the series keeps
	// its first point and grows sparser towards it.
	gap := func(i int) float64 {
		return r.Totals[i+1].Time.Sub(r.Totals[i-1].Time).Seconds() / (1 + c.Time.Sub(r.Totals[i].Time).Abs().Seconds())
	}
	least := 1
	for i := 2; i < len(r.Totals)-1; i++ {
		if gap(i) < gap(least) {
			least = i
		}
	}
	r.Totals = slices.Delete(r.Totals, least, least+1)
}
