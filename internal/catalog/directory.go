package catalog

import (
	"cmp"
	"errors"
	"fmt"
	"iter"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// MaxContainers is the number of containers that a store holds.
const MaxContainers = uint64(pmem.ChunkSize / pmem.CellSize)

const (
	// createdCell counts creations, so that two of one name cannot both succeed.
	createdCell = pmem.RootsStart + pmem.Offset(pmem.LineSize)
	// usedCell bounds the cells that were ever set.
	usedCell = createdCell + pmem.Offset(pmem.CellSize)
)

// listing is a directory cell's value.
//
//	bits 0-1 dropped | 2-3 hidden | 4-43 the entry's offset | 44-59 a hash of the name
//
// It is stored with parity. Each flag is two bits, so that a flipped one cannot have
// a container freed, and so that setting it leaves the parity as it was.
type listing uint64

const (
	dropped   listing = 3
	hidden    listing = 3 << 2
	hashShift         = 44
	hashBits          = 16
)

func (l listing) entry() pmem.Offset { return pmem.Offset(l % (1 << hashShift) &^ 15) }

func (l listing) hash() uint16 { return uint16(l >> hashShift) }

// hasParity reports whether a listing has parity, which those of format 1 lack, and whether that holds.
func (l listing) hasParity() bool { return uint64(l) == crc.WithParity(crc.Payload(uint64(l))) }

func hashOf(name string) uint16 { return uint16(crc.Sum([]byte(name))) }

// countIn returns the count in a word that was read from createdCell or usedCell.
func countIn(at pmem.Offset, word uint64) uint64 {
	if !crc.ParityHolds(word) {
		pmem.Damaged(at, "the directory's count fails its check")
	}
	return crc.Payload(word)
}

// planCreation plans to add one to createdCell, given the word that was read there, and returns the sum.
func planCreation(x *op.Client, created uint64) uint64 {
	count := crc.Payload(countIn(createdCell, created) + 1)
	x.Plan.Claim(createdCell, created, crc.WithParity(count))
	return count
}

// Cells yields the directory's cells that have been used.
func Cells(x *op.Client) iter.Seq[pmem.Offset] {
	return func(yield func(pmem.Offset) bool) {
		for i := range usedCells(x) {
			if !yield(cellAt(uint64(i))) {
				return
			}
		}
	}
}

// AllCells yields the cells that are set, for a repair, which cannot trust the bound on them.
func AllCells(x *op.Client) iter.Seq[pmem.Offset] {
	return func(yield func(pmem.Offset) bool) {
		for i := range MaxContainers {
			if x.M.Load(cellAt(i)) != 0 && !yield(cellAt(i)) {
				return
			}
		}
	}
}

func cellAt(index uint64) pmem.Offset {
	return pmem.DirectoryStart.Plus(pmem.Size(index) * pmem.CellSize)
}

// Read returns a cell's entry, protected by h, or nil. It runs inside Do.
func Read(x *op.Client, cell pmem.Offset, h pmem.Hazard) *Entry {
	for {
		l := listing(x.Plan.Read(cell))
		if l == 0 {
			return nil
		}
		if x.Protect(h, l.entry()); listing(x.Plan.Read(cell)) == l {
			e := decode(x, cell, l)
			if l.hash() != hashOf(e.Name) || !crc.ParityHolds(uint64(l)) || (l^l>>1)&0b0101 != 0 {
				pmem.Damaged(cell, "a container's listing is not valid")
			}
			return e
		}
	}
}

// Find returns the container of a name, or op.ErrNotFound.
func Find(x *op.Client, name string) (e *Entry, err error) {
	err = x.Do(func() error {
		finishLoad(x)
		if e = find(x, name, x.Hazard()); e == nil {
			return op.ErrNotFound
		}
		return nil
	})
	return e, err
}

// List returns the containers, in no order.
func List(x *op.Client) (entries []*Entry, err error) {
	err = x.Do(func() error {
		finishLoad(x)
		h := x.Hazard()
		for cell := range Cells(x) {
			if e := Read(x, cell, h); e != nil && !e.Dropped {
				entries = append(entries, e)
			}
		}
		return nil
	})
	return entries, err
}

// Create makes a container. If the name is taken, it returns that container and op.ErrExists.
func Create(x *op.Client, spec Spec) (*Entry, error) { return create(x, spec, allocator.Growing, 0) }

// CreateDraining is Create for a container that helps to empty others. It may use the reserve.
func CreateDraining(x *op.Client, spec Spec) (*Entry, error) {
	return create(x, spec, allocator.Draining, 0)
}

func create(x *op.Client, spec Spec, priority allocator.Priority, flags listing) (e *Entry, err error) {
	if err := backup.CheckName(spec.Name); err != nil {
		return nil, err
	}
	if len(spec.Settings) > maxSettings {
		return nil, fmt.Errorf("%w: a container's settings hold at most %d bytes", pmem.ErrLimit, maxSettings)
	}
	for err = errUnfinished; errors.Is(err, errUnfinished); {
		err = x.Do(func() error {
			finishLoad(x)
			x.BeginOn(backup.Operation{Action: backup.Create})
			x.Priority = priority
			return x.Compose(func() (err error) {
				created := x.Plan.Read(createdCell)
				if readLoad(x).phase() == published {
					return errUnfinished
				}
				if e = find(x, spec.Name, x.Hazard()); e != nil {
					return op.ErrExists
				}
				e, err = planCreate(x, &spec, created, flags)
				return err
			})
		})
	}
	return e, err
}

func planCreate(x *op.Client, spec *Spec, created uint64, flags listing) (*Entry, error) {
	usedWord := x.Plan.Read(usedCell)
	used := countIn(usedCell, usedWord)
	index := uint64(freeCell(x, int(min(used, MaxContainers))))
	if index == MaxContainers {
		return nil, fmt.Errorf("%w: a store holds at most %d containers", pmem.ErrLimit, MaxContainers)
	}
	roots := make([]pmem.Offset, len(spec.Parts))
	for i, part := range spec.Parts {
		var err error
		if roots[i], err = x.CreateRoot(part.Kind, part.Capacity); err != nil {
			return nil, err
		}
	}
	id := op.ID(op.Mix(x.M.Heap().Incarnation() + planCreation(x, created)))
	encoded := encode(cmp.Or(spec.FormerID, id), spec, roots)
	at, err := x.NewZeroed(pmem.Size(len(encoded)))
	if err != nil {
		return nil, err
	}
	copy(x.M.Bytes(at, pmem.Size(len(encoded))), encoded)
	l := listing(crc.WithParity(uint64(listing(at) | listing(hashOf(spec.Name))<<hashShift | flags)))
	x.Plan.Claim(usedCell, usedWord, crc.WithParity(max(used, index+1)))
	x.Plan.Claim(cellAt(index), 0, uint64(l))
	return decode(x, cellAt(index), l), nil
}

// Drop removes a container's name. Operations that start later fail with op.ErrDropped.
func Drop(x *op.Client, e *Entry) error {
	c := &e.Structures[0]
	err := x.Do(func() error {
		if err := x.Enter(c); err != nil {
			return err
		}
		x.BeginOn(backup.Operation{Action: backup.Drop, Container: uint64(c.ID)})
		return x.Compose(func() error {
			if x.Plan.Read(c.Cell) != c.Listing {
				return op.ErrDropped
			}
			x.Plan.Claim(c.Cell, c.Listing, c.Listing|uint64(dropped))
			return nil
		})
	})
	if err == nil {
		x.M.Heap().WakeAll()
	}
	return err
}

// NothingToReap reports, with no client and no write, whether Reap has nothing to do.
func NothingToReap(h *pmem.Heap) bool {
	for i := range uint64(Size(h)) {
		if listing(h.Load(cellAt(i)))&dropped != 0 {
			return false
		}
	}
	return h.Load(loadCell) == 0
}

// Reap frees the dropped containers that no operation is inside, and returns the first error.
func Reap(x *op.Client) error {
	var doomed []pmem.Offset
	first := x.Do(func() error {
		resolveLoad(x, x.M.Heap().Alive)
		for cell := range Cells(x) {
			if listing(x.Plan.Read(cell))&dropped != 0 {
				doomed = append(doomed, cell)
			}
		}
		return nil
	})
	for _, cell := range doomed {
		if err := ReapCell(x, cell); first == nil {
			first = err
		}
	}
	return first
}

// ReapCell is Reap of the container in one cell.
func ReapCell(x *op.Client, cell pmem.Offset) error {
	return x.Do(func() error { reap(x, cell); return nil })
}

func reap(x *op.Client, cell pmem.Offset) {
	e := Read(x, cell, x.Hazard())
	// Another reaper, dead or alive, is inside too, so at most one gets past here.
	if e == nil || !e.Dropped || x.Arena.Shared(e.block.Start) {
		return
	}
	l := e.Structures[0].Listing | uint64(dropped)
	if x.Plan.Read(cell) != l {
		return
	}
	x.BeginChore()
	e.Walk(x, func(block pmem.Span) { x.Arena.Condemn(block.Start) }, func(*op.Element) {})
	x.Plan.Claim(cell, l, 0)
	x.Commit()
}

// Walk verifies a container that nobody is changing, and reports each block and each element.
func (e *Entry) Walk(x *op.Client, block func(pmem.Span), element func(*op.Element)) {
	block(e.block)
	for i := range e.Structures {
		c, hazards := &e.Structures[i], x.HazardMark()
		x.Walk(c, &walker{x: x, salt: c.Salt(), block: block, element: element})
		x.ReuseHazards(hazards)
	}
}

type walker struct {
	x       *op.Client
	salt    uint64
	block   func(pmem.Span)
	element func(*op.Element)
	current op.Element
}

func (w *walker) Block(span pmem.Span) { w.block(span) }

func (w *walker) Item(at pmem.Offset) {
	w.x.LoadElement(at, w.salt, &w.current)
	if _, value := w.current.Spans(); value.Size != 0 {
		w.block(value)
	}
	w.element(&w.current)
}

// NameOf returns the name of the container that has an id, or "" if there is none.
func NameOf(x *op.Client, id op.ID) (string, error) {
	entries, err := List(x)
	for _, e := range entries {
		if e.ID() == id {
			return e.Name, nil
		}
	}
	return "", err
}
