// Package graph draws a container as it lies in the heap, with its unfinished operations.
//
// [Take], in graph.go, turns a kind's figures into a [Picture] of boxes and arrows; read it first.
// selector.go chooses the nodes of a long container, queue.go sorts a queue's, and svg.go and dot.go draw.
package graph

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/internal/show"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

// Picture is a container in words that are all printable, ready to be drawn.
type Picture struct {
	title string
	parts []part
	notes []string
	// Damage is the first that was met. The picture shows what came before it.
	Damage error
}

// part is a structure, or with a heading a section of a queue.
type part struct {
	heading string
	boxes   []box
	// indexes has the index of the box that each link leads to.
	indexes map[pmem.Offset]int
}

func newPart(heading string, boxes []box) part {
	p := part{heading, boxes, map[pmem.Offset]int{}}
	for i := range boxes {
		p.indexes[boxes[i].At], p.indexes[boxes[i].last] = i, i
	}
	delete(p.indexes, 0)
	return p
}

// box is a figure, or a run of figures that were left out.
type box struct {
	op.Figure
	label   string
	remarks []string
	// tint is the fill of a job, which has no Colour.
	tint string
	// elided counts the figures of a run. At is then the first one's, and last the last one's.
	elided int
	last   pmem.Offset
}

// arrow is a link between two boxes of a part, by their indexes.
type arrow struct {
	from, to int
	backward bool // it is a Previous link
}

// Take pictures a container in a private copy that has not been recovered, and
// then recovers the copy, to learn the verdicts. Of a long structure it keeps some
// figures at each end, and those that are notable with their neighbours.
func Take(ctx context.Context, private *pmem.Heap, name string, ends int) (*Picture, error) {
	x, err := session.Examiner(private, recovery.Kinds())
	if err != nil {
		return nil, err
	}
	// This can help a create or a drop, but those hold no node.
	entry, err := catalog.Find(x, name)
	if err != nil {
		return nil, fmt.Errorf("container %q: %w", name, err)
	}
	p := &Picture{title: show.Text(entry.Kind) + " " + show.Text(name)}
	if entry.Kind == jobs.Kind {
		p.addQueue(ctx, x, entry, ends)
	} else {
		for index := range entry.Structures {
			p.addStructure(ctx, x, &entry.Structures[index], ends)
		}
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	x.M.Release()
	p.annotate(private, entry.ID())
	return p, nil
}

func (p *Picture) addStructure(ctx context.Context, x *op.Client, c *op.Container, ends int) {
	s := selector{ends: ends, noun: "node"}
	ended := walk(ctx, x, c, s.add)
	boxes := s.finish()
	if ended != nil {
		boxes = append(boxes, box{Figure: op.Figure{Damage: ended}, label: "damage hides the rest"})
	}
	p.parts, p.Damage = append(p.parts, newPart("", boxes)), cmp.Or(p.Damage, ended, s.damage)
}

// annotate names the clients that the boxes mention, and says what each was doing.
func (p *Picture) annotate(private *pmem.Heap, id op.ID) {
	clients := recovery.Inspect(private).Clients
	names, mentioned := map[op.Actor]string{}, map[op.Actor]bool{}
	for _, c := range clients {
		if c.Client != "" && backup.VerifyName(private, c.Slot) == nil {
			names[op.ActorIn(c.Slot)] = " (" + show.Brief(c.Client, shownBytes) + ")"
		}
	}
	call := func(a op.Actor) string {
		mentioned[a] = true
		return fmt.Sprintf("slot %d%s", a.Slot(), names[a])
	}
	for _, part := range p.parts {
		for i := range part.boxes {
			part.remark(&part.boxes[i], call)
		}
	}
	for _, c := range clients {
		if a := op.ActorIn(c.Slot); c.Pending && (mentioned[a] || op.ID(c.Outcome.Container) == id) {
			p.notes = append(p.notes, account(&c, call(a))...)
		}
	}
	if p.Damage != nil {
		p.notes = append(p.notes, show.Line("The "+p.Damage.Error()+"."))
	}
}

func account(c *recovery.Client, who string) []string {
	state, finding, verdict := "died", "Recovery will", "did not take effect"
	if c.Life == recovery.Alive {
		state, finding = "is alive,", "Were it to die now, recovery would"
	}
	if c.TookEffect {
		verdict = "took effect"
	}
	return []string{
		fmt.Sprintf("The client in %s %s in %v #%d.", who, state, c.Outcome.Action, c.Outcome.Sequence),
		fmt.Sprintf("It %s.", c.Step()),
		fmt.Sprintf("%s find that the %v %s.", finding, c.Outcome.Action, verdict),
	}
}

func (p *part) remark(b *box, call func(op.Actor) string) {
	if b.Detached {
		b.remarks = append(b.remarks, "half linked")
	}
	if b.Mark != "" {
		b.remarks = append(b.remarks, "marked "+b.Mark)
	}
	if b.Deleter != op.Nobody {
		b.remarks = append(b.remarks, "deleter: "+call(b.Deleter))
	}
	if b.Owner != op.Nobody {
		b.remarks = append(b.remarks, "owner: "+call(b.Owner))
	}
	for _, link := range [...]pmem.Offset{b.Next, b.Previous} {
		if link != 0 && p.find(link) < 0 {
			b.remarks = append(b.remarks, fmt.Sprintf("links to %#x, not drawn", uint64(link)))
		}
	}
}

// find returns the index of the box that a link leads to, or -1.
func (p *part) find(link pmem.Offset) int {
	if index, drawn := p.indexes[link]; drawn {
		return index
	}
	return -1
}

func (p *part) arrows() (all []arrow) {
	for from, b := range p.boxes {
		if to := p.find(b.Next); to >= 0 {
			all = append(all, arrow{from, to, false})
		}
		if to := p.find(b.Previous); to >= 0 {
			all = append(all, arrow{from, to, true})
		}
	}
	return all
}

// shownBytes is the most that is drawn of a key, a value or a client's name.
const shownBytes = 24

func labelOf(f *op.Figure) string {
	var item string
	switch {
	case f.Damage != nil && f.At != 0:
		item = "(fails its checksum)"
	case len(f.Key) > 0 && len(f.Value) > 0:
		item = show.Brief(f.Key, shownBytes) + " = " + show.Brief(f.Value, shownBytes)
	case len(f.Key) > 0:
		item = show.Brief(f.Key, shownBytes)
	case f.Value != nil:
		item = show.Brief(f.Value, shownBytes)
	}
	return strings.TrimSpace(f.Role + " " + item)
}

var fills = map[string]string{"yellow": "#fde68a", "blue": "#bfdbfe", "red": "#fecaca", "uncoloured": "#d4d4d8"}

func (b *box) fill() string { return cmp.Or(fills[b.Colour], b.tint, "#ffffff") }

// alarming reports whether a box gets a heavy outline.
func (b *box) alarming() bool { return b.Notable() || b.Damage != nil }
