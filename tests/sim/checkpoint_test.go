package sim

import (
	"context"
	"testing"

	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

// sync takes a checkpoint, and reports whether it did.
func (t *trial) sync(h *pmem.Heap) bool {
	began := t.tick()
	if !h.SimulateCheckpoint() {
		return false
	}
	t.synced = max(t.synced, began)
	return true
}

// checkpoint is a process that takes a checkpoint and cuts the power to a copy.
func (t *trial) checkpoint(p *process) {
	for !t.sync(p.heap) {
		p.wait()
	}
	t.examineCheckpoint()
}

// examineCheckpoint restores the last checkpoint. It must be sound, and be what
// a prefix of the history leaves: the calls up to each client's outcome, which
// take in all that were synced. Only the founder may be anonymous.
func (t *trial) examineCheckpoint() {
	restored := must(t.machine.heap.LastCheckpoint())
	defer func() { check(restored.Close(context.Background())) }()
	t.counts.checkpoints++
	t.interruptRecovery(restored)
	final := t.audit(restored)

	// The cut is later than the start of any call that it holds.
	lastCalls, replies, cutAfter := make([]*event, len(t.clients)), make([]reply, len(t.clients)), t.synced
	for i, c := range t.clients {
		if c.name == "" {
			continue
		}
		x, _, err := session.Named(restored, recovery.Kinds(), c.name, false)
		if lastCalls[i], replies[i] = t.bookmarked(must(x, err)); lastCalls[i] != nil {
			cutAfter = max(cutAfter, lastCalls[i].begin)
		}
	}

	var prefix []*event
	for _, e := range t.events {
		last := lastCalls[e.client]
		switch {
		case e.end > cutAfter && e == last:
			// Recovery of the copy may have ended it otherwise than it went on to end.
			ended := *e
			ended.fate, ended.reply, ended.end = answered, replies[e.client], t.tick()
			prefix = append(prefix, &ended)
			t.counts.cutInCall++
			continue
		case e.end > cutAfter:
			continue
		case e == last && (!e.committed || e.reply.err == nil && !replies[e.client].matches(e.reply)):
			failf("in a checkpoint, the outcome of %v reads as %v", e, replies[e.client])
		case e.committed && t.clients[e.client].name != "" && (last == nil || last.serial < e.serial):
			failf("a checkpoint from after instant %d lacks %v", cutAfter, e)
		case e == last && e.reply.partial && e.reply.err == nil:
			known := *e
			known.reply, e = replies[e.client], &known
		}
		prefix = append(prefix, e)
	}
	if !t.linearizable(prefix, final) {
		failf("a checkpoint holds %v, which this prefix cannot leave:\n%s", final, describe(prefix))
	}
}

// interruptRecovery may kill the first few sweeps of a restored heap, which has no hazard pointers.
func (t *trial) interruptRecovery(restored *pmem.Heap) {
	for t.dice.oneIn(2) {
		left := t.dice.IntN(1 << t.dice.IntN(9))
		sweeper := restored.Attach(func() {
			if left--; left < 0 {
				panic(killed{})
			}
		})
		func() {
			defer func() { check(asFailure(recover())) }()
			for _, verdict := range recovery.Sweep(sweeper) {
				check(verdict.Err)
			}
		}()
		if sweeper.Kill(); left < 0 {
			t.counts.inRestore++
		}
	}
}

// playCheckpoints is playRandom with checkpointers, which are killed and stalled too.
func playCheckpoints(t *trial) {
	d := t.dice
	var actors []*actor
	for range 2 + d.IntN(2) {
		actors = append(actors, t.newClient(true, 2+d.IntN(6), t.draw).actor(d))
	}
	t.sync(t.machine.heap)
	for range 1 + d.IntN(2) {
		left := 1 + d.IntN(4)
		actors = append(actors, &actor{
			haste: oneOf(d, 1, 8, 64),
			body: func(p *process) {
				for ; left > 0; left-- {
					p.wait()
					t.checkpoint(p)
				}
			},
			killed: func() bool {
				t.counts.checkpointerCrashes++
				t.examineCheckpoint()
				return true
			},
		})
	}
	newSchedule(d, oneOf(d, 0, 3, 10)).play(t.machine, actors...)
	// A line whose mark was lost shows in every later checkpoint.
	t.machine.alone(t.checkpoint)
}

func TestCheckpoints(t *testing.T) {
	eachScenario(t, append(scenarios(), mixed), func(t *testing.T, s *scenario, c *counts) {
		m := s.machine(t)
		trials := s.share(100, 8)
		for seed := range seeds(func(done int) bool { return done < trials }) {
			report(t, seed, s.run(m, seed, c, playCheckpoints))
		}
		if !s.pair && s.draw == nil {
			requireRan(t, map[string]int{
				"a cut inside a call": c.cutInCall, "a checkpointer's crash": c.checkpointerCrashes, "a crash in recovery after a restore": c.inRestore,
			})
		}
	})
}

// A checkpoint meets the victim at each step. The next, after the victim has gone
// on or died, must have whatever the first one missed.
func TestCheckpointAtEveryStep(t *testing.T) {
	eachScenario(t, append(singleScenarios(), mixed), func(t *testing.T, s *scenario, c *counts) {
		for small := range smallCases(t, s, c, s.share(4, 1)) {
			for _, step := range small.steps() {
				for _, dies := range []bool{false, true} {
					small.play(small.first, func(d *duel) {
						d.sync(d.machine.heap)
						d.process.advance(step - small.first)
						if dies {
							d.kill()
							d.machine.alone(d.rival.restart)
						} else {
							d.machine.alone(d.checkpoint)
							d.process.finish()
						}
						d.machine.alone(d.checkpoint)
					})
				}
			}
		}
		if s.draw == nil {
			requireRan(t, map[string]int{"a cut inside a call": c.cutInCall})
		}
	})
}

// The checkpointer stalls or dies at each step, while the victim goes on.
func TestCheckpointerStoppedAtEveryStep(t *testing.T) {
	eachScenario(t, append(singleScenarios(), mixed), func(t *testing.T, s *scenario, c *counts) {
		for small := range smallCases(t, s, c, scaled(1)) {
			for step, finished := 0, false; !finished; step++ {
				for _, dies := range []bool{false, true} {
					small.play(small.first, func(d *duel) {
						d.sync(d.machine.heap)
						d.machine.alone(d.rival.live)
						d.process.advance((small.last - small.first) / 2)
						checkpointer := d.machine.start(d.checkpoint)
						if finished = checkpointer.advance(step); dies && !finished {
							checkpointer.kill()
							c.checkpointerCrashes++
							d.examineCheckpoint()
						}
						d.process.finish()
						checkpointer.finish()
						d.machine.alone(d.checkpoint)
					})
				}
			}
		}
	})
}
