package peers

import (
	"math"
	"testing"
)

// WakeAll passes over a word of 0, as one that was never watched. A waker that is killed
// between its change and its system call must not leave one, or its sleepers would sleep on.
func TestWakeWordNeverWrapsToZero(t *testing.T) {
	for name, wake := range map[string]func(*WakeWord){
		"Wake":      func(w *WakeWord) { w.Watch(); w.Wake() },
		"forceWake": (*WakeWord).forceWake,
	} {
		for start := uint32(math.MaxUint32 - 5); start != 0; start++ {
			w := WakeWord{word: start}
			for range 5 {
				before := w.word
				if wake(&w); w.word == 0 || w.word == before || w.word == before|1 {
					t.Fatalf("%s took %#x to %#x", name, before, w.word)
				}
			}
		}
	}
}
