package fuzzing

import "testing"

type verdict struct {
	testing.TB
	failed bool
}

func (v *verdict) Fatalf(string, ...any) { v.failed = true }

var kept []byte

func TestAllocationIsHeldToItsInput(t *testing.T) {
	for size, want := range map[int]bool{8: true, 1 << 20: false} {
		v := verdict{TB: t}
		if Bounded(&v, size, Parser, func() { kept = make([]byte, 1<<20) }); v.failed != want {
			t.Errorf("%d bytes for an input of %d: failed is %t", len(kept), size, v.failed)
		}
	}
}
