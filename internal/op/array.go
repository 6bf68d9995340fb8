package op

import (
	"fmt"

	"github.com/nvstore/nvstore/pmem"
)

// MaxCapacity is the most cells that an array kind has, which is 256 MiB of them.
const MaxCapacity = 1 << 24

// NoCapacity returns an error if a capacity is given for a kind that has none.
func NoCapacity(kind Kind, capacity int) error {
	if capacity != 0 {
		return fmt.Errorf("%w: a %s takes no capacity", ErrUnsupported, kind.Name())
	}
	return nil
}

// NewArray allocates and flushes the root of a kind that has a cell for each unit
// of capacity, after a header. The root opens with the capacity and its
// complement, a word each; the rest is zeros.
func (x *Builder) NewArray(kind Kind, header pmem.Size, capacity int) (pmem.Offset, error) {
	if capacity < 1 || capacity > MaxCapacity {
		return 0, fmt.Errorf("%w: kind %s needs a capacity from 1 to %d, not %d", pmem.ErrLimit, kind.Name(), MaxCapacity, capacity)
	}
	root, err := x.NewZeroed(header + pmem.Size(capacity)*pmem.CellSize)
	if err == nil {
		copy(x.M.Words(root, 2), []uint64{uint64(capacity), ^uint64(capacity)})
	}
	return root, err
}

// Capacity reads the capacity of a root that NewArray made.
func (x *Reader) Capacity(root pmem.Offset) int {
	words := x.M.Words(root, 2)
	if words[0] != ^words[1] || words[0]-1 >= MaxCapacity {
		pmem.Damaged(root, "a container's capacity fails its check")
	}
	return int(words[0])
}
