package jobs

import (
	"encoding/binary"
	"math"
)

// Limits on the text that travels with a job, in bytes.
const (
	MaxKey   = 1 << 10
	MaxError = 1 << 10
)

// ID identifies a job. The serial alone is unique in its queue. The origin differs
// between queues, and changes when a rollback or a copy lets a serial be drawn again.
type ID struct{ Origin, Serial uint64 }

// Pack returns the id as users have it.
func (id ID) Pack() (packed [16]byte) {
	big.PutUint64(packed[:], id.Origin)
	big.PutUint64(packed[8:], id.Serial)
	return packed
}

// Record is all that is known of a job besides its body. It is the job's key in
// every part, big-endian, so that its first three fields are the job's place:
//
//	0   group     8 bytes   ready: the priority, highest first; delayed: the boot, or 0
//	                        for the wall clock; leased: the holder; dead: 0
//	8   tick      8 bytes   delayed: the due time on that clock; leased: the steady deadline
//	16  serial    8 bytes
//	24  origin    8 bytes
//	32  enqueued  8 bytes
//	40  due       8 bytes
//	48  priority  4 bytes
//	52  attempts  4 bytes
//	56  leases    4 bytes
//	60  key size  2 bytes   bit 15: the last holder died
//	62  the key, then the last error
type Record struct {
	group, tick uint64
	ID          ID
	Enqueued    Instant
	// Due is when a delayed job becomes ready, or when a dead one died.
	Due      Instant
	Priority int32
	Attempts uint32
	// leases counts deliveries. Unlike Attempts it never goes back, so no two leases have one key.
	leases   uint32
	orphaned bool
	// Key and Error are views of the bytes that the record was decoded from.
	Key, Error []byte
}

const (
	placeSize   = 24
	recordSize  = 62
	orphanedBit = 1 << 15
)

var big = binary.BigEndian

func appendPlace(b []byte, group, tick, serial uint64) []byte {
	return big.AppendUint64(big.AppendUint64(big.AppendUint64(b, group), tick), serial)
}

func (r *Record) appendTo(b []byte) []byte {
	b = append(b, make([]byte, recordSize)...)
	fixed := (*[recordSize]byte)(b[len(b)-recordSize:])
	big.PutUint64(fixed[0:], r.group)
	big.PutUint64(fixed[8:], r.tick)
	big.PutUint64(fixed[16:], r.ID.Serial)
	big.PutUint64(fixed[24:], r.ID.Origin)
	big.PutUint64(fixed[32:], uint64(r.Enqueued))
	big.PutUint64(fixed[40:], uint64(r.Due))
	big.PutUint32(fixed[48:], uint32(r.Priority))
	big.PutUint32(fixed[52:], r.Attempts)
	big.PutUint32(fixed[56:], r.leases)
	keySize := uint16(len(r.Key))
	if r.orphaned {
		keySize |= orphanedBit
	}
	big.PutUint16(fixed[60:], keySize)
	return append(append(b, r.Key...), r.Error...)
}

// decode reports whether the bytes are a record.
func (r *Record) decode(b []byte) bool {
	if len(b) < recordSize {
		return false
	}
	keySize, text := int(big.Uint16(b[60:])&^orphanedBit), b[recordSize:]
	if keySize > min(len(text), MaxKey) || len(text)-keySize > MaxError {
		return false
	}
	r.group, r.tick = big.Uint64(b[0:]), big.Uint64(b[8:])
	r.ID = ID{Serial: big.Uint64(b[16:]), Origin: big.Uint64(b[24:])}
	r.Enqueued, r.Due = Instant(big.Uint64(b[32:])), Instant(big.Uint64(b[40:]))
	r.Priority, r.Attempts, r.leases = int32(big.Uint32(b[48:])), big.Uint32(b[52:]), big.Uint32(b[56:])
	r.orphaned = big.Uint16(b[60:])&orphanedBit != 0
	r.Key, r.Error = text[:keySize], text[keySize:]
	return true
}

// rank is a priority as a group of ready.
func rank(priority int32) uint64 { return uint64(math.MaxInt32 - int64(priority)) }

// before reports whether one ready job is to be received before another.
func (r *Record) before(other *Record) bool {
	return r.Priority > other.Priority || r.Priority == other.Priority && r.ID.Serial < other.ID.Serial
}

// Suspect reports whether a job's last holder died, and its next attempt is its
// last. It may be the killer, or only have shared a process with it.
func (r *Record) Suspect(s Settings) bool { return r.orphaned && s.exhausted(r.Attempts+1) }
