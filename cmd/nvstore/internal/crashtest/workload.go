package crashtest

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// workload is a set of containers, as one client has them open, and a way to use
// them. It makes every call that can take effect through worker.do, so the
// audit of lanes needs to know nothing else about it.
type workload interface {
	// operate runs an operation, or a few, chosen at random.
	operate(w *worker) error
	// drain takes every value out. No other process has the store open.
	drain(w *worker) error
}

// audited is a workload that has rules of its own, besides those of lanes.
type audited interface {
	// audit comes after drain.
	audit(logs [][]event) error
}

// combined is several workloads as one.
type combined []workload

func (b combined) operate(w *worker) error { return (*pick(w, b)).operate(w) }

func (b combined) drain(w *worker) error {
	for _, part := range b {
		if err := part.drain(w); err != nil {
			return err
		}
	}
	return nil
}

// opener opens a workload's containers, with names from worker.place, as the worker's client.
type opener func(w *worker) (workload, error)

const maxWorkloads = 32

// workloads is filled in by each workload's file.
var workloads = map[string]opener{}

// Workloads returns the names of the workloads.
func Workloads() []string { return slices.Sorted(maps.Keys(workloads)) }

func chooseWorkloads(names []string) ([]string, error) {
	if len(names) == 0 {
		return Workloads(), nil
	}
	for _, name := range names {
		if workloads[name] == nil {
			return nil, fmt.Errorf("%w: there is no workload %q; choose from %s", ErrUsage, name, strings.Join(Workloads(), ", "))
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(names))), nil
}

// intent is what an operation will do if it takes effect. It is logged before the operation runs.
type intent struct {
	from spot
	to   [2]spot
	// took is the token that leaves from. If it is zero, the operation's result says.
	took token
	// gives is the token that each target gets. If it is zero, they get took.
	gives token
	// also are more tokens that leave with took, or arrive with gives.
	also [2]token

	// For jobs: the tokens that a new one waits for, and the lease that the operation ends.
	after [2]token
	ends  lease
}

// lease is a delivery of a token's job.
type lease struct {
	lane  lane
	token token
	// since is after its receive had returned.
	since tick
	// late says that a schedule may have skipped the ticks before this job's.
	late bool
}

// place numbers a container. Zero is none.
type place uint8

// lane is a part of a container whose values are ordered among themselves: the
// whole of it, or one key.
type lane struct {
	place place
	// single says that the lane never holds two values.
	single bool
	key    uint16
}

// side is where in a lane's order a value arrives or leaves.
type side uint8

const (
	anywhere side = iota
	front
	back
)

// spot is a lane and a position in it. Values lie by rank, lowest at the front,
// and within a rank by the side and time of their arrival.
type spot struct {
	lane
	side side
	rank uint8
}

func (p place) at(s side) spot { return spot{lane: lane{place: p}, side: s} }

func (p place) key(key uint16) spot { return spot{lane: lane{place: p, single: true, key: key}} }

func (s spot) ranked(rank uint8) spot {
	s.rank = rank
	return s
}
