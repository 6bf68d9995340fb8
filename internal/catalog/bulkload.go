package catalog

// A load adds any number of containers, with their contents, all or none.
//
//  1. Its owner sets the load cell, then creates hidden containers and fills them.
//     Nobody finds those by name. If the owner dies, the next Reap abandons the load.
//  2. The owner sees that the names are still free, and marks the cell published.
//     This commits.
//  3. Whoever meets a published load finishes it before looking at any name: each
//     hidden container becomes an ordinary one. Of an abandoned one, each is dropped.

import (
	"errors"
	"fmt"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// ErrBusy is returned while somebody else is running a load.
var ErrBusy = errors.New("another load is running")

var errUnfinished = errors.New("a load must be finished first")

const loadCell = usedCell + pmem.Offset(pmem.CellSize)

// loadState is the value of the load cell, or 0. One process's loads all have the
// same value, so a helper could read it, sleep, and then publish the containers of
// that process's next load. So leaving the filling phase adds to createdCell, and
// each round of a helper also claims the count that it read.
//
//	bits 0-1 phase | 2-62 the owner's process
type loadState uint64

type phase uint8

const (
	filling phase = iota + 1
	published
	abandoned

	phaseBits = 2
)

func packLoad(owner pmem.Process, p phase) loadState {
	return loadState(owner)<<phaseBits | loadState(p)
}

func (e loadState) phase() phase        { return phase(e % (1 << phaseBits)) }
func (e loadState) owner() pmem.Process { return pmem.Process(e >> phaseBits) }

func readLoad(x *op.Client) loadState { return loadState(x.Plan.Read(loadCell)) }

// HasLoad reports whether a load is unfinished.
func HasLoad(h *pmem.Heap) bool { return h.Load(loadCell) != 0 }

// chore runs a round that plan puts together, and reports whether it took effect.
func chore(x *op.Client, plan func()) bool {
	x.BeginChore()
	defer x.End()
	plan()
	return x.Commit()
}

// StartLoad makes this process the owner of a new load, or fails with ErrBusy.
func StartLoad(x *op.Client) error {
	h := x.M.Heap()
	return x.Do(func() error {
		for {
			resolveLoad(x, h.Alive)
			if e := readLoad(x); e.phase() == filling {
				return fmt.Errorf("%w in %s", ErrBusy, h.Describe(e.owner()))
			}
			if chore(x, func() { x.Plan.Claim(loadCell, 0, uint64(packLoad(h.Process(), filling))) }) {
				return nil
			}
		}
	})
}

// CreateHidden is Create for the owner of the load, who must not give two hidden containers one name.
// The entry serves until the load is published.
func CreateHidden(x *op.Client, spec Spec) (*Entry, error) {
	return create(x, spec, allocator.Growing, hidden)
}

// PublishLoad gives all the hidden containers their names in one step. It fails with op.ErrExists
// if one has been taken, and the owner must then call AbandonLoad.
func PublishLoad(x *op.Client) error {
	return x.Do(func() error {
		own := packLoad(x.M.Heap().Process(), filling)
		x.BeginOn(backup.Operation{Action: backup.Create})
		err := x.Compose(func() error {
			created, h := x.Plan.Read(createdCell), x.Hazard()
			if readLoad(x) != own {
				return op.ErrDropped
			}
			for cell := range Cells(x) {
				if listing(x.Plan.Read(cell))&(hidden|dropped) != hidden {
					continue
				}
				if e := Read(x, cell, h); e != nil && find(x, e.Name, h) != nil {
					return fmt.Errorf("container %q: %w", e.Name, op.ErrExists)
				}
			}
			planPhase(x, own, published, created)
			return nil
		})
		finishLoad(x)
		return err
	})
}

func planPhase(x *op.Client, e loadState, next phase, created uint64) {
	planCreation(x, created)
	x.Plan.Claim(loadCell, uint64(e), uint64(packLoad(e.owner(), next)))
}

// AbandonLoad drops this process's hidden containers, if it has any. Reap then frees them.
func AbandonLoad(x *op.Client) error { return RecoverLoad(x) }

// RecoverLoad ends a load whose owner is dead. A process calls it on opening a
// heap, since process numbers start again once nobody is attached: a load that
// bears its own number is an earlier process's.
func RecoverLoad(x *op.Client) error {
	h := x.M.Heap()
	return x.Do(func() error {
		resolveLoad(x, func(owner pmem.Process) bool { return owner != h.Process() && h.Alive(owner) })
		return nil
	})
}

func resolveLoad(x *op.Client, alive func(pmem.Process) bool) {
	for {
		created, e := x.Plan.Read(createdCell), readLoad(x)
		if e.phase() != filling || alive(e.owner()) || chore(x, func() { planPhase(x, e, abandoned, created) }) {
			break
		}
	}
	finishLoad(x)
}

// finishLoad is step 3. It runs inside Do, and outside any operation.
func finishLoad(x *op.Client) {
	for {
		created, e := x.Plan.Read(createdCell), readLoad(x)
		if e == 0 || e.phase() == filling {
			return
		}
		claim := func(cell pmem.Offset, old, value uint64) bool {
			return chore(x, func() {
				x.Plan.Claim(createdCell, created, created)
				x.Plan.Claim(cell, old, value)
			})
		}
		complete := true
		for cell := range Cells(x) {
			l := listing(x.Plan.Read(cell))
			if l&(hidden|dropped) != hidden {
				continue
			}
			next := l | dropped
			if e.phase() == published {
				next = l &^ hidden
			}
			complete = claim(cell, uint64(l), uint64(next)) && complete
		}
		if complete && claim(loadCell, uint64(e), 0) {
			return
		}
	}
}
