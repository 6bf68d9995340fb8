package sim

import (
	"errors"
	"strconv"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

// client is a program that makes some calls, and after a crash carries on with the next.
type client struct {
	trial *trial
	dice  *dice
	name  string // "" if anonymous
	draw  func(*dice) call
	left  int // calls still to make

	x           *op.Client // nil between lives
	sweeping    bool
	current     *event // running
	interrupted *event // a named client's, until it has read its outcome
	last        *event // the last that committed
	// firstStep is the step of its process at which the latest call began.
	firstStep int
}

func (t *trial) newClient(named bool, calls int, draw func(*dice) call) *client {
	c := &client{trial: t, dice: newDice(t.seed, len(t.clients)), draw: draw, left: calls}
	if c.dice.climate = t.dice.climate; named {
		// Claiming a name wipes a slot's record, which may hold the verdict on an anonymous call.
		c.name = "client " + string(rune('A'+len(t.clients)))
		x, _, err := session.Named(t.machine.heap, recovery.Kinds(), c.name, true)
		t.ageSequence(must(x, err).M, justBefore)
		check(session.Leave(x))
	}
	t.clients = append(t.clients, c)
	return c
}

// restart is a life that begins as Open does, by settling the dead.
func (c *client) restart(p *process) {
	c.sweep(p)
	c.live(p)
}

func (c *client) sweep(p *process) {
	c.sweeping = true
	c.trial.noteVerdicts(recovery.Sweep(p.heap))
	c.sweeping = false
}

// live is a life that leaves the dead as they are, unless one has its name.
func (c *client) live(p *process) {
	for !c.attach(p.heap) {
		p.wait()
		c.sweep(p)
	}
	for c.left > 0 {
		c.left--
		// A reply that a crash would lose is one that the model cannot do without.
		if next := c.draw(c.dice); next.accepts == nil || c.name != "" {
			c.firstStep = p.steps
			c.perform(next)
		}
	}
	c.leave()
}

func (c *client) attach(h *pmem.Heap) bool {
	if c.name == "" {
		c.x = must(session.Anonymous(h, recovery.Kinds()))
		c.trial.readVerdict(c.x)
		return true
	}
	x, _, err := session.Named(h, recovery.Kinds(), c.name, false)
	if errors.Is(err, session.ErrRecovering) {
		return false
	}
	c.x = must(x, err)
	c.learnOutcome()
	return true
}

func (c *client) leave() {
	check(session.Leave(c.x))
	c.detach()
}

func (c *client) detach() {
	if c.x != nil {
		c.trial.counts.helps += int(c.x.Descriptor.Helps)
		c.trial.counts.restarts += int(c.x.Descriptor.Restarts)
	}
	c.x = nil
}

func (c *client) perform(next call) {
	t, x := c.trial, c.x
	e := &event{
		call: next, client: c.dice.client, serial: len(t.events) + 1, begin: t.tick(), end: never,
		slot: x.M.Slot(), process: x.M.Heap().Process(), sequence: x.Record.Sequence(),
	}
	t.events, c.current = append(t.events, e), e
	check(x.Record.SetBookmark(strconv.AppendInt(nil, int64(e.serial), 10)))
	commits := x.Commits()
	e.reply = next.run(x)
	e.end, e.fate, e.committed, c.current = t.tick(), answered, x.Commits() != commits, nil
	t.counts.calls++
	switch {
	case errors.Is(e.reply.err, pmem.ErrCorrupt):
		failf("%s: %w", e.name, e.reply.err)
	case e.committed:
		c.last = e
	case t.machine.tight && errors.Is(e.reply.err, pmem.ErrFull):
		e.fate = void
		t.counts.full++
	}
}

// killed notes that the client's process has died.
func (c *client) killed() {
	counts := c.trial.counts
	counts.crashes++
	if c.sweeping {
		counts.inRecovery++
	}
	if e := c.current; e != nil {
		counts.inCall++
		if e.crashed = true; c.name != "" {
			c.interrupted = e
		}
	}
	c.current, c.sweeping = nil, false
	c.detach()
	c.trial.readLostVerdicts()
}

// bookmarked returns the call that a named client's outcome is about, or nil, and its reply.
func (t *trial) bookmarked(x *op.Client) (*event, reply) {
	outcome := x.Record.Last()
	if outcome.Sequence == 0 {
		return nil, reply{}
	}
	serial, err := strconv.Atoi(string(outcome.Bookmark))
	if err != nil || serial < 1 || serial > len(t.events) {
		failf("an outcome has the bookmark %q, which no call set", outcome.Bookmark)
	}
	e := t.events[serial-1]
	if e.recovered == nil {
		return e, status(nil)
	}
	return e, e.recovered(x, &outcome)
}

// learnOutcome takes a named client's outcome as the reply to its interrupted
// call. If that took no effect, the outcome must still be that of the last that did.
func (c *client) learnOutcome() {
	e, recovered := c.trial.bookmarked(c.x)
	if pending := c.interrupted; pending != nil {
		if pending.fate != unknown && pending.committed != (e == pending) {
			failf("the verdict on %v differs from its client's outcome", pending)
		}
		if c.trial.settle(pending, e == pending); e == pending {
			c.last = e
		}
		c.interrupted = nil
	}
	if e != c.last {
		failf("%s has the outcome of\n%v\nand not of\n%v", c.name, e, c.last)
	}
	if e == nil {
		return
	}
	if !recovered.matches(e.reply) && e.reply.err == nil {
		failf("the outcome of %v reads as %v", e, recovered)
	}
	if e.reply.partial && e.reply.err == nil {
		e.reply = recovered
	}
}
