package catalog

// This file finds a name, or a free cell, without reading the whole directory each time.
// Nothing of it is stored. Each client has an index of its own, so none waits for another.

import (
	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// usedCells returns the number of cells that have ever been set.
func usedCells(x *op.Client) int {
	return int(min(countIn(usedCell, x.Plan.Read(usedCell)), MaxContainers))
}

// Size is at least the number of containers. It needs no client.
func Size(h *pmem.Heap) int { return int(min(crc.Payload(h.Load(usedCell)), MaxContainers)) }

// updateIndex gives the client's index every container that is in the directory now. It may keep some that have gone.
//
// Only a creation fills a cell, and each is counted. So the reading can stop once it has found as
// many newly filled cells as the count has grown by, unless the count has grown again meanwhile.
// It starts where the last one was, since creations tend to fill cells in order.
func updateIndex(x *op.Client) {
	index, created := &x.Directory, x.Plan.Read(createdCell)
	counted := index.First != nil && crc.ParityHolds(created) && crc.ParityHolds(index.Created)
	if counted && created == index.Created {
		return
	}
	used, missing := usedCells(x), crc.Payload(created)-crc.Payload(index.Created)
	if index.First == nil {
		index.First = make(map[uint16]uint16, used)
	}
	if more := used - len(index.Listings); more > 0 {
		index.Listings, index.Next = append(index.Listings, make([]uint64, more)...), append(index.Next, make([]uint16, more)...)
	}
	// Damage may end the reading at any cell, and what has been found by then cannot be counted again.
	// The next reading then finds too few, and so reads every cell.
	for step, start := 0, index.Newest; step < used; step++ {
		i := (start + step) % used
		l := listing(x.Plan.Read(cellAt(uint64(i))))
		if !remember(index, i, l&^(dropped|hidden)) || l == 0 || !crc.ParityHolds(uint64(l)) {
			continue
		}
		index.Newest = i
		if missing--; counted && missing == 0 && x.Plan.Read(createdCell) == created {
			break
		}
	}
	index.Created = created
}

// remember puts a cell's listing in the index, and reports whether that had another.
func remember(index *op.DirectoryIndex, i int, l listing) bool {
	old, self := listing(index.Listings[i]), uint16(i+1)
	if old == l {
		return false
	}
	switch before := index.First[old.hash()]; {
	case old == 0:
	case before == self:
		index.First[old.hash()] = index.Next[i]
	default:
		for index.Next[before-1] != self {
			before = index.Next[before-1]
		}
		index.Next[before-1] = index.Next[i]
	}
	if index.Listings[i] = uint64(l); l != 0 {
		index.Next[i], index.First[l.hash()] = index.First[l.hash()], self
	}
	return true
}

func find(x *op.Client, name string, h pmem.Hazard) *Entry {
	updateIndex(x)
	index, hash := &x.Directory, hashOf(name)
	// A hash that is one bit off may be this name's, damaged. Read tells.
	for bit := range hashBits + 1 {
		for i := index.First[hash^uint16(uint32(1)<<bit>>1)]; i != 0; i = index.Next[i-1] {
			cell := cellAt(uint64(i - 1))
			if l := listing(x.Plan.Read(cell)); l&dropped == dropped || bit > 0 && l.hasParity() {
				continue
			}
			if e := Read(x, cell, h); e != nil && !e.Dropped && e.Name == name {
				return e
			}
		}
	}
	return nil
}

// freeCell returns the index of a free cell, or used if it finds none.
//
// Cells that are freed behind the search are met when it begins again. That reads them all, so it
// comes only once in as many creations as an eighth of them, or when the directory seems full.
func freeCell(x *op.Client, used int) int {
	index := &x.Directory
	if index.Searches++; index.Searches > used/8 {
		index.Free, index.Searches = 0, 0
	}
	for from := min(index.Free, used); ; from = 0 {
		for index.Free = from; index.Free < used && x.Plan.Read(cellAt(uint64(index.Free))) != 0; {
			index.Free++
		}
		if from == 0 || uint64(index.Free) < MaxContainers {
			return index.Free
		}
	}
}
