package nvtest

import (
	"testing"

	"github.com/nvstore/nvstore/internal/fuzzing"
)

func FuzzPlan(f *testing.F) {
	for _, seed := range []string{noCrash, "kill7,power9after5,power1", "kill07", "power3after4", ","} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		fuzzing.Bounded(t, len(text), fuzzing.Parser, func() {
			if p, err := parsePlan(text); err == nil && p.String() != text {
				t.Errorf("%q is read as %v", text, p)
			}
		})
	})
}
