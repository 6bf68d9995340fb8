package jobs

import (
	"time"

	"github.com/nvstore/nvstore/pmem"
)

// Clock is the machine's two clocks.
type Clock interface {
	// Wall may be set, either way, at any moment.
	Wall() Instant
	// Steady is the time since some point in this boot. Every process reads the same.
	Steady() time.Duration
	// Boot names this boot, or is 0 if Steady cannot be told from another boot's.
	Boot() uint64
}

// Instant is a reading of the wall clock, in Unix nanoseconds.
type Instant int64

// longest bounds every duration, so that no sum of a time and a duration overflows.
const longest = 100 * 365 * 24 * time.Hour

// InstantOf converts a time, or the nearest to it from 1970 to 2200. The zero Time gives 0.
func InstantOf(t time.Time) Instant {
	const latest = 7_258_118_400 // Unix seconds
	switch seconds := t.Unix(); {
	case seconds < 0:
		return 0
	case seconds >= latest:
		return Instant(latest * time.Second)
	}
	return Instant(t.UnixNano())
}

// Time returns the instant as a Time, which is zero for 0.
func (i Instant) Time() time.Time {
	if i == 0 {
		return time.Time{}
	}
	return time.Unix(0, int64(i))
}

// System is the real Clock.
type System struct{}

// Wall implements Clock.
func (System) Wall() Instant { return Instant(time.Now().UnixNano()) }

// Steady implements Clock.
func (System) Steady() time.Duration { return pmem.Uptime() }

// Boot implements Clock.
func (System) Boot() uint64 { return pmem.Boot() }

// dueAt sets a record's timer to a time on the wall clock.
func (r *Record) dueAt(at Instant) { r.shelf, r.order, r.Due = 0, uint64(at), at }

// dueAfter sets a record's timer on both clocks. The steady one counts for as long
// as the boot lasts, so setting the time moves no delay; then the wall clock takes over.
func (r *Record) dueAfter(clock Clock, wait time.Duration) {
	wait = min(wait, longest)
	if r.dueAt(clock.Wall() + Instant(wait)); clock.Boot() != 0 {
		r.shelf, r.order = clock.Boot(), uint64(clock.Steady()+wait)
	}
}

// outlivedBoot reports whether a record's timer was set on the steady clock of another boot.
func (r *Record) outlivedBoot(clock Clock) bool { return r.shelf != 0 && r.shelf != clock.Boot() }

// remaining returns the time until a record's timer is due.
func (r *Record) remaining(clock Clock) time.Duration {
	if r.shelf != 0 && r.shelf == clock.Boot() {
		return time.Duration(r.order) - clock.Steady()
	}
	return time.Duration(r.Due - clock.Wall())
}

// after returns the instant a while later.
func (i Instant) after(while time.Duration) Instant { return i + Instant(min(while, longest)) }

// until returns the time from one instant to another.
func (i Instant) until(later Instant) time.Duration { return time.Duration(later - i) }
