//go:build linux

package sqs

import (
	"fmt"
	"sync"
	"testing"
)

// ticket is a message's body: the nth of a producer, which in a FIFO queue is a group.
type ticket struct {
	fifo        bool
	producer, n int
}

const ticketFormat = "%t-%d-%d"

func (t ticket) String() string { return fmt.Sprintf(ticketFormat, t.fifo, t.producer, t.n) }

type message struct {
	ticket
	id string
}

// identity is what must not come back. A send that is retried can make a second message, but not in a FIFO queue.
func (m message) identity() message {
	if m.fifo {
		m.id = ""
	}
	return m
}

// moment orders what the ledger has been told.
type moment int

// ledger is what clients have been promised. It is kept outside the store.
type ledger struct {
	mutex   sync.Mutex
	now     moment
	sent    map[ticket]bool
	handled map[ticket]bool // a consumer has begun to delete it
	deleted map[message]moment
	faults  []string
}

func newLedger() *ledger {
	return &ledger{sent: map[ticket]bool{}, handled: map[ticket]bool{}, deleted: map[message]moment{}}
}

func (l *ledger) write(entry func()) moment {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	l.now++
	entry()
	return l.now
}

func (l *ledger) moment() moment       { return l.write(func() {}) }
func (l *ledger) noteSent(t ticket)    { l.write(func() { l.sent[t] = true }) }
func (l *ledger) noteHandled(t ticket) { l.write(func() { l.handled[t] = true }) }
func (l *ledger) noteDeleted(m message) {
	l.write(func() { l.deleted[m.identity()] = l.now })
}

// noteReceived checks the answer to a receive that began at a moment.
func (l *ledger) noteReceived(began moment, batch []message) {
	l.write(func() {
		inBatch := map[ticket]bool{}
		for _, m := range batch {
			if at, deleted := l.deleted[m.identity()]; deleted && at < began {
				l.faults = append(l.faults, fmt.Sprint("came back: ", m.ticket))
			}
			if before := (ticket{m.fifo, m.producer, m.n - 1}); m.fifo && m.n > 0 && !l.handled[before] && !inBatch[before] {
				l.faults = append(l.faults, fmt.Sprint("out of order: ", m.ticket))
			}
			inBatch[m.ticket] = true
		}
	})
}

// close is for when the queues are empty and the clients have stopped.
func (l *ledger) close() []string {
	for t := range l.sent {
		if !l.handled[t] {
			l.faults = append(l.faults, fmt.Sprint("lost: ", t))
		}
	}
	return l.faults
}

func TestTheLedgerNoticesEachFault(t *testing.T) {
	l := newLedger()
	first, second := message{ticket{true, 0, 0}, "a"}, message{ticket{true, 0, 1}, "b"}
	l.noteSent(first.ticket)
	l.noteSent(second.ticket)
	l.noteReceived(l.moment(), []message{first, second})
	l.noteReceived(l.moment(), []message{second})
	overlapping := l.moment()
	l.noteHandled(first.ticket)
	l.noteDeleted(first)
	l.noteReceived(overlapping, []message{first})
	l.noteReceived(l.moment(), []message{{first.ticket, "resent"}})
	expect(t, l.close(), "[out of order: true-0-1 came back: true-0-0 lost: true-0-1]")
}
