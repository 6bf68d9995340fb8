package sim

import (
	"cmp"
	"fmt"
	"slices"
	"testing"

	"github.com/nvstore/nvstore/internal/multi"
	"github.com/nvstore/nvstore/pmem"
)

// counts is what some trials met.
type counts struct {
	trials, calls               int
	crashes, inCall, inRecovery int
	tookEffect, noEffect        int
	phases                      [multi.Solo + 1]int // of the rounds that recovery found
	helps, restarts, full       int
	searched                    int
	undecided                   int // histories whose search was given up
	predictions                 int

	checkpoints, cutInCall, checkpointerCrashes, inRestore int

	rare map[string]int
}

func (c *counts) met(path string) { c.rare[path]++ }

func (c *counts) String() string {
	return fmt.Sprintf("%d trials, %d calls, %d crashes (%d in recovery; %d in a call, of which %d took effect and %d did not), "+
		"%d helps, %d restarts, %d refused as full, %d verdicts predicted, %d checkpoints checked, %d steps of the model, %d histories undecided",
		c.trials, c.calls, c.crashes, c.inRecovery, c.inCall, c.tookEffect, c.noEffect,
		c.helps, c.restarts, c.full, c.predictions, c.checkpoints, c.searched, c.undecided)
}

// scenario says which containers a trial has.
type scenario struct {
	name         string
	kinds        func(*dice) []*kind
	movePercents []int
	// pair says that the scenario is about moves from its first container to its second.
	pair bool
	// aged says that its counters start just short of their wraps.
	aged bool

	// The rest is for scenarios about something else than a kind.
	heap    pmem.Size // if not the usual
	empty   bool      // the containers get no first elements
	prepare func(t *trial, founder *client)
	draw    func(*trial, *dice) call // stands in for any call
	victim  func(*trial, *dice) call // ... and for that of a small case
	slow    bool                     // its calls are long, so it gets as few trials as a pair
	lengthy bool                     // as its one kind is, so it gets half the trials
	rare    []string                 // what its trials must meet
	verbs   []string                 // the calls that must take effect in its random trials
}

// machine returns a machine for the scenario's trials.
func (s *scenario) machine(t *testing.T) *machine { return newMachine(t, cmp.Or(s.heap, roomyHeap)) }

// share picks how many trials or cases the scenario gets.
func (s *scenario) share(ofKind, ofPair int) int {
	if s.pair || s.slow {
		return scaled(ofPair)
	}
	if s.lengthy {
		return scaled(max(ofKind/2, ofPair))
	}
	return scaled(ofKind)
}

// singleScenarios returns one for each kind, and those of the layers under the kinds.
func singleScenarios() []*scenario {
	all := slices.Concat([]*scenario{directoryScenario, tableScenario, wordsScenario}, allocatorScenarios, lifeScenarios)
	for _, k := range registered {
		all = append(all, &scenario{name: k.name, lengthy: k.lengthy, movePercents: []int{0, 0, 25}, kinds: func(*dice) []*kind { return []*kind{k} }})
	}
	return all
}

// scenarios returns the single ones, and one for each source and target.
func scenarios() []*scenario {
	all := singleScenarios()
	sample := func(k *kind) *container { return &container{driver: k.drive(&container{kind: k})} }
	for _, from := range registered {
		for _, to := range registered {
			if sample(from).isSource() && sample(to).isTarget() {
				all = append(all, &scenario{
					name: from.name + "-to-" + to.name, pair: true, movePercents: []int{40, 70},
					kinds: func(*dice) []*kind { return []*kind{from, to} },
				})
			}
		}
	}
	return all
}

// mixed is three containers of any kinds.
var mixed = &scenario{name: "mixed", movePercents: []int{30, 70}, kinds: func(d *dice) []*kind {
	return []*kind{oneOf(d, registered...), oneOf(d, registered...), oneOf(d, registered...)}
}}

// eachScenario runs a parallel subtest for each scenario, and logs its counts.
func eachScenario(t *testing.T, all []*scenario, test func(*testing.T, *scenario, *counts)) {
	t.Parallel()
	for _, s := range all {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			counts := &counts{rare: map[string]int{}}
			for _, path := range s.rare {
				counts.rare[path] = 0
			}
			test(t, s, counts)
			requireRan(t, counts.rare)
			if counts.undecided > 1+counts.trials/500 {
				t.Errorf("%d of %d histories were too hard to check", counts.undecided, counts.trials)
			}
			t.Log(counts)
		})
	}
}
