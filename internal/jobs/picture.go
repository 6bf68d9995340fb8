package jobs

import (
	"encoding/binary"
	"fmt"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/tally"
)

// Legend puts a queue's parts and keys into words, for a picture or a report.
type Legend struct{}

var partNames = map[part]string{
	counters: "counters", fresh: "fresh", staged: "staged", ready: "ready", delayed: "delayed", leased: "leased",
	dead: "dead", dueByID: "delayed, by id", keys: "keys", windows: "key windows",
}

var counterNames = [tally.Counters]string{
	counted: "counted", issued: "issued", skipped: "skipped", deliveries: "2 × deliveries + paused", acked: "acked",
	returned: "returned", removed: "removed", inReady: "in ready", inDelayed: "in delayed", inDead: "in dead",
	unindexed: "unindexed", orderedFrom: "ordered from",
}

// Part returns the name of a part.
func (Legend) Part(index int) string { return partNames[part(index)] }

// HoldsJobs reports whether a part's elements are jobs, and not counters or an index.
func (Legend) HoldsJobs(index int) bool { return int(fresh) <= index && index <= int(dead) }

// Job decodes the key of an element of a part, if that is a job.
func (l Legend) Job(index int, key []byte) (job Record, ok bool) {
	ok = l.HoldsJobs(index) && job.decode(key)
	return job, ok
}

// Explain replaces a key that only the queue can read with a role.
func (Legend) Explain(index int, f *op.Figure) {
	var job Record
	switch p := part(index); {
	case p == counters && len(f.Key) == 1:
		f.Role, f.Key = counterNames[tally.Counter(f.Key[0])%tally.Counters]+":", nil
	case p == dueByID && len(f.Key) == placeSize:
		f.Role, f.Key, f.Value = fmt.Sprintf("job %d", binary.BigEndian.Uint64(f.Key)), nil, nil
	case p == keys:
		f.Value = nil
	case job.decode(f.Key):
		f.Role, f.Key = fmt.Sprintf("job %d:", job.ID.Serial), nil
		if p == windows {
			f.Value = job.Key
		}
	}
}
