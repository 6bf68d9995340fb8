package release

import (
	"os/exec"
	"strings"
	"testing"
)

// These are methods of types that pmem exports as aliases. The compiler hands their
// bodies on to the packages above only if pmem itself inlines a call of each.
func TestOffsetArithmeticInlines(t *testing.T) {
	cmd := exec.Command("go", "build", "-gcflags=-m", "./pmem")
	cmd.Dir = checkout
	decisions := string(must(cmd.CombinedOutput()))
	for _, method := range []string{"Offset.Plus", "Span.End", "Slot.Page", "Slot.At"} {
		if !strings.Contains(decisions, "inlining call to layout."+method+"\n") {
			t.Errorf("pmem inlines no call of %s, so no package above it can", method)
		}
	}
}
