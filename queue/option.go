package queue

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/jobs"
)

// MaxKeySize is the size limit of a Key, 1 KiB.
const MaxKeySize = jobs.MaxKey

// Option says how a job is enqueued. Of two that set the same thing, the later counts.
type Option struct {
	sets       setting
	number     int64
	name, text string
	ids        *[]ID
}

type setting uint8

const (
	setsDelay setting = iota + 1
	setsTime
	setsPriority
	setsKey
	setsNoWait
	// The rest are in jobs.More.
	setsUniqueKey
	setsReplace
	setsGroup
	setsHeader
	setsMaxAttempts
	setsTimeout
	setsExpiryTime
	setsExpiryDelay
	setsAfter
)

// Delay makes a job ready after a while. Setting the clock does not move it,
// unless the machine has restarted since.
func Delay(wait time.Duration) Option { return Option{sets: setsDelay, number: int64(wait)} }

// At makes a job ready when the wall clock shows a time.
func At(t time.Time) Option { return Option{sets: setsTime, number: int64(jobs.InstantOf(t))} }

// Priority has a job received before those with a lower one. It is any 32-bit integer, and by default 0.
func Priority(priority int) Option { return Option{sets: setsPriority, number: int64(priority)} }

// Key makes a job a duplicate if another with that key was enqueued within the
// queue's KeyWindow, even one that has finished. The empty key is no key.
func Key(key string) Option { return Option{sets: setsKey, name: key} }

// UniqueKey is a Key that stays taken until its job has completed, been cancelled or died,
// however long that is, and is then free at once.
func UniqueKey(key string) Option { return Option{sets: setsUniqueKey, name: key} }

// Replace cancels the job that has this one's key, in the same step, if that job is blocked,
// delayed or ready. If it is running or has finished, this one is a duplicate as usual.
func Replace() Option { return Option{sets: setsReplace} }

// NoWait makes a queue at its capacity refuse with ErrFull, instead of waiting for room.
func NoWait() Option { return Option{sets: setsNoWait} }

// Group puts a job in a group, such as its customer's: see Options.GroupLimit and GroupRate.
// A group's jobs run in the order of enqueue, and groups take turns. A name has at most
// 255 bytes, and the empty one is no group.
func Group(name string) Option { return Option{sets: setsGroup, name: name} }

// Header adds a name and a value that travel with the job. A name has 1 to 1,024 bytes,
// and a job's headers at most 4 MiB. Names that start with "nvstore." are this package's.
func Header(name, value string) Option { return Option{sets: setsHeader, name: name, text: value} }

// MaxAttempts takes the place of the queue's MaxAttempts for one job. It may be Unlimited.
func MaxAttempts(attempts int) Option { return Option{sets: setsMaxAttempts, number: int64(attempts)} }

// Timeout ends the context of the job's handler after a while, in each attempt.
func Timeout(while time.Duration) Option { return Option{sets: setsTimeout, number: int64(while)} }

// ExpireAt cancels a job that is not running at a time, or whose attempt fails after it.
// The zero Time is no expiry.
func ExpireAt(t time.Time) Option {
	if t.IsZero() {
		return Option{sets: setsExpiryTime}
	}
	return Option{sets: setsExpiryTime, number: max(1, int64(jobs.InstantOf(t)))}
}

// ExpireAfter is ExpireAt of a while after the enqueue.
func ExpireAfter(while time.Duration) Option {
	return Option{sets: setsExpiryDelay, number: int64(while)}
}

// After blocks a job until others have completed. They may be in any queues of the store,
// and number up to a million. Several After options add up.
//
// While one of them is dead the job stays blocked, so retrying that one lets it go on. If one
// is cancelled, purged or expires, the job becomes a dead letter. One that had finished before
// this enqueue, and is not kept, counts as completed.
func After(ids ...ID) Option { return Option{sets: setsAfter, ids: new(slices.Clone(ids))} }

func (d *Draft) apply(o *Option) {
	if o.sets >= setsUniqueKey && d.job.More == nil {
		d.job.More = new(jobs.More)
	}
	switch m := d.job.More; o.sets {
	case setsDelay:
		d.job.Delay, d.job.At = time.Duration(o.number), 0
	case setsTime:
		d.job.Delay, d.job.At = 0, jobs.Instant(o.number)
	case setsPriority:
		if d.job.Priority, d.err = int32(o.number), nil; int64(d.job.Priority) != o.number {
			d.err = fmt.Errorf("%w: a priority is from %d to %d, not %d", nvstore.ErrLimit, math.MinInt32, math.MaxInt32, o.number)
		}
	case setsKey, setsUniqueKey:
		if d.job.Key = o.name; m != nil {
			m.Unique = o.sets == setsUniqueKey
		}
	case setsNoWait:
		d.noWait = true
	case setsReplace:
		m.Replace = true
	case setsGroup:
		m.Group = o.name
	case setsHeader:
		if m.Headers == nil {
			m.Headers = map[string]string{}
		}
		m.Headers[o.name] = o.text
	case setsMaxAttempts:
		m.MaxAttempts = int(o.number)
	case setsTimeout:
		m.Timeout = time.Duration(o.number)
	case setsExpiryTime:
		m.ExpireAt, m.ExpireAfter = jobs.Instant(o.number), 0
	case setsExpiryDelay:
		m.ExpireAt, m.ExpireAfter = 0, time.Duration(o.number)
	case setsAfter:
		for _, id := range *o.ids {
			m.After = append(m.After, id.unpack())
		}
	}
}
