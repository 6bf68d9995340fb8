package sim

import (
	"math"
	"testing"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// This file runs the random trials on an aged heap, whose counters are just short of
// their wraps. It writes them where docs/format.md says that they are.

const (
	roundShift, lastRound       = 13, 1<<51 - 1
	sequenceShift, lastSequence = 8, 1<<52 - 1
	lastWithParity              = 1<<60 - 1
	createdAt                   = pmem.RootsStart + 64 // the count of containers

	agedSlots = 8
)

// lead is how far a counter is from its wrap, at least. Chance adds up to 7.
type lead uint64

const (
	justBefore lead = 0
	// The founder's rounds must not have low numbers, or its stamps would recur within one trial.
	longBefore lead = 1 << 20
)

func (t *trial) shortOf(last uint64, by lead) uint64 { return last - uint64(by) - t.dice.Uint64N(8) }

// follows compares two sequence numbers of a slot that are close in time.
func follows(later, earlier uint64) bool {
	return later != 0 && (later-earlier-1)&lastSequence < lastSequence/2
}

// ageSlots sets the round and the sequence of the first slots, which nobody may hold.
// The first time, it sets the count of containers too.
func (t *trial) ageSlots(by lead) {
	if !t.scenario.aged {
		return
	}
	h := t.machine.heap
	for h.Slots() < agedSlots {
		must(h.TakeNew()).Release()
	}
	for slot := range h.Slots() {
		m, _ := h.Take(slot, 0)
		m.SetOwn(pmem.DescriptorFields, t.shortOf(lastRound, by)<<roundShift)
		if t.ageSequence(m, by); slot == 0 && by == longBefore {
			m.Store(createdAt, crc.WithParity(t.shortOf(lastWithParity, justBefore)))
		}
		m.Release()
	}
}

func (t *trial) ageSequence(m *pmem.Memory, by lead) {
	if t.scenario.aged {
		flags := m.Own(pmem.RecordFields) % (1 << sequenceShift)
		m.SetOwn(pmem.RecordFields, crc.WithParity(t.shortOf(lastSequence, by)<<sequenceShift|flags))
	}
}

// ageRoot sets the counters of a structure that is still empty.
func (t *trial) ageRoot(m *pmem.Memory, c *op.Container) {
	if !t.scenario.aged {
		return
	}
	switch c.Kind.Code() {
	case op.FIFOCode:
		dummy := pmem.Offset(m.Load(c.Root) % (1 << 48))
		m.Store(dummy+16, crc.WithParity(t.shortOf(lastWithParity, justBefore)))
	case op.DequeCode, op.ListCode:
		// The anchors' counts are 2^60 each, which add up to 0. Bit 1 is their parity.
		for _, anchor := range [...]pmem.Offset{c.Root, c.Root + 64} {
			m.Store(anchor, 1<<62|2)
			m.Store(anchor+24, t.shortOf(math.MaxUint64, justBefore))
			m.Store(anchor+40, t.shortOf(math.MaxUint64, justBefore))
		}
	default:
	}
}

// noteWraps counts the slots whose counters have passed their wraps.
func (t *trial) noteWraps() {
	h := t.machine.heap
	for slot := range pmem.Slot(agedSlots) {
		if h.Load(slot.At(pmem.DescriptorFields))>>roundShift < lastRound/2 {
			t.counts.met("a wrap of round numbers")
		}
		if backup.Sequence(h, slot) < lastSequence/2 {
			t.counts.met("a wrap of a sequence")
		}
	}
}

func TestWraps(t *testing.T) {
	var all []*scenario
	for _, s := range append(singleScenarios(), mixed) {
		aged := *s
		if aged.aged, aged.rare = true, nil; s.draw == nil {
			aged.rare = []string{"a wrap of round numbers", "a wrap of a sequence"}
		}
		all = append(all, &aged)
	}
	eachScenario(t, all, func(t *testing.T, s *scenario, c *counts) {
		m, crashes := s.machine(t), s.share(600, 100)
		for seed := range seeds(func(int) bool { return c.crashes < crashes }) {
			report(t, seed, s.run(m, seed, c, func(t *trial) {
				playRandom(t)
				t.noteWraps()
			}))
		}
	})
}
