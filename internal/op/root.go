package op

import "github.com/nvstore/nvstore/pmem"

// An empty structure may be all zeros, as one that damage has wiped is. So the second
// word of a root is never 0: it is the stamp of a cell, or the check of a capacity.

// firstStamp names round 0, which never runs.
const firstStamp = pmem.MaxSlots - 1

// CreateRoot is a kind's Create, with that word set.
func (x *Client) CreateRoot(kind Kind, capacity int) (pmem.Offset, error) {
	root, err := kind.Create(x, capacity)
	if err != nil {
		return 0, err
	}
	if words := x.M.Words(root, 2); words[1] == 0 {
		words[1] = firstStamp
		x.M.Flush(root, pmem.CellSize)
	}
	return root, nil
}

// Walk is a kind's Walk, for a root that has not been wiped.
func (x *Client) Walk(c *Container, v Visitor) {
	if x.Wiped(c) {
		pmem.Damaged(c.Root, "a container's root has been wiped")
	}
	c.Kind.Walk(x, c, v)
}

// Wiped reports whether damage has zeroed the start of a root.
func (x *Reader) Wiped(c *Container) bool { return x.M.Load(c.Root.Plus(pmem.WordSize)) == 0 }
