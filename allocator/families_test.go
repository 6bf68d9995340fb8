package allocator

import (
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/nvstore/nvstore/pmem"
)

func keep(a *Arena, size pmem.Size) pmem.Offset {
	defer a.Settle(true)
	return must(a.Allocate(size, Growing))
}

func chunksInUse(a *Arena) int { return len(slices.Collect(a.Shapes())) }

// coarseOnly makes a client choose as format 1 did.
func coarseOnly(a *Arena) *Arena {
	a.largeFamily = int(largeHeap)
	return a
}

func TestCodesKeepTheirSizes(t *testing.T) {
	var sizes []pmem.Size
	for code := range classCount {
		sizes = append(sizes, classes[classByCode[code]].size)
	}
	format1 := []pmem.Size{
		32, 48, 64, 80, 96, 112, 128, 144, 160, 176, 192, 208, 224, 240, 256, 320, 384, 448, 512, 640, 768, 896, 1024,
		1280, 1536, 1792, 2048, 2560, 3072, 3584, 4096, 5120, 6144, 7168, 8192, 10240, 12288, 14336, 16384,
		20480, 24576, 28672, 32768, 37440, 43648, 52416, 65472, 87360, 131008, 262080,
	}
	if !slices.Equal(sizes[:coarseCount], format1) || crc32.ChecksumIEEE(fmt.Append(nil, sizes[coarseCount:])) != 0x8830f639 {
		t.Errorf("the format has changed: %v", sizes)
	}
}

func TestRoundingWastesLittle(t *testing.T) {
	for size := maxStepped; size <= maxGeometric; size++ {
		// Above 16 KiB, the limit is that a chunk holds a whole number of blocks.
		if blocks := pmem.Size(classes[classOf(size)].blocks); blocks < blocksOfSize(size)*15/16 {
			t.Fatalf("a chunk holds %d blocks of %d bytes, and has room for %d", blocks, size, blocksOfSize(size))
		}
	}
}

func TestLargeFamilyGetsFineClasses(t *testing.T) {
	const chunks = 8 * largeFamily
	for _, sizes := range [][]pmem.Size{{264}, {4200}, {264, 280, 300, 320}} {
		a, payload := newArena(t, 2*chunks), pmem.Size(0)
		var blocks []pmem.Offset
		for dice := rand.New(rand.NewPCG(1, 1)); payload < chunks*pmem.ChunkSize; {
			size := sizes[dice.IntN(len(sizes))]
			blocks, payload = append(blocks, keep(a, size)), payload+size
		}
		if used := chunksInUse(a); used > chunks*107/100 || faults(a, blocks...) != 0 {
			t.Errorf("%d chunks' worth of %v took %d, with %d faults", chunks, sizes, used, faults(a, blocks...))
		}
	}
}

func TestSmallStoreUsesOnlyCoarseClasses(t *testing.T) {
	a := newArena(t, classCount)
	for _, info := range classes {
		if info.size <= 16<<10 {
			keep(a, info.size)
		}
	}
	if used, want := chunksInUse(a), int(classes[classOf(16<<10)].code)+1; used != want {
		t.Errorf("a block of each size took %d chunks, want %d", used, want)
	}
}

func TestCoarseChunksServeFineSizes(t *testing.T) {
	const size, chunks = 4200, 2 * largeFamily
	for name, room := range map[string]pmem.Size{"a full heap": chunks, "a roomy heap": 2 * chunks} {
		old := coarseOnly(newArena(t, room))
		var blocks []pmem.Offset
		for range chunks * classes[classes[classOf(size)].coarse].blocks {
			blocks = append(blocks, keep(old, size))
		}
		for i := 0; i < len(blocks); i += 2 {
			release(old, blocks[i])
		}
		a := Open(must(old.m.Heap().TakeNew()))
		for i := 0; i < len(blocks); i += 2 {
			blocks[i] = keep(a, size)
		}
		if used := chunksInUse(a); used > chunks+1 || faults(a, blocks...) != 0 {
			t.Errorf("in %s, refilling %d chunks took %d, with %d faults", name, chunks, used, faults(a, blocks...))
		}
	}
}

// BenchmarkChurn replaces random blocks with others of random sizes, and reports the heap's size over their own.
func BenchmarkChurn(b *testing.B) {
	for _, largest := range []int{1 << 10, 8 << 10} {
		for _, live := range []int{1 << 20, 16 << 20, 128 << 20} {
			for _, choice := range []string{"coarse", "fine"} {
				b.Run(fmt.Sprintf("largest=%d/MiB=%d/%s", largest, live>>20, choice), func(b *testing.B) {
					a, dice := newArena(b, pmem.Size(largeHeap)/4*3), rand.New(rand.NewPCG(1, 1))
					if choice == "coarse" {
						coarseOnly(a)
					}
					blocks := make([]pmem.Offset, 2*live/largest)
					for i := range blocks {
						blocks[i] = keep(a, pmem.Size(dice.IntN(largest)))
					}
					for b.Loop() {
						i := dice.IntN(len(blocks))
						a.Gain(blocks[i])
						blocks[i] = keep(a, pmem.Size(dice.IntN(largest)))
					}
					b.ReportMetric(float64(chunksInUse(a))*float64(pmem.ChunkSize)/float64(live), "heap/live")
				})
			}
		}
	}
}
