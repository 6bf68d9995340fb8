// Package sample reads a live store's counts at a bounded cost, for top, metrics and the
// dashboard. [Take] makes a [Sample]; read sample.go first.
package sample

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
)

// Sample is a store at about one time.
type Sample struct {
	nvstore.Stats
	Time time.Time
	// FreeDisk is the bytes free on the store's filesystem, or -1 if that is not known.
	FreeDisk   int64
	Checkpoint uint64
	// Checkpointer describes the process that is inside a checkpoint, or is "".
	Checkpointer string
	Containers   []Container // by name
	// Clients are those of other live processes, and OwnClients this one's, by slot.
	Clients, OwnClients []Client
	// Sequences has each slot's number of operations.
	Sequences []uint64
}

// Container is a container's counts, unless Err hides them.
type Container struct {
	ID         op.ID
	Name, Kind string
	// Length is a queue's unfinished jobs. Unless it is Exact, it is a lower bound.
	Length int
	Exact  bool
	Queue  *Queue // nil for other kinds
	Err    error
}

// Queue is what a job queue has besides its length.
type Queue struct {
	jobs.Stats
	Settings  jobs.Settings
	Schedules []Schedule // by name
}

// Schedule is a schedule's next tick.
type Schedule struct {
	Name string
	Next time.Time
}

// Client is a slot that a live process holds.
type Client struct {
	Slot    pmem.Slot
	Name    string // "" if anonymous
	Process pmem.ProcessInfo
	// Pending says that it is in an operation: Doing, on a Container, which may be 0.
	Pending   bool
	Doing     backup.Action
	Container op.ID
}

// Take samples a store. The containers that can be counted only by a walk share a
// budget of elements, and each passes what it leaves on to the later ones.
func Take(st *nvstore.Store, budget int) (*Sample, error) {
	store, s := (*session.Store)(st), &Sample{Time: time.Now()}
	entries, err := store.List()
	if err != nil {
		return nil, err
	}
	if s.Stats, err = st.Stats(); err != nil {
		return nil, err
	}
	s.FreeDisk = freeDisk(store.Heap().Dir())
	walks := 0
	for _, entry := range entries {
		if needsWalk(entry) {
			walks++
		}
	}
	return s, store.Run(nil, func(x *op.Client) error {
		s.readClients(store.Heap())
		for _, entry := range entries {
			c := Container{ID: entry.ID(), Name: entry.Name, Kind: entry.Kind}
			if c.count(x, entry, budget/max(walks, 1)); needsWalk(entry) {
				budget, walks = max(budget-c.Length, 0), walks-1
			}
			if !errors.Is(c.Err, nvstore.ErrDropped) {
				s.Containers = append(s.Containers, c)
			}
		}
		return nil
	})
}

func needsWalk(entry *catalog.Entry) bool {
	_, measured := entry.Structures[0].Kind.(op.Measured)
	return !measured && entry.Kind != jobs.Kind
}

func (c *Container) count(x *op.Client, entry *catalog.Entry, limit int) {
	if entry.Kind != jobs.Kind {
		c.Length, c.Exact, c.Err = x.LenWithin(&entry.Structures[0], limit)
		return
	}
	q, err := jobs.Open(x, entry, jobs.System{})
	if c.Err = err; err != nil {
		return
	}
	// With no worker to do this, jobs that are due would never count as ready.
	upkeep := q.Upkeep(x)
	stats, err := q.Stats(x)
	schedules, unlisted := q.Schedules(x)
	c.Queue, c.Err = &Queue{Stats: stats, Settings: *q.Settings()}, cmp.Or(err, upkeep, unlisted)
	c.Length, c.Exact = stats.Blocked+stats.Delayed+stats.Ready+stats.Running, true
	for _, s := range schedules {
		c.Queue.Schedules = append(c.Queue.Schedules, Schedule{s.Name, s.Next.Time()})
	}
}

func (s *Sample) readClients(heap *pmem.Heap) {
	stats, living := heap.Stats(), map[pmem.Process]pmem.ProcessInfo{}
	if s.Checkpoint = stats.Checkpoint; stats.Checkpointer != 0 {
		s.Checkpointer = heap.Describe(stats.Checkpointer)
	}
	for _, process := range stats.Processes {
		living[process.Process] = process
	}
	for slot := range heap.Slots() {
		s.Sequences = append(s.Sequences, backup.Sequence(heap, slot))
		if process, alive := living[heap.Holder(slot)]; alive {
			c := Client{Slot: slot, Process: process}
			if name, firm := backup.Name(heap, slot); firm && backup.VerifyName(heap, slot) == nil {
				c.Name = name
			}
			operation, pending := backup.Underway(heap, slot)
			c.Pending, c.Doing, c.Container = pending, operation.Action, op.ID(operation.Container)
			if process.Process == heap.Process() {
				s.OwnClients = append(s.OwnClients, c)
			} else {
				s.Clients = append(s.Clients, c)
			}
		}
	}
}

// Err returns why the first container that could not be counted could not.
func (s *Sample) Err() error {
	for _, c := range s.Containers {
		if c.Err != nil {
			return fmt.Errorf("container %q: %w", c.Name, c.Err)
		}
	}
	return nil
}
