package sim

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"strconv"

	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

// trial is one run, from an empty heap to the checks. Its seed decides everything.
type trial struct {
	scenario *scenario
	machine  *machine
	seed     uint64
	dice     *dice
	counts   *counts

	containers, sources, targets []*container
	movePercent                  int

	first   []contents
	clients []*client
	events  []*event
	now     instant

	// synced is when the last checkpoint that is known to have committed began.
	synced instant
}

// trialStream is the stream of dice that no client has.
const trialStream = 25

// run plays a trial on a scenario's containers, and checks what it leaves.
func (s *scenario) run(m *machine, seed uint64, counts *counts, play func(*trial)) error {
	t := &trial{scenario: s, machine: m, seed: seed, dice: newDice(seed, trialStream), counts: counts}
	t.dice.climate = newClimate(t.dice)
	counts.trials++
	err := m.try(func() {
		t.populate(s)
		play(t)
		t.conclude()
	})
	if err != nil {
		var names []string
		for _, c := range t.containers {
			names = append(names, c.kind.name)
		}
		return fmt.Errorf("%w\nthe trial, on %v:\n%s", err, names, describe(t.events))
	}
	return nil
}

func (t *trial) tick() instant {
	t.now++
	return t.now
}

// populate creates the containers, and puts a few elements in each.
func (t *trial) populate(s *scenario) {
	if s.movePercents != nil {
		t.movePercent = oneOf(t.dice, s.movePercents...)
	}
	t.ageSlots(longBefore)
	founder := t.newClient(false, 0, nil)
	t.machine.alone(func(p *process) {
		founder.attach(p.heap)
		for i, k := range s.kinds(t.dice) {
			spec := k.spec(t.dice)
			spec.Name = strconv.Itoa(i)
			t.add(k, must(catalog.Create(founder.x, spec)))
			t.ageRoot(founder.x.M, t.containers[i].Container)
		}
		t.dice.oneKind = !slices.ContainsFunc(t.containers, func(c *container) bool { return c.kind != t.containers[0].kind })
		t.first = t.read(founder.x)
		for _, c := range t.containers {
			for n := oneOf(t.dice, 0, 1, 2, 2, 3, 3, 4, 6); n > 0 && !s.empty; n-- {
				founder.perform(c.fill(founder.dice))
			}
		}
		if s.prepare != nil {
			s.prepare(t, founder)
		}
		founder.leave()
	})
	t.ageSlots(justBefore)
}

func (t *trial) add(k *kind, entry *catalog.Entry) {
	c := &container{Container: &entry.Structures[0], entry: entry, kind: k, index: len(t.containers)}
	c.driver = k.drive(c)
	t.containers = append(t.containers, c)
	if c.isSource() {
		t.sources = append(t.sources, c)
	}
	if c.isTarget() {
		t.targets = append(t.targets, c)
	}
}

func (t *trial) read(x *op.Client) []contents {
	all := make([]contents, len(t.containers))
	for i, c := range t.containers {
		if own, ok := c.driver.(reader); ok {
			all[i] = must(own.read(x))
		} else if all[i] = must(scanAll(x, c.Container)); c.kind.keyed {
			slices.SortStableFunc(all[i], byKey)
		}
	}
	return all
}

// noteVerdicts ends the interrupted calls that a sweep has settled.
func (t *trial) noteVerdicts(verdicts []recovery.Verdict) {
	for _, v := range verdicts {
		if check(v.Err); v.Planned {
			t.counts.phases[v.Phase]++
		}
		for _, e := range t.events {
			if e.fate == unknown && e.slot == v.Slot && e.process == v.Process {
				t.settle(e, v.TookEffect && follows(v.Outcome.Sequence, e.sequence))
			}
		}
	}
}

// readLostVerdicts reads from their slots the verdicts that died with the sweep that gave them.
func (t *trial) readLostVerdicts() {
	for _, e := range t.events {
		if e.fate != unknown {
			continue
		}
		if m, recovered := t.machine.heap.Take(e.slot, 0); recovered {
			t.readVerdict(must(op.Open(m, recovery.Kinds())))
			m.Release()
		}
	}
}

func (t *trial) readVerdict(x *op.Client) {
	for _, e := range t.events {
		if e.fate == unknown && e.slot == x.M.Slot() {
			latest, tookEffect := x.Record.Latest()
			t.settle(e, tookEffect && follows(latest.Sequence, e.sequence))
		}
	}
}

func (t *trial) settle(e *event, tookEffect bool) {
	if e.fate != unknown {
		return
	}
	if e.end, e.committed = t.tick(), tookEffect; tookEffect {
		e.fate, e.reply = answered, status(nil)
		t.counts.tookEffect++
	} else {
		e.fate = void
		t.counts.noEffect++
	}
}

// sweepAsPredicted recovers the dead, and requires the verdicts that Inspect
// gave beforehand. Nobody may be running.
func (t *trial) sweepAsPredicted() {
	h := t.machine.heap
	if !anyHeld(h) {
		return
	}
	cut := must(h.Cut(context.Background()))
	defer func() { check(cut.Close(context.Background())) }()
	predicted, given := recovery.Inspect(cut).Clients, recovery.Sweep(h)
	for _, v := range given {
		if !v.Notable() && v.Client == "" {
			continue // Inspect leaves out an anonymous client that was idle
		}
		i := slices.IndexFunc(predicted, func(p recovery.Client) bool { return p.Slot == v.Slot })
		if i < 0 {
			failf("no verdict was predicted for %+v", v)
		}
		// Inspect gives the step at which the client died, and Sweep the one to which others have helped it.
		p, pending := predicted[i].Verdict, predicted[i].Pending
		if p.Progress = v.Progress; pending != v.Pending || !reflect.DeepEqual(p, v) {
			failf("the verdict predicted was\n%+v\nand the one given\n%+v", predicted[i], v)
		}
		t.counts.predictions++
	}
	t.noteVerdicts(given)
}

func anyHeld(h *pmem.Heap) bool {
	for slot := range h.Slots() {
		if h.Holder(slot) != 0 {
			return true
		}
	}
	return false
}

// conclude recovers whoever is still dead, and checks the heap and the history.
func (t *trial) conclude() {
	h := t.machine.heap
	t.sweepAsPredicted()
	t.readLostVerdicts()
	for _, c := range t.clients {
		if c.name == "" || c.last == nil && c.interrupted == nil {
			continue
		}
		if !c.attach(h) {
			failf("%s is still unsettled after a sweep", c.name)
		}
		c.leave()
	}
	if final := t.audit(h); !t.linearizable(t.events, final) {
		failf("the history is not linearizable, with the final contents %v", final)
	}
}

// audit runs the store's checker, and returns the contents.
func (t *trial) audit(h *pmem.Heap) []contents {
	verify(h)
	x := must(session.Anonymous(h, recovery.Kinds()))
	defer x.M.Release()
	return t.read(x)
}

func verify(h *pmem.Heap) *recovery.Report {
	report := must(recovery.Check(context.Background(), h, nil, nil))
	if err := report.Err(); err != nil {
		failf("the checker: %w", err)
	}
	return report
}
