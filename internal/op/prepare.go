package op

import "github.com/nvstore/nvstore/pmem"

// Some work must be done in real memory before a plan commits. The one case today is
// a skip list's node: its tower must be unlinked from the upper levels before the
// node is removed. If that came after, the remover could be killed in between, its
// recovery would free the node, and a search would follow an upper link into a reused block.
//
// Take could do that work itself, but Take also runs for attempts that a later part
// refuses, such as a move to a key that exists. Each of those would cost a node its
// tower for good. So Take only asks for the work, and Commit does it.

// BeforeCommit has the container's Prepare called with a note if the present attempt
// gets as far as Commit. The attempt's hazard pointers are then still in place.
func (x *Planner) BeforeCommit(c *Container, note uint64) {
	x.beforeCommit = append(x.beforeCommit, hook{c, note})
}

// prepare runs the Preparers. Through the attempt's own plan they would see the node
// as already removed, so they get an empty one, and see memory as it is.
func (x *Planner) prepare() {
	// A large move may have used every ordinary hazard pointer, and a Preparer needs
	// some to search with. It borrows those that are kept for recovery. If this client
	// is killed now, its recoverer overwrites them, which is safe: they protect only
	// that search, and no cell of the plan or node that a witness names.
	mark, end := x.nextHazard, x.endHazard
	x.endHazard = pmem.MaxHazards
	x.swapPlans()
	for _, task := range x.beforeCommit {
		task.c.Kind.(Preparer).Prepare(x.client, task.c, task.note)
		x.nextHazard = mark
	}
	x.swapPlans()
	x.beforeCommit, x.endHazard = x.beforeCommit[:0], end
}
