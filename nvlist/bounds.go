package nvlist

import "github.com/nvstore/nvstore/pmem"

// budget ends a walk that damage has turned into a cycle. It is several times
// the number of nodes that the heap has room for.
type budget uint64

func newBudget(m *pmem.Memory) budget { return budget((m.Heap().Extent() - pmem.DataStart) / 8) }

func (b *budget) spend(at node) {
	if *b--; *b == 0 {
		pmem.Damaged(at.next(), "links run in a cycle")
	}
}

// restarts ends a search that fails at one node for ever. In a sound list, the next
// pass meets that node again only if its block has been reused and deleted anew.
type restarts struct {
	at    node
	times int
}

func (r *restarts) note(failedAt node) {
	if r.at != failedAt {
		*r = restarts{at: failedAt}
	}
	if r.times++; r.times == 1<<10 {
		pmem.Damaged(failedAt.next(), "a search keeps starting from a deleted node")
	}
}
