//go:build linux

package life

import (
	"bytes"
	"fmt"
	"time"

	"github.com/nvstore/nvstore/queue"
)

// stream is a source of jobs. Each has a queue of its own.
type stream uint8

const (
	mail     stream = iota // has delays, priorities, keys and dependencies, and is sometimes cancelled
	orders                 // comes in batches and groups
	invoices               // one is forwarded for each order, with its number
	imports                // numbered by a named client's bookmark
	beats                  // the ticks of an interval, numbered by their time
	minutes                // ... and those of a cron expression
	scripts                // run by nvstore work
	bulk                   // large, to fill the disk
	events                 // sent and received through SQS
	payments               // likewise, in a FIFO queue
	streamCount
)

func (s stream) String() string {
	return [...]string{"mail", "orders", "invoices", "imports", "beats", "minutes", "scripts", "bulk", "events", "payments.fifo"}[s]
}

func (s stream) overSQS() bool { return s == events || s == payments }

func (s stream) ticks() bool { return s == beats || s == minutes }

const beat = 250 * time.Millisecond

// timings make up for every tick that is missed, so that none is excused.
var timings = map[stream]queue.Timing{
	beats:   {Every: beat, CatchUp: 1000},
	minutes: {Cron: "* * * * *", CatchUp: 1000},
}

// ticket is the record's name for a job, which it has before the store gives it an id.
type ticket struct {
	Stream stream
	Number int64
}

func (t ticket) String() string { return fmt.Sprintf("%v/%d", t.Stream, t.Number) }

const bodyFormat = "%d %d;"

// body is the ticket over and over, to a size that the ticket decides.
func (t ticket) body() []byte {
	size := [...]int{0, 100, 100, 100, 300, 900, 1500, 5000}[t.Number%8]
	if t.Stream == bulk {
		size += 30 * kiB
	}
	text := fmt.Appendf(nil, bodyFormat, t.Stream, t.Number)
	return bytes.Repeat(text, 1+size/len(text))
}

// ticketIn panics at a body that is not whole, or is in the wrong queue.
func ticketIn(s stream, body []byte) (t ticket) {
	_, err := fmt.Sscanf(string(body[:min(len(body), 32)]), bodyFormat, &t.Stream, &t.Number)
	if err != nil || t.Stream != s || !bytes.Equal(body, t.body()) {
		panic(fmt.Sprintf("invented: %v has a job of %d bytes, %.100q", s, len(body), body))
	}
	return t
}

func ticketOf(s stream, job *queue.Info) ticket {
	if s.ticks() {
		return ticket{s, must(time.Parse(time.RFC3339, job.Headers["nvstore.tick"])).UnixNano()}
	}
	return ticketIn(s, job.Body)
}
