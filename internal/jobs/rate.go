package jobs

// This file is rate limits, by the generic cell rate algorithm. A limit's whole state is
// one instant: when the jobs delivered so far would all have been due, had they come at
// exactly the rate. A job may go while that instant is less than a burst ahead of the
// wall clock. The queue keeps it in the counter rateDue, and a group in its note, so the
// operation that leases a job also spends its share, and no crash can part the two.

import (
	"cmp"
	"fmt"
	"time"

	"github.com/nvstore/nvstore/internal/op"
)

// Rate is a number of deliveries for each period, as package queue documents it.
type Rate struct {
	Count int           `json:"count"`
	Per   time.Duration `json:"per_ns"`
	Burst int           `json:"burst"`
}

// rateUnit fits 146 years of the wall clock in a counter's 56 bits.
const rateUnit = 64 * time.Nanosecond

func (r Rate) complete() Rate {
	if r.Count == Unlimited || r == (Rate{}) {
		return Rate{}
	}
	return Rate{r.Count, cmp.Or(r.Per, time.Second), cmp.Or(r.Burst, r.Count)}
}

func (r Rate) check() error {
	const longestBurst = 10 * 365 * 24 * time.Hour
	if r != (Rate{}) && (min(r.Count, r.Burst) < 1 || r.Per <= 0 || r.Per > longestBurst || r.Per/time.Duration(r.Count) < time.Microsecond ||
		time.Duration(r.Burst) > longestBurst/r.interval()) {
		return fmt.Errorf("%w: a rate has a positive count, period and burst, is at most a million a second, and earns its burst within 10 years", op.ErrSettings)
	}
	return nil
}

func (r Rate) String() string {
	if r.Count == 0 {
		return "unlimited"
	}
	return fmt.Sprintf("%d/%v (burst %d)", r.Count, r.Per, r.Burst)
}

// interval is rounded up, so that the rate is never exceeded.
func (r Rate) interval() time.Duration {
	return ((r.Per-1)/time.Duration(r.Count) + rateUnit) / rateUnit * rateUnit
}

// spend returns a limit's state after one more delivery, or else how long that must wait.
// The clock must be read after the state.
func (r Rate) spend(due, now Instant) (next Instant, wait time.Duration) {
	interval := r.interval()
	now -= now % Instant(rateUnit)
	ahead, burst := now.until(due), time.Duration(r.Burst)*interval
	if ahead < 0 || ahead > burst {
		// Nothing can put it further ahead but a clock that was set back, or a change of rate.
		ahead = 0
	}
	return now.after(ahead + interval), max(0, ahead+interval-burst)
}

// queueRate is spend for the queue's own limit, which must be set.
func (c *call) queueRate() (stored, next uint64, wait time.Duration) {
	stored = c.tally().Read(rateDue)
	// The counter wraps in 2116. It stands for the nearest instant that has those low bits.
	now := c.Clock.Wall()
	due, wait := c.settings.Rate.spend(now+(Instant(stored)*Instant(rateUnit)-now)<<2>>2, now)
	return stored, uint64(due / Instant(rateUnit)), wait
}

// rateWait returns how long the queue's limit holds the next delivery back.
func (c *call) rateWait() time.Duration {
	if c.settings.Rate.Count == 0 {
		return 0
	}
	_, _, wait := c.queueRate()
	return wait
}

// planRate spends one delivery of the queue's limit, or returns op.ErrEmpty.
func (c *call) planRate() error {
	stored, next, wait := c.queueRate()
	if wait > 0 {
		return op.ErrEmpty
	}
	c.tally().Set(rateDue, stored, next)
	return nil
}
