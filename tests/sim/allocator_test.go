package sim

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// The allocator's rare paths, as scenarios. The checker at the end of each trial
// accounts for every block, and for every hint that leads a search to one.

func always(kinds ...*kind) func(*dice) []*kind { return func(*dice) []*kind { return kinds } }

const chunk = pmem.ChunkSize

var allocatorScenarios = []*scenario{
	{
		// Runs, and chunks that pass from one class to another.
		name: "allocator-sizes", kinds: always(dequeKind), heap: pmem.InitialData + 12*chunk,
		draw: func(t *trial, d *dice) call {
			if d.oneIn(4) {
				return t.containers[0].draw(d)
			}
			sizes := make([]pmem.Size, 1+d.IntN(3))
			for i := range sizes {
				sizes[i] = oneOf(d, 32, 5000, chunk/3, chunk/3, chunk-100, chunk, 2*chunk, 3*chunk)
			}
			return borrow(t, fmt.Sprint("borrow-", len(sizes)), sizes...)
		},
	},
	{
		// Enough chunks to exhaust a group, whose hint is then withdrawn. In the usual heap, three
		// clients' chunks could lie so that no row of 44 was left for the fourth.
		name: "allocator-hints", kinds: always(dequeKind), heap: 2 * roomyHeap, slow: true,
		draw: func(t *trial, d *dice) call {
			return borrow(t, "borrow", slices.Concat([]pmem.Size{44 * chunk}, slices.Repeat([]pmem.Size{chunk}, 8+d.IntN(5)))...)
		},
	},
	{
		name: "allocator-trim", kinds: always(dequeKind), slow: true,
		prepare: func(t *trial, founder *client) { founder.perform(borrow(t, "borrow", 20*chunk)) },
		victim:  func(t *trial, _ *dice) call { return trim(t) },
		draw: func(t *trial, d *dice) call {
			return oneOf(d, trim(t), borrow(t, "borrow", 16*chunk, chunk/3, chunk), t.containers[0].draw(d))
		},
		rare: []string{"trimmed"},
	},
	{
		// A reader sleeps on a large value, while its block is freed and wanted again.
		name: "allocator-reader", kinds: always(mapKind), empty: true,
		prepare: func(t *trial, founder *client) {
			t.dice.largePercent, t.dice.largeSize, t.dice.keys = 100, 2*maxInline, t.dice.keys[:1]
			founder.perform(overwrite(t, founder.dice))
		},
		victim: func(t *trial, _ *dice) call { return t.containers[0].scan() },
		draw: func(t *trial, d *dice) call {
			if d.oneIn(4) {
				return t.containers[0].scan()
			}
			return overwrite(t, d)
		},
	},
	{
		// More blocks than a bag holds.
		name: "allocator-spill", kinds: always(dequeKind), slow: true,
		// Batches of the largest values would fill the heap.
		prepare: func(t *trial, _ *client) { t.dice.largeSize = min(t.dice.largeSize, 2*maxInline) },
		victim:  func(t *trial, d *dice) call { return t.containers[0].driver.(dequeDriver).pushAll(d, 130) },
		draw: func(t *trial, d *dice) call {
			q := t.containers[0].driver.(dequeDriver)
			if d.oneIn(8) {
				return q.pushAll(d, 130)
			}
			return oneOf(d, q.push(d), q.pop(d))
		},
	},
	{
		// A move in a full heap needs a node of just over 1 KiB, and no chunk has blocks of up to twice that.
		name: "allocator-reserve", kinds: always(mapKind, dequeKind), heap: pmem.InitialData + 6*chunk, empty: true,
		prepare: func(t *trial, founder *client) {
			m := t.containers[0].driver.(mapDriver)
			for _, key := range t.dice.keys {
				founder.perform(m.put(key, key+string(make([]byte, 976-2*len(key)))))
			}
			for size := 4 * maxInline; t.events[len(t.events)-1].fate != void; size *= 2 {
				founder.perform(m.put(fmt.Sprint("filler", size), string(make([]byte, size))))
			}
		},
		victim: drain,
		draw: func(t *trial, d *dice) call {
			return oneOf(d, drain(t, d), t.containers[1].pop(d), t.containers[0].draw(d))
		},
		rare: []string{"took from the reserve"},
	},
}

func overwrite(t *trial, d *dice) call {
	return t.containers[0].driver.(mapDriver).put(d.key(), d.value())
}

func unchanged(c contents) (contents, reply) { return c, status(nil) }

// borrow allocates blocks, sees that nobody else writes to them, and gives them back.
func borrow(t *trial, verb string, sizes ...pmem.Size) call {
	return call{name: fmt.Sprint(verb, " ", sizes), model: unchanged, run: func(x *op.Client) reply {
		return status(x.Do(func() error {
			x.BeginChore()
			stamp := op.Mix(uint64(t.tick()))
			var ends []pmem.Offset
			for _, size := range sizes {
				block, err := x.Arena.Allocate(size, allocator.Growing)
				if err != nil {
					return err
				}
				ends = append(ends, block, block.Plus(size/pmem.WordSize*pmem.WordSize-pmem.WordSize))
				for _, at := range ends[len(ends)-2:] {
					x.M.Store(at, stamp+uint64(at))
				}
			}
			for _, at := range ends {
				if x.M.Load(at) != stamp+uint64(at) || !x.M.Heap().Backed(at) {
					return fmt.Errorf("a block at %d was taken from its owner", at)
				}
			}
			return nil
		}))
	}}
}

func trim(t *trial) call {
	return call{name: "trim", model: unchanged, run: func(x *op.Client) reply {
		return status(x.Do(func() error {
			var trimmer allocator.Trimmer
			_, first := trimmer.Trim(context.Background(), x.Arena)
			_, second := trimmer.Trim(context.Background(), x.Arena)
			if h := x.M.Heap(); !h.Backed(h.Extent() - 1) {
				t.counts.met("trimmed")
			}
			return errors.Join(first, second)
		}))
	}}
}

// drain moves a value from the map to the deque, which a full heap must not refuse.
func drain(t *trial, d *dice) call {
	plain := move(d, t.containers[0], t.containers[1])
	for plain.name[:len("move ")] != "move " {
		plain = move(d, t.containers[0], t.containers[1])
	}
	run := plain.run
	plain.run = func(x *op.Client) reply {
		r := run(x)
		if errors.Is(r.err, pmem.ErrFull) {
			failf("%s: %w", plain.name, r.err)
		}
		for use := range x.Arena.Usage() {
			if use.Start < pmem.DataStart.Plus(pmem.InitialData) {
				t.counts.met("took from the reserve")
			}
		}
		return r
	}
	return plain
}
