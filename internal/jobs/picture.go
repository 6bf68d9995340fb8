package jobs

import (
	"fmt"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/tally"
)

// Legend puts a queue's parts and keys into words, for a picture or a report.
type Legend struct{}

var partNames = map[part]string{
	countersPart: "counters", freshPart: "fresh", stagedPart: "staged", readyPart: "ready", delayedPart: "delayed",
	leasedPart: "leased", parkedPart: "parked", notesPart: "notes", keysPart: "keys", windowsPart: "key windows",
}

var counterNames = [tally.Counters]string{
	counted: "counted", issued: "issued", skipped: "skipped", deliveries: "2 × deliveries + paused", acked: "acked",
	returned: "returned", removed: "removed", inReady: "in ready", inDelayed: "in delayed", inDead: "in dead",
	unindexed: "unindexed", orderedFrom: "ordered from", firstNew: "first new serial", settingsVersion: "settings' version",
	reclaimed: "reclaimed", edgesMade: "edges made", edges: "edges", identity: "identity", endings: "endings", releases: "releases",
	linking: "linking", verdicts: "verdicts", inBlocked: "in blocked", regrouping: "regrouping", aborts: "aborts", lastTick: "last tick",
	setBack: "set back", turns: "turns", rateDue: "rate due", inCompleted: "in completed", inCancelled: "in cancelled",
	expired: "expired", dropped: "dropped",
}

var tableNames = [tables]string{
	"index of delayed", "group", "index of ready", "index of grouped", "index of detached", "index of kept", "signpost", "settings",
	"attribute", "ending", "gate", "linking", "edge", "verdict", "source", "schedule", "expiry", "rest", "tick",
}

// Part returns the name of a part.
func (Legend) Part(index int) string { return partNames[part(index)] }

// HoldsJobs reports whether a part's elements are jobs, and not counters or notes.
func (Legend) HoldsJobs(index int) bool { return part(index).holdsJobs() }

// Job decodes the key of an element of a part, if that is a job.
func (l Legend) Job(index int, key []byte) (job Record, ok bool) {
	ok = l.HoldsJobs(index) && job.decode(key) && job.ID.Serial != 0
	return job, ok
}

// State returns the state of a job that Job has decoded.
func (Legend) State(index int, r *Record) State {
	return (&job{Record: *r, list: listOf(part(index), r)}).state()
}

// Local reports whether an element means something only in its own store, so that a dump can leave it out.
func (Legend) Local(index int, key []byte) bool {
	return part(index) == notesPart && len(key) > 0 && table(key[0]) == signpostTable
}

// Held says what users lose with a note that cannot be made again from the jobs, or returns "".
func (Legend) Held(index int, key []byte) string {
	if part(index) != notesPart || len(key) == 0 {
		return ""
	}
	switch in := (reader{rest: key}); table(key[0]) {
	case settingsTable:
		return "its settings, which are again those that it was created with"
	case attributeTable:
		return fmt.Sprintf("its attribute %q", key[1:])
	case keptIndex:
		return fmt.Sprintf("the result of the job whose id ends in %016x", in.word()&maxSerial)
	case scheduleTable:
		in.bytes(1)
		return fmt.Sprintf("its schedule %q", in.bytes(uint64(in.fixed(1)[0])))
	case gateTable, edgeTable, linkingTable, verdictTable:
		return "part of a dependency, so that a job may stay blocked until it is retried"
	}
	return ""
}

// Explain replaces a key that only the queue can read with a role.
func (Legend) Explain(index int, f *op.Figure) {
	var job Record
	switch p := part(index); {
	case p == countersPart && len(f.Key) == 1:
		f.Role, f.Key = counterNames[tally.Counter(f.Key[0])%tally.Counters]+":", nil
	case p == notesPart && len(f.Key) > 0 && table(f.Key[0]) < tables:
		t, in := table(f.Key[0]), reader{rest: f.Key}
		if f.Role, f.Key = tableNames[t], nil; t.isIndex() {
			f.Role = fmt.Sprintf("job %d", in.word()&maxSerial)
		}
		if t != groupTable {
			f.Value = nil
		}
	case p == keysPart:
		f.Value = nil
	case job.decode(f.Key):
		f.Role, f.Key = fmt.Sprintf("job %d:", job.ID.Serial), nil
		if f.Value = f.Value[min(int64(len(f.Value)), job.envelope):]; p == windowsPart {
			f.Value = job.Key
		}
	}
}
