package sim

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/cespare/xxhash/v2"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/nvlist"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

// A map's table, as it grows and shrinks. Under the simulator each sampled key is worth eight buckets.

// tableKeys returns keys that a map counts, or else keys that it does not.
func tableKeys(c *op.Container, stem string, count int, sampled bool) (keys []string) {
	for i := 0; len(keys) < count; i++ {
		if key := fmt.Sprint(stem, i); (op.Mix(xxhash.Sum64String(key)^c.Salt())/2%8 == 0) == sampled {
			keys = append(keys, key)
		}
	}
	return keys
}

// tableSize reads a map's root, as docs/format.md has it.
func tableSize(h *pmem.Heap, c *op.Container) (level uint8, retiring uint32) {
	return uint8(h.Load(c.Root.Plus(32))), uint32(h.Load(c.Root.Plus(80)))
}

var tableScenario = &scenario{
	name: "map-table", kinds: always(mapKind), empty: true,
	prepare: func(t *trial, founder *client) {
		d, m := founder.dice, t.containers[0].driver.(mapDriver)
		sampled := tableKeys(m.Container, d.key(), 1+d.IntN(3), true)
		d.keys, d.largePercent = append(sampled, tableKeys(m.Container, d.key(), d.IntN(4), false)...), 0
		for _, key := range slices.Backward(d.keys) {
			founder.perform(m.put(key, d.value()))
		}
		for range d.IntN(4) {
			founder.perform(m.delete(sampled[0]))
			founder.perform(m.put(sampled[0], d.value()))
		}
	},
	victim: func(t *trial, d *dice) call {
		return watchTable(t, t.containers[0].driver.(mapDriver).delete(d.keys[0]))
	},
	draw: func(t *trial, d *dice) call {
		c := t.containers[0]
		m := c.driver.(mapDriver)
		return watchTable(t, oneOf(d, m.delete(d.key()), m.delete(d.key()), m.insert(d.key(), d.value()), m.put(d.key(), d.value()),
			c.draw(d), c.scan(), t.moveBetween(d, c, c)))
	},
	rare: []string{"a table halved"},
}

func watchTable(t *trial, watched call) call {
	run := watched.run
	watched.run = func(x *op.Client) reply {
		before, _ := tableSize(x.M.Heap(), t.containers[0].Container)
		r := run(x)
		if after, _ := tableSize(x.M.Heap(), t.containers[0].Container); after < before {
			t.counts.met("a table halved")
		}
		return r
	}
	return watched
}

// sleeperScene is a map with eight buckets, which the deletion of its one sampled key will halve.
type sleeperScene struct {
	stage
	c *op.Container
	// The stable keys are always there. The passing ones are there just long enough to link their buckets.
	sampled, stable, passing []string
}

func newSleeperScene(m *machine, seed uint64) *sleeperScene {
	simulated := func() *op.Client { return must(session.Anonymous(m.heap.Attach(func() {}), recovery.Kinds())) }
	s, stem := &sleeperScene{stage: stage{simulated(), simulated()}}, fmt.Sprint(seed, "-")
	s.c = s.create(nvlist.NewMap(), 0)
	others := tableKeys(s.c, stem, 12, false)
	s.sampled, s.stable, s.passing = tableKeys(s.c, stem, 3, true), others[:4], others[4:]
	s.grow()
	s.put(s.rival, s.stable...)
	return s
}

func (s *sleeperScene) put(x *op.Client, keys ...string) {
	for _, key := range keys {
		check(nvlist.NewMap().Put(x, s.c, []byte(key), nil))
	}
}

func (s *sleeperScene) remove(x *op.Client, keys ...string) {
	for _, key := range keys {
		if err := nvlist.NewMap().Delete(x, s.c, []byte(key)); !errors.Is(err, op.ErrNotFound) {
			check(err)
		}
	}
}

func (s *sleeperScene) grow() {
	s.put(s.rival, slices.Concat(s.sampled, s.passing)...)
	s.remove(s.rival, slices.Concat(s.sampled[1:], s.passing)...)
}

func (s *sleeperScene) shrink() {
	for range 5 {
		s.put(s.rival, s.sampled[0])
		s.remove(s.rival, s.sampled[0])
	}
}

func (s *sleeperScene) scan(x *op.Client) {
	found := must(scanAll(x, s.c))
	for _, key := range s.stable {
		if others := slices.DeleteFunc(slices.Clone(found), func(i item) bool { return i.key == key }); len(others) != len(found)-1 {
			failf("a scan gave %v, without %s once", found, key)
		}
	}
}

// The subject sleeps at each step of a call. Meanwhile the rival shrinks the table to nothing. It then overwrites
// the blocks that the table had, or grows it again, or does that and starts on the same halving.
func TestTableChangesUnderASleeper(t *testing.T) {
	t.Parallel()
	calls := []func(*sleeperScene){
		func(s *sleeperScene) { must(nvlist.NewMap().Get(s.subject, s.c, []byte(s.stable[0]), nil)) },
		func(s *sleeperScene) { s.put(s.subject, "new"); s.stable = append(s.stable[:4:4], "new") },
		func(s *sleeperScene) { s.remove(s.subject, s.sampled[0]) },
		func(s *sleeperScene) { s.scan(s.subject) },
	}
	sequels := []func(*sleeperScene){
		func(s *sleeperScene) { scribble(s.rival) },
		(*sleeperScene).grow,
		func(s *sleeperScene) {
			s.grow()
			s.rival = startHalving(s.rival, s.c, func() { s.remove(s.rival, s.sampled[0]) })
		},
	}
	m := newMachine(t, roomyHeap)
	for seed := range someSeeds(1) {
		for i := range len(calls) * len(sequels) {
			for sleep, woke := 1, true; woke; sleep++ {
				report(t, seed, m.try(func() {
					s, steps := newSleeperScene(m, seed), 0
					s.subject.M.SetStep(func() {
						if steps++; steps == sleep {
							s.shrink()
							sequels[i%len(sequels)](s)
						}
					})
					calls[i/len(sequels)](s)
					woke, steps = steps >= sleep, sleep
					s.scan(s.rival)
					check(errors.Join(session.Leave(s.subject), session.Leave(s.rival)))
					verify(m.heap)
				}))
			}
		}
	}
}

// startHalving runs a call whose client dies as soon as it has lowered the level, and returns its successor.
func startHalving(x *op.Client, c *op.Container, call func()) (next *op.Client) {
	x.M.SetStep(func() {
		if _, retiring := tableSize(x.M.Heap(), c); retiring != 0 {
			x.M.SetStep(func() {})
			panic(killed{})
		}
	})
	defer func() {
		check(asFailure(recover()))
		next = must(op.Open(x.M, recovery.Kinds()))
		must(next.Recover())
	}()
	call()
	return x
}

// scribble overwrites the free blocks of the sizes that small segments have.
func scribble(x *op.Client) {
	check(x.Do(func() error {
		x.Arena.Flush()
		x.BeginChore()
		for size := pmem.Size(32); size <= 256; size *= 2 {
			for range 3 {
				must(x.NewZeroed(size))
			}
		}
		return nil
	}))
}
