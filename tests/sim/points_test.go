package sim

import (
	"fmt"
	"iter"
	"strings"
	"testing"
)

// smallCase is one call by a victim, which a trial stops at a chosen step, and a few calls by a rival.
type smallCase struct {
	*scenario
	t       *testing.T
	machine *machine
	counts  *counts
	seed    uint64
	verb    string
	// first and last are the victim's steps from the start of its call until it has left its slot.
	first, last int
}

// duel is a trial of a small case.
type duel struct {
	*trial
	victim, rival *client
	process       *process // the victim's
}

// play runs a trial in which the victim has taken some steps.
func (c *smallCase) play(steps int, rest func(*duel)) {
	c.t.Helper()
	err := c.run(c.machine, c.seed, c.counts, func(t *trial) {
		draw := t.draw
		if c.pair {
			draw = func(d *dice) call { return t.moveBetween(d, t.containers[0], t.containers[1]) }
		} else if c.victim != nil {
			draw = func(d *dice) call { return c.victim(t, d) }
		}
		d := &duel{trial: t, victim: t.newClient(true, 1, draw), rival: t.newClient(true, 4, t.draw)}
		d.process = t.machine.start(d.victim.live)
		d.process.advance(steps)
		rest(d)
	})
	if err != nil {
		report(c.t, c.seed, fmt.Errorf("%s, stopped after %d steps: %w", c.verb, steps, err))
	}
}

// kill ends the victim's process.
func (d *duel) kill() {
	if !d.process.done {
		d.process.kill()
		d.victim.killed()
	}
}

// revive starts the victim again, with one more call to make.
func (d *duel) revive() {
	d.victim.left, d.victim.draw = 1, d.draw
	d.process = d.machine.start(d.victim.restart)
}

// smallCases yields up to limit cases, each with a different verb or a different
// sort of ending, those that commit first.
func smallCases(t *testing.T, s *scenario, c *counts, limit int) iter.Seq[*smallCase] {
	m := s.machine(t)
	var committing, others []*smallCase
	seen := map[string]int{}
	for seed := range seeds(func(done int) bool { return done < min(12*limit, 3000) }) {
		small := &smallCase{scenario: s, t: t, machine: m, counts: c, seed: seed}
		var e *event
		small.play(patience, func(d *duel) {
			if e = d.events[len(d.events)-1]; d.dice.largeSize > 2*maxInline {
				e = nil // too slow to repeat
			}
			small.first, small.last = d.victim.firstStep, d.process.steps
		})
		if e == nil {
			continue
		}
		small.verb, _, _ = strings.Cut(e.name, " ")
		sort := fmt.Sprint(small.verb, e.committed)
		if seen[sort]++; seen[sort] > scaled(1) {
			continue
		}
		if e.committed {
			committing = append(committing, small)
		} else {
			others = append(others, small)
		}
	}
	all := append(committing, others...)
	if s.verbs != nil && !*soak {
		limit = 1 // a job's life has many scenarios
	}
	return func(yield func(*smallCase) bool) {
		for _, small := range all[:min(limit, len(all))] {
			if !yield(small) {
				return
			}
		}
	}
}

// steps yields each step at which the victim can be stopped.
func (c *smallCase) steps() (steps []int) {
	for step := c.first; step < c.last; step++ {
		steps = append(steps, step)
	}
	return c.sample(steps, 100)
}

// sample returns all the steps, but only some in a reduced run, and about slow
// of them in a slow scenario. A soak and a replay take all.
func (c *smallCase) sample(steps []int, slow int) (some []int) {
	stride := 1
	if c.slow {
		stride += len(steps) / slow
	}
	if c.verbs != nil {
		stride *= 3
	}
	if reduced() {
		stride *= 7
	}
	if *soak || *onlySeed != 0 {
		return steps
	}
	for i := int(c.seed) % stride; i < len(steps); i += stride {
		some = append(some, steps[i])
	}
	return some
}

// crashPoints runs a process to its end, or until stop, and returns the steps at
// which a crash leaves something else than at the step before. The rest are reads.
func crashPoints(p *process, stop func() bool) (points []int) {
	for before := uint64(0); !p.done && !stop(); p.advance(1) {
		if now := p.heap.Fingerprint(); now != before {
			points, before = append(points, p.steps), now
		}
		if p.steps > patience {
			failf("a process that ran alone had not finished after %d steps", p.steps)
		}
	}
	return points
}

func toTheEnd() bool { return false }

func (c *smallCase) crashPoints() (points []int) {
	c.play(c.first, func(d *duel) { points = crashPoints(d.process, toTheEnd) })
	return points
}

// The victim dies at each point. It is recovered at once, or only after a rival
// has finished its calls among the remains. Each verdict must be as predicted.
func TestEveryCrashPoint(t *testing.T) {
	eachScenario(t, scenarios(), func(t *testing.T, s *scenario, c *counts) {
		for small := range smallCases(t, s, c, s.share(32, 2)) {
			for _, point := range small.sample(small.crashPoints(), 300) {
				small.play(point, func(d *duel) {
					d.kill()
					d.sweepAsPredicted()
					d.revive()
					d.process.finish()
				})
				small.play(point, func(d *duel) {
					d.kill()
					d.machine.alone(d.rival.live)
				})
			}
		}
		requireRan(t, map[string]int{"a predicted verdict": c.predictions})
		requireBothVerdicts(t, s, c)
	})
}

// The victim stalls at each step. The rival must finish alone, in bounded steps,
// and the victim must then finish correctly.
func TestEveryStall(t *testing.T) {
	eachScenario(t, scenarios(), func(t *testing.T, s *scenario, c *counts) {
		for small := range smallCases(t, s, c, s.share(8, 1)) {
			for _, step := range small.steps() {
				small.play(step, func(d *duel) {
					d.machine.alone(d.rival.live)
					d.process.finish()
				})
			}
		}
	})
}

// The victim dies at each point, and again at each point of its recovery.
func TestEveryCrashPointInRecovery(t *testing.T) {
	eachScenario(t, append(singleScenarios(), mixed), func(t *testing.T, s *scenario, c *counts) {
		for small := range smallCases(t, s, c, s.share(2, 1)) {
			for i, point := range small.sample(small.crashPoints(), 16) {
				// The rival comes before the first recovery, or between the two.
				crash := func(d *duel) {
					if d.kill(); i%2 == 0 {
						d.machine.alone(d.rival.live)
					}
					d.revive()
				}
				var again []int
				small.play(point, func(d *duel) {
					crash(d)
					again = crashPoints(d.process, func() bool { return d.victim.x != nil })
					d.process.finish()
				})
				for _, second := range small.sample(again, 16) {
					small.play(point, func(d *duel) {
						crash(d)
						d.process.advance(second)
						if d.kill(); i%2 == 1 {
							d.machine.alone(d.rival.live)
						}
					})
				}
			}
		}
		requireRan(t, map[string]int{"a crash in recovery": c.inRecovery})
	})
}
