package damage

import (
	"fmt"
	"slices"
	"testing"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// A ring's nodes have no links, so a cell is the only witness to its value's place.
func TestRepairKeepsARingWholePastAFlippedBit(t *testing.T) {
	const arrayAt, cells = 192, valuesEach + 5 + 2
	f := newFixture(t, true)
	var array pmem.Offset
	withCopy(t, f.copy(t), func(x *op.Client) {
		_, e := itemsOf(x, "ring", 0)
		array = e.Structures[0].Root + arrayAt
	})
	// The ordinary run takes one bit of every fifth cell, and a soak every cell and a third of the bits.
	stride := 5*64 + 13
	if *soak {
		stride = 3
	}
	for index := 0; index < cells*64; index += stride {
		cell, bit := index/64, index%64
		t.Run(fmt.Sprintf("cell %d bit %d", cell, bit), func(t *testing.T) {
			t.Parallel()
			at := int64(array.Plus(pmem.Size(cell)*pmem.CellSize)) + int64(bit/8)
			dir := f.copy(t)
			harm{files: both, apply: flip(at, bit%8)}.inflict(t, dir)
			report, saved := repairStore(t, dir)
			// A cell that has become 0 may have held a value, for all that repair can tell.
			wiped := f.files["heap"].word(at-at%8) == 1<<bit
			if !slices.Equal(saved.containers["ring"][0], f.containers["ring"][0]) || !report.Complete() && !wiped {
				t.Errorf("%s; the ring is %v", report.Summary(), saved.containers["ring"][0])
			}
		})
	}
}
