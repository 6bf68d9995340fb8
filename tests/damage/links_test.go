package damage

import (
	"fmt"
	"maps"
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

// linkWords names the words of each root, and those before the items of its first, middle and last nodes.
func (f *fixture) linkWords(t *testing.T) map[string]pmem.Offset {
	const rootSize = 208 // an array's cells go on, but are all alike
	words := map[string]pmem.Offset{}
	withCopy(t, f.copy(t), func(x *op.Client) {
		add := func(name string, inside, end pmem.Offset) {
			block := f.blocks[slices.IndexFunc(f.blocks, func(b pmem.Span) bool { return b.Start <= inside && inside < b.End() })]
			for at := block.Start; at < min(end, block.End()); at = at.Plus(pmem.WordSize) {
				if x.M.Load(at) != 0 || pmem.Size(at)%pmem.CellSize == 0 {
					words[fmt.Sprintf("%s+%d", name, at-block.Start)] = at
				}
			}
		}
		for name, parts := range f.containers {
			for part := range parts {
				items, e := itemsOf(x, name, part)
				if len(items) == 0 {
					continue
				}
				root := e.Structures[part].Root
				add(fmt.Sprintf("%s part %d root", name, part), root, root+rootSize)
				if items[0].Start == 0 {
					continue // an array has no nodes
				}
				for _, i := range []int{0, len(items) / 2, len(items) - 1} {
					add(fmt.Sprintf("%s part %d node %d", name, part, i), items[i].Start, items[i].Start.Plus(pmem.WordSize))
				}
			}
		}
	})
	return words
}

// Marks and colours are in the low bits of links, which seeded damage seldom hits.
func TestFlippedFlagsOfLinks(t *testing.T) {
	f := newFixture(t, true)
	words := f.linkWords(t)
	names := []string{"deque part 0 root+0", "list part 0 root+0"} // the front anchors' marks
	if *soak {
		names = slices.Sorted(maps.Keys(words))
	}
	for _, name := range names {
		for bit := range 4 {
			t.Run(fmt.Sprint(name, " bit ", bit), func(t *testing.T) {
				t.Parallel()
				h := harm{files: both, apply: flip(int64(words[name]), bit), slight: true}
				(&trial{T: t, fixture: f, harm: h, dir: f.copy(t), closed: true}).run()
			})
		}
	}
}
