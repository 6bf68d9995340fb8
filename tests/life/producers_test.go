//go:build linux

package life

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/nvstore/nvstore/queue"
)

// add makes a call that adds all of some jobs or none, and returns their ids if it did.
func (p *program) add(tickets []ticket, call func() ([]queue.ID, error)) []queue.ID {
	p.note(adding, tickets...)
	p.tempt()
	ids, err := call()
	if errors.Is(err, queue.ErrFull) {
		p.note(refused, tickets...)
		return nil
	} else if errors.Is(err, context.Canceled) {
		return nil
	}
	check(err)
	for i, t := range tickets {
		p.write(entry{Verb: added, Ticket: t, ID: ids[i], Durable: p.AlwaysSync})
	}
	return ids
}

func (p *program) enqueue(q *queue.Queue, t ticket, options ...queue.Option) []queue.ID {
	return p.add([]ticket{t}, func() ([]queue.ID, error) {
		id, err := q.Enqueue(p.ctx, t.body(), options...)
		return []queue.ID{id}, err
	})
}

var producer = onStore("producer", func(p *program) {
	var lastMail []queue.ID
	for rest(p.ctx, 100*time.Millisecond) {
		switch n := rand.N(20); {
		case n == 0:
			p.enqueue(p.queues[scripts], p.newTicket(scripts))
		case n < 5:
			p.placeOrders()
		default:
			lastMail = p.sendMail(lastMail)
		}
	}
})

// sendMail never uses a key twice, so whatever a key leaves behind adds up.
func (p *program) sendMail(last []queue.ID) []queue.ID {
	t := p.newTicket(mail)
	var options []queue.Option
	for _, option := range []queue.Option{
		queue.Delay(rand.N(time.Second)), queue.Priority(rand.N(5) - 2), queue.Header("trace", t.String()),
		oneOf(queue.Key, queue.UniqueKey)(t.String()), queue.After(last...),
	} {
		if oneIn(4) {
			options = append(options, option)
		}
	}
	ids := p.enqueue(p.queues[mail], t, options...)
	if ids != nil && oneIn(10) {
		p.note(ending, t)
		p.tempt()
		p.noteEnd(t, p.queues[mail].Cancel(context.Background(), ids[0]), queue.ErrRunning, queue.ErrNotFound)
	}
	return ids
}

// placeOrders likewise moves on to ever new groups.
func (p *program) placeOrders() {
	var tickets []ticket
	var drafts []queue.Draft
	var options []queue.Option
	if !oneIn(10) { // a wait for room holds up the mail too
		options = append(options, queue.NoWait())
	}
	for range 1 + rand.N(6) {
		t := p.newTicket(orders)
		group := oneOf("", "regular", fmt.Sprint(t.Number/16))
		tickets, drafts = append(tickets, t), append(drafts, p.queues[orders].Draft(t.body(), append(options, queue.Group(group))...))
	}
	p.add(tickets, func() ([]queue.ID, error) { return queue.EnqueueAll(p.ctx, drafts...) })
}

// importer has only its bookmark to tell it where to resume.
var importer = onStore("importer", func(p *program) {
	client := must(p.store.Client(importerName))
	q := p.queues[imports].As(client)
	for next := nextImport(client); rest(p.ctx, 300*time.Millisecond); {
		check(client.Bookmark(strconv.AppendInt(nil, next+1, 10)))
		if p.enqueue(q, ticket{imports, next}) != nil {
			next++
		}
	}
})

// flood adds jobs that are not yet due, until the store has no room for a large one.
// It then takes up what is left with mail, of every size.
var flood = onStore("flood", func(p *program) {
	began := time.Now() // the delays grow, so that even a slow flood gains on the workers
	for _, s := range []stream{bulk, mail} {
		for refusals := 0; refusals < 8; {
			if p.enqueue(p.queues[s], p.newTicket(s), queue.Delay(2*time.Second+time.Since(began))) == nil {
				refusals++
			}
		}
	}
})
