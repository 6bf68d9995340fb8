package transfer

import (
	"bytes"
	"reflect"
	"testing"

	"github.com/nvstore/nvstore/internal/fuzzing"
)

// FuzzRecords reads the same bytes as a push's bookmark, and as the settings of a pop's batch.
func FuzzRecords(f *testing.F) {
	f.Add((&position{1, 2, 3, 4}).encode())
	f.Add(destination{File: []byte("out\xff"), Offset: 7, Before: 1 << 63, Format: 2, Unterminated: true}.encode())
	f.Fuzz(func(t *testing.T, stored []byte) {
		fuzzing.Bounded(t, len(stored), fuzzing.Parser, func() {
			if p, ok := decodePosition(stored); ok && !bytes.Equal(p.encode(), stored) {
				t.Errorf("%q is read as %+v", stored, p)
			}
			if d, ok := decodeDestination(stored); ok {
				if again, ok := decodeDestination(d.encode()); !ok || !reflect.DeepEqual(again, d) {
					t.Errorf("%q is read as %+v, and then as %+v", stored, d, again)
				}
			}
		})
	})
}
