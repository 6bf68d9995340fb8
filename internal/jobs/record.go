package jobs

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
	"time"

	"github.com/nvstore/nvstore/pmem"
)

// Limits on the text that travels with a job, in bytes.
const (
	MaxKey      = 1 << 10
	MaxError    = 1 << 10
	MaxGroup    = 255
	MaxProgress = 256
)

// ID identifies a job. The serial alone is unique in its queue. The origin differs
// between queues, and changes when a rollback or a copy could let a serial be drawn again.
type ID struct{ Origin, Serial uint64 }

// Pack returns the id as users have it.
func (id ID) Pack() (packed [16]byte) {
	big.PutUint64(packed[:], id.Origin)
	big.PutUint64(packed[8:], id.Serial)
	return packed
}

// Unpack undoes Pack.
func Unpack(packed [16]byte) ID { return ID{big.Uint64(packed[:]), big.Uint64(packed[8:])} }

// place is where a job sorts in its part. Lists.go says what each list keeps in it.
type place struct{ shelf, order, serial uint64 }

func (p place) appendTo(b []byte) []byte {
	return big.AppendUint64(big.AppendUint64(big.AppendUint64(b, p.shelf), p.order), p.serial)
}

func (p place) before(other place) bool {
	return cmp.Or(cmp.Compare(p.shelf, other.shelf), cmp.Compare(p.order, other.order), cmp.Compare(p.serial, other.serial)) < 0
}

func placeIn(b []byte) place { return place{big.Uint64(b), big.Uint64(b[8:]), big.Uint64(b[16:])} }

// Record is all that is known of a job besides its body. It is the job's key in
// every part, big-endian, so that its first three fields are the job's place:
//
//	0   shelf     8 bytes
//	8   order     8 bytes
//	16  serial    8 bytes
//	24  origin    8 bytes
//	32  enqueued  8 bytes
//	40  due       8 bytes
//	48  priority  4 bytes
//	52  attempts  4 bytes
//	56  leases    4 bytes
//	60  key size  2 bytes   bit 15: the last holder died; bit 14: there are extras
//	62  the extras, the key, then the last error
type Record struct {
	shelf, order uint64
	ID           ID
	Enqueued     Instant
	// Due is when a job is to become ready, or became so, or died or finished. In a
	// leased job it is the lease's end, on the steady clock.
	Due      Instant
	Priority int32
	Attempts uint32
	// Deliveries, unlike Attempts, never goes back, so it tells a job's leases apart.
	Deliveries uint32
	orphaned   bool
	// Key and Error, and the extras' texts, are views of the bytes that the record was decoded from.
	Key, Error []byte
	extras
}

// extras are what most jobs lack. They are stored as a varint of flags, and then each
// field that is not zero: a number in 8 bytes, or a text after its size in 2.
type extras struct {
	Started       Instant // of the present or last attempt
	FirstReceived Instant // by a detached lease
	Expires       Instant
	Timeout       time.Duration
	MaxAttempts   int64
	envelope      int64 // the bytes of the value that come before the body
	Group         []byte
	groupShelf    uint64 // stored after the flags' fields, if there is a Group
	progress      []byte
	failures      []byte
	flags         flags
}

type flags uint16

const (
	hasStarted flags = 1 << iota
	hasFirstReceived
	hasExpires
	hasTimeout
	hasMaxAttempts
	hasEnvelope
	hasGroup
	hasProgress
	hasFailures

	leads      // its group: see groups.go
	isDetached // see detached.go
	aborted    // while it was running
	holdsKey   // until it finishes
	sharesKey  // with the rest of its batch, or with the job that it succeeds
	replaces   // the waiting job that has its key; only until it is filed
	waits      // for the jobs that its envelope names

	fieldFlags = leads - 1
)

func (e *extras) is(f flags) bool { return e.flags&f != 0 }

const (
	placeSize   = 24
	recordSize  = 62
	orphanedBit = 1 << 15
	extrasBit   = 1 << 14
)

var big = binary.BigEndian

func (r *Record) place() place { return place{r.shelf, r.order, r.ID.Serial} }

func (r *Record) appendTo(b []byte) []byte {
	start := len(b)
	b = r.extras.appendTo(append(b, make([]byte, recordSize)...))
	fixed := (*[recordSize]byte)(b[start:])
	big.PutUint64(fixed[0:], r.shelf)
	big.PutUint64(fixed[8:], r.order)
	big.PutUint64(fixed[16:], r.ID.Serial)
	big.PutUint64(fixed[24:], r.ID.Origin)
	big.PutUint64(fixed[32:], uint64(r.Enqueued))
	big.PutUint64(fixed[40:], uint64(r.Due))
	big.PutUint32(fixed[48:], uint32(r.Priority))
	big.PutUint32(fixed[52:], r.Attempts)
	big.PutUint32(fixed[56:], r.Deliveries)
	keySize := uint16(len(r.Key))
	if r.orphaned {
		keySize |= orphanedBit
	}
	if len(b) > start+recordSize {
		keySize |= extrasBit
	}
	big.PutUint16(fixed[60:], keySize)
	if len(r.Key)|len(r.Error) == 0 {
		return b
	}
	return append(append(b, r.Key...), r.Error...)
}

// rare reports whether there is anything but Started.
func (e *extras) rare() bool {
	return uint64(e.FirstReceived|e.Expires)|uint64(e.Timeout)|uint64(e.MaxAttempts|e.envelope)|
		uint64(len(e.Group)|len(e.progress)|len(e.failures))|uint64(e.flags) != 0
}

// Plain reports whether a record has no key, no error, and no extra but Started.
func (r *Record) Plain() bool { return len(r.Key)|len(r.Error) == 0 && !r.rare() }

func (e *extras) appendTo(b []byte) []byte {
	switch {
	case e.rare():
		return e.appendAll(b)
	case e.Started != 0:
		return big.AppendUint64(append(b, byte(hasStarted)), uint64(e.Started))
	}
	return b
}

func (e *extras) appendAll(b []byte) []byte {
	numbers := [...]int64{int64(e.Started), int64(e.FirstReceived), int64(e.Expires), int64(e.Timeout), e.MaxAttempts, e.envelope}
	texts, present := [...][]byte{e.Group, e.progress, e.failures}, e.flags
	for i, number := range numbers {
		if number != 0 {
			present |= hasStarted << i
		}
	}
	for i, text := range texts {
		if len(text) != 0 {
			present |= hasGroup << i
		}
	}
	b = binary.AppendUvarint(b, uint64(present))
	for _, number := range numbers {
		if number != 0 {
			b = big.AppendUint64(b, uint64(number))
		}
	}
	for _, text := range texts {
		if len(text) != 0 {
			b = append(big.AppendUint16(b, uint16(len(text))), text...)
		}
	}
	if len(e.Group) != 0 {
		b = big.AppendUint64(b, e.groupShelf)
	}
	return b
}

// decode reports whether the bytes are a record.
func (r *Record) decode(b []byte) bool {
	if len(b) < recordSize {
		return false
	}
	sizes, text, ok := big.Uint16(b[60:]), b[recordSize:], true
	if r.extras = (extras{}); sizes&extrasBit != 0 {
		text, ok = r.extras.decode(text)
	}
	keySize := int(sizes &^ (orphanedBit | extrasBit))
	if !ok || keySize > min(len(text), MaxKey) || len(text)-keySize > MaxError {
		return false
	}
	r.shelf, r.order = big.Uint64(b[0:]), big.Uint64(b[8:])
	r.ID = ID{Serial: big.Uint64(b[16:]), Origin: big.Uint64(b[24:])}
	r.Enqueued, r.Due = Instant(big.Uint64(b[32:])), Instant(big.Uint64(b[40:]))
	r.Priority, r.Attempts, r.Deliveries = int32(big.Uint32(b[48:])), big.Uint32(b[52:]), big.Uint32(b[56:])
	r.orphaned = sizes&orphanedBit != 0
	r.Key, r.Error = text[:keySize], text[keySize:]
	return r.ID.Serial <= maxSerial
}

func (e *extras) decode(b []byte) (rest []byte, ok bool) {
	if len(b) >= 9 && flags(b[0]) == hasStarted {
		e.Started = Instant(big.Uint64(b[1:]))
		return b[9:], true
	}
	in := reader{rest: b}
	present := in.varint()
	var numbers [6]int64
	for i := range numbers {
		if flags(present)&(hasStarted<<i) != 0 {
			numbers[i] = int64(in.word())
		}
	}
	var texts [3][]byte
	for i := range texts {
		if flags(present)&(hasGroup<<i) != 0 {
			texts[i] = in.bytes(uint64(big.Uint16(in.fixed(2))))
		}
	}
	*e = extras{
		Instant(numbers[0]), Instant(numbers[1]), Instant(numbers[2]), time.Duration(numbers[3]), numbers[4], numbers[5],
		texts[0], 0, texts[1], texts[2], flags(present) &^ fieldFlags,
	}
	if len(e.Group) != 0 {
		e.groupShelf = in.word() | firstGroupShelf
	}
	return in.rest, !in.failed && present < uint64(waits)<<1 && e.envelope >= 0 &&
		len(e.Group) <= MaxGroup && len(e.progress) <= maxProgressSize && len(e.failures) <= maxFailuresSize
}

// maxSerial leaves the top byte of a word for a note's table.
const maxSerial = 1<<56 - 1

// lastSerial is the last that an enqueue may draw. The rest are for jobs whose records are damaged.
const lastSerial = maxSerial - 1<<32

var errNoSerials = fmt.Errorf("%w: the queue has used up its ids; make another", pmem.ErrLimit)

// reader takes fields off the front of some bytes. Past their end it yields zeros, and has failed.
type reader struct {
	rest   []byte
	failed bool
}

func (r *reader) bytes(size uint64) []byte {
	if size > uint64(len(r.rest)) {
		r.rest, r.failed = nil, true
		return nil
	}
	taken := r.rest[:size:size]
	r.rest = r.rest[size:]
	return taken
}

var zeros [16]byte

func (r *reader) fixed(size uint64) []byte {
	if taken := r.bytes(size); taken != nil {
		return taken
	}
	return zeros[:size]
}

func (r *reader) word() uint64 { return big.Uint64(r.fixed(8)) }

func (r *reader) varint() uint64 {
	number, size := binary.Uvarint(r.rest)
	if size <= 0 {
		r.rest, r.failed = nil, true
		return 0
	}
	r.rest = r.rest[size:]
	return number
}

// text takes what appendText wrote.
func (r *reader) text() []byte { return r.bytes(r.varint()) }

func appendText(b []byte, text string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(text))), text...)
}

// rank is a priority as a shelf of ready.
func rank(priority int32) uint64 { return uint64(math.MaxInt32 - int64(priority)) }

// exhausted reports whether a job that has had so many attempts has had them all.
func (r *Record) exhausted(s *Settings, attempts uint32) bool {
	limit := r.MaxAttempts
	if limit == 0 {
		limit = int64(s.MaxAttempts)
	}
	return limit != Unlimited && int64(attempts) >= limit
}

// Suspect reports whether a job's last holder died, and its next attempt is its
// last. It may be the killer, or only have shared a process with it.
func (r *Record) Suspect(s *Settings) bool { return r.orphaned && r.exhausted(s, r.Attempts+1) }

// Aborted reports whether a running job has been cancelled.
func (r *Record) Aborted() bool { return r.is(aborted) }

// HoldsKey reports whether the job's key is taken until it finishes, and not for a window.
func (r *Record) HoldsKey() bool { return r.is(holdsKey) }
