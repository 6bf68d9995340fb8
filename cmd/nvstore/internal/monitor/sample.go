// Package monitor samples a live store at a bounded cost, for top and metrics.
//
// [Take], in sample.go, makes a [Sample]; read it first. frame.go renders one as text, screen.go
// shows that on a terminal, and metrics.go renders it for Prometheus.
package monitor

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
	time       time.Time
	checkpoint uint64
	// checkpointer describes the process that is inside a checkpoint, or is "".
	checkpointer string
	containers   []container // by name
	clients      []client    // those of other live processes, by slot
	// sequences has each slot's number of operations.
	sequences []uint64
}

type container struct {
	id         op.ID
	name, kind string
	// length is a queue's unfinished jobs. Unless it is exact, it is a lower bound.
	length int
	exact  bool
	queue  *queueSample
	err    error
}

type queueSample struct {
	jobs.Stats
	settings  jobs.Settings
	schedules []schedule // by name
}

type schedule struct {
	name string
	next time.Time
}

type client struct {
	slot    pmem.Slot
	name    string // "" if anonymous
	process pmem.ProcessInfo
}

// Take samples a store. The containers that can be counted only by a walk share a
// budget of elements, and each passes what it leaves on to the later ones.
func Take(st *nvstore.Store, budget int) (*Sample, error) {
	store, s := (*session.Store)(st), &Sample{time: time.Now()}
	entries, err := store.List()
	if err != nil {
		return nil, err
	}
	if s.Stats, err = st.Stats(); err != nil {
		return nil, err
	}
	walks := 0
	for _, entry := range entries {
		if needsWalk(entry) {
			walks++
		}
	}
	return s, store.Run(nil, func(x *op.Client) error {
		s.readClients(store.Heap())
		for _, entry := range entries {
			c := container{id: entry.ID(), name: entry.Name, kind: entry.Kind}
			if c.count(x, entry, budget/max(walks, 1)); needsWalk(entry) {
				budget, walks = max(budget-c.length, 0), walks-1
			}
			if !errors.Is(c.err, nvstore.ErrDropped) {
				s.containers = append(s.containers, c)
			}
		}
		return nil
	})
}

func needsWalk(entry *catalog.Entry) bool {
	_, measured := entry.Structures[0].Kind.(op.Measured)
	return !measured && entry.Kind != jobs.Kind
}

func (c *container) count(x *op.Client, entry *catalog.Entry, limit int) {
	if entry.Kind != jobs.Kind {
		c.length, c.exact, c.err = x.LenWithin(&entry.Structures[0], limit)
		return
	}
	q, err := jobs.Open(x, entry, jobs.System{})
	if c.err = err; err != nil {
		return
	}
	// With no worker to do this, jobs that are due would never count as ready.
	upkeep := q.Upkeep(x)
	stats, err := q.Stats(x)
	schedules, unlisted := q.Schedules(x)
	c.queue, c.err = &queueSample{Stats: stats, settings: *q.Settings()}, cmp.Or(err, upkeep, unlisted)
	c.length, c.exact = stats.Blocked+stats.Delayed+stats.Ready+stats.Running, true
	for _, s := range schedules {
		c.queue.schedules = append(c.queue.schedules, schedule{s.Name, s.Next.Time()})
	}
}

func (s *Sample) readClients(heap *pmem.Heap) {
	stats, others := heap.Stats(), map[pmem.Process]pmem.ProcessInfo{}
	if s.checkpoint = stats.Checkpoint; stats.Checkpointer != 0 {
		s.checkpointer = heap.Describe(stats.Checkpointer)
	}
	for _, process := range stats.Processes {
		others[process.Process] = process
	}
	delete(others, heap.Process())
	for slot := range heap.Slots() {
		s.sequences = append(s.sequences, backup.Sequence(heap, slot))
		if process, alive := others[heap.Holder(slot)]; alive {
			c := client{slot: slot, process: process}
			if name, firm := backup.Name(heap, slot); firm && backup.VerifyName(heap, slot) == nil {
				c.name = name
			}
			s.clients = append(s.clients, c)
		}
	}
}

// Err returns why the first container that could not be counted could not.
func (s *Sample) Err() error {
	for _, c := range s.containers {
		if c.err != nil {
			return fmt.Errorf("container %q: %w", c.name, c.err)
		}
	}
	return nil
}
