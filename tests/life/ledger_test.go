//go:build linux

package life

import (
	"fmt"
	"time"

	"github.com/nvstore/nvstore/queue"
)

// fact is when something became known. The zero value is never.
type fact struct {
	at      position
	time    int64
	durable bool
}

func (f fact) known() bool { return f.at != 0 }

// holdsFrom reports whether the fact binds every state of the store from a position on.
// After a power cut, so does one that came with a promise to be durable.
func (f fact) holdsFrom(p position, cut bool) bool {
	return f.known() && (f.at <= p || cut && f.durable)
}

// account is what the record says of one job.
type account struct {
	id queue.ID
	// adds and ends count the calls that did so, or may have.
	adds, ends            int
	existed, named, ended fact
}

// ledger reads the record, and holds the store to it. A fault begins with one of these words:
//
//	lost       a job that was acknowledged, and synced if the power was cut, is gone, and nobody ended it
//	repeated   a job whose end was likewise acknowledged is back; or one enqueue, forward or tick made two jobs
//	invented   there is a job that nobody added, or that was refused
type ledger struct {
	record   *record
	accounts map[ticket]*account
	// firstTick is where each schedule began.
	firstTick map[stream]int64
	onMeasure func(entry)
	faults    []string

	read, durable position
	// dark says that a power cut has begun. Answers then prove nothing: a sync that
	// overlaps the shutdown of a loop filesystem can falsely succeed.
	dark bool

	// taken counts, by stream, the calls that set out to end a job.
	taken                                  [streamCount]int
	promises, deliveries, refusals, undone int
}

func (l *ledger) faultf(format string, arguments ...any) {
	l.faults = append(l.faults, fmt.Sprintf(format, arguments...))
}

func (l *ledger) account(t ticket) *account {
	if l.accounts[t] == nil {
		l.accounts[t] = new(account)
	}
	return l.accounts[t]
}

func (l *ledger) catchUp() {
	for _, e := range l.record.after(l.read) {
		// The child of a killed worker can outlive it by a moment.
		if l.read++; e.Era == l.record.era && (!l.dark || e.Verb == adding || e.Verb == ending) {
			l.enter(e)
		}
	}
}

func (l *ledger) enter(e entry) {
	t, now := e.Ticket, fact{l.read, e.Time, e.Durable}
	if e.Durable || e.Verb == synced {
		l.promises++
	}
	switch e.Verb {
	case cutting:
		l.dark = true
	case synced:
		l.durable = max(l.durable, position(e.Value))
	case measured:
		l.onMeasure(e)
	case adding:
		l.account(t).adds++
	case added:
		l.sight(t, e.ID, now)
	case refused:
		l.refusals++
		if l.account(t).adds--; l.account(t).existed.known() && !l.mayExist(t) {
			l.faultf("invented: %v was refused, and has been delivered", t)
		}
	case received:
		l.deliveries++
		// A stalled worker may tell of a delivery long after it, so the order of entries is no proof.
		if l.sight(t, e.ID, now); l.account(t).ended.known() && e.Time > l.account(t).ended.time {
			l.faultf("repeated: %v was delivered after its end: %+v", t, *l.account(t))
		}
	case ending:
		l.taken[t.Stream]++
		l.account(t).ends++
	case kept:
		l.account(t).ends--
	case ended:
		if a := l.account(t); !a.ended.known() {
			a.ended = now
		} else if !t.Stream.overSQS() { // where a second delete succeeds too
			l.faultf("repeated: %v was ended twice: %+v", t, *a)
		}
	}
}

// sight notes that a job has been in the store.
func (l *ledger) sight(t ticket, id queue.ID, now fact) {
	a := l.account(t)
	if !l.mayExist(t) {
		l.faultf("invented: %v was delivered, and nobody added it", t)
	}
	if !a.existed.known() {
		a.existed = now
	}
	a.existed.durable = a.existed.durable || now.durable
	switch {
	case id == queue.ID{}:
	case !a.named.known():
		a.id, a.named = id, now
	case a.id != id:
		l.faultf("repeated: %v is both %v and %v", t, a.id, id)
	}
}

// steps are the distances between the numbers of the streams that leave none out.
var steps = map[stream]int64{imports: 1, beats: int64(beat), minutes: int64(time.Minute)}

func (l *ledger) mayExist(t ticket) bool {
	if since := t.Number - l.firstTick[t.Stream]; t.Stream.ticks() {
		return since >= 0 && since%steps[t.Stream] == 0 && t.Number <= time.Now().UnixNano()
	}
	return l.account(t).adds > 0
}

// audit holds a census to the record. It must show one instant, no earlier than a position.
func (l *ledger) audit(c *census, from position, cut bool) {
	for t := range c.jobs {
		l.account(t)
	}
	for s, next := range c.next {
		for number := l.firstTick[s]; number < next; number += steps[s] {
			l.account(ticket{s, number})
		}
	}
	for t, a := range l.accounts {
		id, present := c.jobs[t]
		owed := a.existed.holdsFrom(from, cut)
		switch {
		case present && !l.mayExist(t):
			l.faultf("invented: %s has %v, which nobody added", c.name, t)
		case present && a.ended.holdsFrom(from, cut):
			l.faultf("repeated: %s has %v, which had ended: %+v", c.name, t, *a)
		case present && a.named.holdsFrom(from, cut) && id != a.id:
			l.faultf("repeated: %v is %v, and in %s %v", t, a.id, c.name, id)
		case present && c.isToCome(t):
			l.faultf("repeated: %s has %v, and will make it again", c.name, t)
		case present:
		case owed && c.isToCome(t):
			l.faultf("lost: %s is from before %v was made: %+v", c.name, t, *a)
		case (owed || c.hasPassed(t)) && a.ends == 0:
			l.faultf("lost: %s lacks %v: %+v", c.name, t, *a)
		case owed && t.Stream == orders:
			if _, there := c.jobs[invoiceOf(t)]; !there && l.account(invoiceOf(t)).ends == 0 {
				l.faultf("lost: %s has neither %v nor its invoice", c.name, t)
			}
		}
	}
}

func invoiceOf(order ticket) ticket { return ticket{invoices, order.Number} }

// restart audits what a power cut has left, and takes that as settled.
func (l *ledger) restart(c *census) {
	l.audit(c, l.durable, true)
	now := fact{at: l.read, time: time.Now().UnixNano()}
	for t, a := range l.accounts {
		id, present := c.jobs[t]
		if present && a.ended.known() || !present && a.existed.known() && a.ends == 0 {
			l.undone++
		}
		switch {
		case present:
			*a = account{id: id, adds: 1, existed: now, named: now}
		case c.isToCome(t):
			delete(l.accounts, t)
		case !a.existed.holdsFrom(l.durable, true):
			*a = account{ends: 1, ended: now} // whether it ended or never was, it must not come
		case !a.ended.known():
			a.ended = now
		}
	}
	l.durable, l.dark = l.read, false
	l.record.era++
}
