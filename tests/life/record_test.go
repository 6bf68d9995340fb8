//go:build linux

package life

import (
	"encoding/binary"
	"io"
	"os"
	"time"

	"github.com/nvstore/nvstore/queue"
)

// verb is what an entry of the record says.
type verb uint8

const (
	// A call that adds a job is noted before it begins, and then by its answer, if it gets one.
	adding verb = iota + 1
	added
	refused
	// So is a call that ends a job.
	ending
	ended
	kept

	// received is a delivery that began no earlier than Time.
	received
	// synced says that all before the position Value is durable.
	synced
	// cutting comes just before a power cut.
	cutting
	// measured says that a program's Gauge reads Value.
	measured
)

// entry is a line of the record. Its size divides a page's, so a kill cannot tear its write.
type entry struct {
	Verb verb
	// Durable says that the answer promised to outlast a power cut.
	Durable bool
	Gauge   gauge
	// Era counts the power cuts before the writer started, and Writer the processes.
	Era, Writer int32
	Ticket      ticket
	ID          queue.ID // zero if it is not known
	Time, Value int64    // Time is in Unix nanoseconds
	_           [12]byte
}

const entrySize = 64

// position counts entries. Of two that were written one after the other, by any processes, the first has the lower.
type position int64

// record is a file that all processes append to, on a disk whose power is not cut.
type record struct {
	file        *os.File
	era, writer int32
}

func openRecord(path string) *record {
	return &record{file: must(os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600))}
}

func (r *record) write(e entry) {
	if e.Era, e.Writer = r.era, r.writer; e.Verb != received {
		e.Time = time.Now().UnixNano()
	}
	check(binary.Write(r.file, binary.LittleEndian, &e))
}

func (r *record) note(v verb, tickets ...ticket) {
	for _, t := range tickets {
		r.write(entry{Verb: v, Ticket: t})
	}
}

// end is the position of the last entry. The first has 1.
func (r *record) end() position { return position(must(r.file.Stat()).Size() / entrySize) }

func (r *record) after(p position) []entry {
	entries := make([]entry, r.end()-p)
	check(binary.Read(io.NewSectionReader(r.file, int64(p)*entrySize, int64(len(entries))*entrySize), binary.LittleEndian, entries))
	return entries
}
