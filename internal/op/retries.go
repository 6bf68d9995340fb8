package op

import (
	"fmt"

	"github.com/nvstore/nvstore/pmem"
)

// Damage can look like contention that never ends. Every algorithm here finishes
// when it runs alone, and backoff soon lets it, so these many failures are damage.
const (
	maxRetries = 1 << 16
	// maxAlone is for failures during which no other client has written.
	maxAlone = 1 << 6
)

// Retries counts the times that one loop has started again.
type Retries uint32

// Count raises damage, at the structure that the loop works on, if it has gone on too long.
func (r *Retries) Count(at pmem.Offset) {
	if *r++; *r == maxRetries {
		stuck(at)
	}
}

func stuck(at pmem.Offset) {
	pmem.Damaged(at, "an operation cannot finish, because links disagree")
}

// countPause bounds all the pauses of one Do. They prove damage only if nobody else is writing.
func (x *Planner) countPause() {
	if x.pauses++; x.pauses%maxAlone != 0 {
		return
	}
	writes := x.M.OthersWrites()
	if x.pauses > maxAlone && writes == x.othersWrites {
		stuck(x.entered)
	}
	if x.pauses == maxRetries {
		panic(starved{})
	}
	x.othersWrites = writes
}

// starved unwinds an operation that has lost every race to clients that are still writing.
type starved struct{}

var errStarved = fmt.Errorf("%w: an operation lost %d races in a row; shorten its callback, or check the store", pmem.ErrLimit, maxRetries)
