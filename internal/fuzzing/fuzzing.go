// Package fuzzing is what every fuzz target asks of a parser, besides not to panic: that it
// ends, and allocates in proportion to its input. It imports nothing of ours, so any test can use it.
package fuzzing

import (
	"fmt"
	"runtime"
	"runtime/debug"
	"testing"
	"time"
)

// Allowance is the bytes that a call may allocate whatever its input.
type Allowance uint64

const (
	// Parser is for one that only reads its input. It covers what a library sets up on first use.
	Parser Allowance = 256 << 10
	// Request is for one that goes on to work on a store.
	Request Allowance = 8 << 20

	// perByte allows for JSON, in which three bytes can add a struct to a slice that grows.
	perByte = 512
	// patience is for seeds. While it fuzzes, the engine's own limit is 10 s.
	patience = time.Minute
)

// Bounded runs a parser on so many bytes of input, and fails the test if it hangs or allocates too much.
func Bounded(t testing.TB, size int, fixed Allowance, parse func()) {
	t.Helper()
	hang := time.AfterFunc(patience, func() {
		debug.SetTraceback("all")
		panic(fmt.Sprintf("%s has not ended after %v", t.Name(), patience))
	})
	defer hang.Stop()
	before := allocated()
	parse()
	if used, limit := allocated()-before, uint64(fixed)+perByte*uint64(size); used > limit {
		t.Fatalf("%d bytes of input took %d of memory, and may take %d", size, used, limit)
	}
}

// allocated stops the world for its figure, since that of runtime/metrics lags.
func allocated() uint64 {
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return stats.TotalAlloc
}
