package jobs

import "github.com/nvstore/nvstore/internal/tally"

// The counters. Their numbers are part of the format. An enqueue, a receive and an
// ack each change one, and not the same one.
const (
	counted               = tally.Local // 1 once the others are known to fit the parts
	issued  tally.Counter = iota        // serials drawn
	skipped                             // serials drawn that no job has, or has yet
	// deliveries is twice the leases granted, plus 1 while paused, so that no receive commits after a pause.
	deliveries
	acked
	returned // leases that ended otherwise
	removed  // jobs cancelled, purged, expired or dropped
	inReady
	// inDelayed also gets a new version whenever any timer is set, which tells receivers to look again.
	inDelayed
	inDead
	unindexed // jobs that lack their index note, for want of space or since a repair
	// orderedFrom is a serial. In fresh, the jobs below it come first, and may be in any order.
	orderedFrom

	// Format 1 ends here. firstNew is the first serial that a later format drew.
	firstNew
	settingsVersion // 0 while the catalog entry has the settings
	reclaimed       // leases ended against their holders' will
	edgesMade
	edges
	identity // tells this queue from a later one of its name, and survives a dump
	endings  // batches of leases that have been ended, and are not all removed yet
	releases // those of them that make jobs ready
	linking  // blocked jobs that lack some of their edges
	notices  // finished jobs whose dependants have not all been told
	inBlocked
	regrouping // not 0 while some group may have room that a new limit gave it
	aborts     // running jobs that have been told to stop
	lastTick   // when a schedule last ticked or was set, in Unix seconds
	setBack    // moves from fresh or ready back to an earlier list
	turns      // given to groups
	rateDue    // see rate.go
	inCompleted
	inCancelled
	expired
	dropped
	counters

	_ = tally.Counters - counters
)

// none stands for the counter of a list that has none.
const none = counted

func (c *call) count(counter tally.Counter, change int) {
	if counter != none {
		c.tally().Add(counter, change)
	}
}

// lessen counts down, but not below 0, where a damaged note may have left a counter.
func (c *call) lessen(counter tally.Counter) {
	count := c.tally().Read(counter)
	c.tally().Set(counter, count, max(count, 1)-1)
}

// dependOn makes the plan fail if a counter changes from what it now is.
func (c *call) dependOn(these ...tally.Counter) {
	for _, counter := range these {
		c.tally().Add(counter, 0)
	}
}

// unfinished counts the jobs that are neither gone nor dead. The order of the reads
// makes it no less than the true count at the instant of the third.
func (c *call) unfinished() int {
	t := c.tally()
	gone := t.Read(acked) + t.Read(removed) + t.Read(inDead) + t.Read(skipped)
	return int(t.Read(issued) - gone)
}

// running counts the leases. Under concurrent change it may count too many, never too few.
func (c *call) running() int {
	t := c.tally()
	ended := t.Read(acked) + t.Read(returned)
	return int(t.Read(deliveries)/2 - ended)
}

func (c *call) paused() bool { return c.tally().Read(deliveries)%2 != 0 }

var counterNames = [tally.Counters]string{
	counted: "counted", issued: "issued", skipped: "skipped", deliveries: "2 × deliveries + paused", acked: "acked",
	returned: "returned", removed: "removed", inReady: "in ready", inDelayed: "in delayed", inDead: "in dead",
	unindexed: "unindexed", orderedFrom: "ordered from", firstNew: "first new serial", settingsVersion: "settings' version",
	reclaimed: "reclaimed", edgesMade: "edges made", edges: "edges", identity: "identity", endings: "endings", releases: "releases",
	linking: "linking", notices: "notices", inBlocked: "in blocked", regrouping: "regrouping", aborts: "aborts", lastTick: "last tick",
	setBack: "set back", turns: "turns", rateDue: "rate due", inCompleted: "in completed", inCancelled: "in cancelled",
	expired: "expired", dropped: "dropped",
}
