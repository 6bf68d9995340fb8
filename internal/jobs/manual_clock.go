package jobs

// This file runs a queue on the clock of a test's store.

import (
	"time"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
)

// ClockOf returns the clock of a store's queues.
func ClockOf(store *session.Store) Clock {
	if clock := store.Config().Clock; clock != nil {
		return manualClock{clock}
	}
	return System{}
}

type manualClock struct{ session.Clock }

func (c manualClock) Wall() Instant { return InstantOf(c.Now()) }

// catchUp is Upkeep on a manual clock, where the end of an upkeepInterval may never come.
func (q *Queue) catchUp(store *session.Store) error {
	if _, manual := q.Clock.(manualClock); !manual {
		return nil
	}
	return store.Look(nil, q.Upkeep)
}

// skip offers a receiver's sleep to a manual clock, if there are jobs and all wait for time
// alone. It reports whether the sleep has passed.
func (q *Queue) skip(store *session.Store, sleep time.Duration) bool {
	clock, manual := q.Clock.(manualClock)
	if !manual || sleep <= 0 {
		return false
	}
	idle := false
	_ = store.Look(nil, func(x *op.Client) error { // the next receive reports a queue that cannot be used
		counts, err := q.Stats(x)
		held := counts.Ready != 0 && q.Settings().Rate.Count != 0
		idle = err == nil && !counts.Paused && counts.Running == 0 && (held || counts.Ready == 0 && counts.Delayed != 0)
		return err
	})
	return idle && clock.Skip(sleep)
}
