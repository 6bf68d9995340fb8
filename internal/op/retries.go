package op

import (
	"fmt"

	"github.com/nvstore/nvstore/pmem"
)

// Damage can look like contention that never ends. Every algorithm here finishes
// when it runs alone, whatever stalled clients have left half done. So many failures
// in a row, during which no other client has written, are damage. While others do
// write, nothing is proved, and the operation gives up in the end as starved.
const (
	maxRetries = 1 << 16
	// The failures between two looks at others' writes. A pause lets the others run, and a bare retry does not.
	pausesPerLook  = 1 << 6
	retriesPerLook = 1 << 9
)

// Retries counts the times that one loop has started again.
type Retries struct {
	count        uint32
	othersWrites uint64 // at the last look
}

// Count ends a loop that has gone on too long. At is the structure that it works on.
func (r *Retries) Count(m *pmem.Memory, at pmem.Offset) {
	if r.count++; r.count%retriesPerLook == 0 {
		r.look(m, at, retriesPerLook)
	}
}

// countPause bounds all the pauses of one Do.
func (x *Planner) countPause() {
	if x.pauses.count++; x.pauses.count%pausesPerLook == 0 {
		x.pauses.look(x.M, x.entered, pausesPerLook)
	}
}

func (r *Retries) look(m *pmem.Memory, at pmem.Offset, firstLook uint32) {
	writes := m.OthersWrites()
	if r.count > firstLook && writes == r.othersWrites {
		pmem.Damaged(at, "an operation cannot finish, because links disagree")
	}
	if r.count >= maxRetries {
		panic(starved{})
	}
	r.othersWrites = writes
}

// starved unwinds an operation that has lost every race to clients that are still writing.
type starved struct{}

var errStarved = fmt.Errorf("%w: an operation lost %d races in a row; shorten its callback, or check the store", pmem.ErrLimit, maxRetries)

// asError converts what a loop or a load has raised. Anything else is a bug, and panics again.
func asError(recovered any) error {
	if recovered == (starved{}) {
		return errStarved
	}
	return pmem.AsDamage(recovered)
}
