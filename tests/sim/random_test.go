package sim

import (
	"flag"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/nvstore/nvstore/internal/multi"
)

// actor returns the client as a schedule runs it. Now and then it stays dead until the end.
func (c *client) actor(d *dice) *actor {
	return &actor{body: c.restart, killed: func() bool {
		c.killed()
		return !d.oneIn(16)
	}}
}

// playRandom runs a few clients under a random schedule.
func playRandom(t *trial) { playWithKills(t, 0, 3, 60, 60, 60) }

// playWithKills draws the most kills that the trial may have from some choices.
func playWithKills(t *trial, kills ...int) {
	d := t.dice
	var actors []*actor
	for range 2 + d.IntN(3) {
		actors = append(actors, t.newClient(!d.oneIn(4), 2+d.IntN(12), t.draw).actor(d))
	}
	schedule := newSchedule(d, oneOf(d, kills...))
	if t.scenario.slow {
		schedule.lifeSpan *= 8
	} else if t.scenario.lengthy {
		schedule.lifeSpan *= 3
	}
	schedule.play(t.machine, actors...)
}

func TestRandom(t *testing.T) {
	eachScenario(t, append(scenarios(), mixed), func(t *testing.T, s *scenario, c *counts) {
		crashes := s.share(8_000, 600)
		if s.draw != nil && !s.slow {
			crashes /= 4
		}
		if *soak && slices.ContainsFunc(registered, func(k *kind) bool { return k.name == s.name }) {
			crashes = 1_000_000
		}
		s.crash(t, c, crashes, playRandom)
		if s == mixed {
			requireRan(t, map[string]int{
				"a predicted verdict": c.predictions, "helping": c.helps, "a round that failed": c.restarts,
				"a crash while acquiring": c.phases[multi.Acquire], "a crash while applying": c.phases[multi.Apply],
				"a crash while releasing": c.phases[multi.Release], "a crash after a round": c.phases[multi.Succeeded],
				"a crash around a solo CAS": c.phases[multi.Solo],
			})
		}
	})
}

// crash plays trials until they have had so many crashes, and returns how many count.
func (s *scenario) crash(t *testing.T, c *counts, crashes int, play func(*trial)) int {
	wanted := crashes
	for _, verb := range s.verbs {
		c.rare[verb] = 0
	}
	usual, tight := s.machine(t), newMachine(t, tightHeap)
	for seed := range seeds(func(int) bool { return c.crashes < crashes }) {
		m := usual
		if seed%8 == 0 && s != mixed && s != directoryScenario && s.draw == nil {
			m = tight
		}
		before := *c
		if report(t, seed, s.run(m, seed, c, play)); c.undecided != before.undecided {
			crashes += c.crashes - before.crashes // those of an undecided history do not count
		}
	}
	requireRan(t, map[string]int{"a crash in recovery": c.inRecovery})
	requireBothVerdicts(t, s, c)
	return c.crashes - (crashes - wanted)
}

var queueCrashes = flag.Int("crashes", 0, "share this many crashes between the scenarios of a job's life")

// TestQueueCrashes is TestRandom of those scenarios, at length. A trial with no kill costs more than
// one with many, so it is one in 41 here and not one in five. The rest are in the same proportion.
func TestQueueCrashes(t *testing.T) {
	if *queueCrashes == 0 && *onlySeed == 0 {
		t.Skip("give it a number of -crashes")
	}
	kills := append(slices.Repeat([]int{3, 60, 60, 60}, 10), 0)
	var crashes, trials, undecided atomic.Int64
	t.Cleanup(func() {
		t.Logf("in all, from seed %d: %d crashes in %d trials, and %d more trials undecided", *firstSeed, crashes.Load(), trials.Load(), undecided.Load())
	})
	eachScenario(t, lifeScenarios, func(t *testing.T, s *scenario, c *counts) {
		share := (*queueCrashes + len(lifeScenarios) - 1) / len(lifeScenarios)
		crashes.Add(int64(s.crash(t, c, share, func(t *trial) { playWithKills(t, kills...) })))
		trials.Add(int64(c.trials - c.undecided))
		undecided.Add(int64(c.undecided))
	})
}

func requireBothVerdicts(t *testing.T, s *scenario, c *counts) {
	t.Helper()
	requireRan(t, map[string]int{"an interrupted call that took no effect": c.noEffect})
	if s.draw == nil {
		requireRan(t, map[string]int{"an interrupted call that took effect": c.tookEffect})
	}
}

func TestSeedReplaysExactly(t *testing.T) {
	t.Parallel()
	machines := [...]*machine{newMachine(t, roomyHeap), newMachine(t, roomyHeap)}
	for seed := range someSeeds(200) {
		var histories [len(machines)]string
		// One heap has been used more than the other, which must not show.
		report(t, seed+1, mixed.run(machines[0], seed+1, new(counts), playRandom))
		for i, m := range machines {
			report(t, seed, mixed.run(m, seed, new(counts), func(t *trial) {
				playRandom(t)
				histories[i] = describe(t.events) + t.counts.String()
			}))
		}
		if histories[0] != histories[1] {
			t.Fatalf("seed %d gave\n%s\nand then\n%s", seed, histories[0], histories[1])
		}
	}
}
