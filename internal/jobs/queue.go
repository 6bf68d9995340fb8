package jobs

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/internal/tally"
	"github.com/nvstore/nvstore/nvdeque"
	"github.com/nvstore/nvstore/nvlist"
	"github.com/nvstore/nvstore/pmem"
)

// Kind is the kind of a queue's catalog entry.
const Kind = "queue"

// Expected outcomes. Package queue exports and documents them.
var (
	ErrDuplicate = errors.New("a job with this key is within its window, or unfinished")
	ErrLeaseLost = errors.New("lease has expired or ended")
	ErrRunning   = errors.New("job is running")
	// ErrSuspect is returned by a cautious Receive. See Record.Suspect.
	ErrSuspect = errors.New("the next job may kill its worker")
)

// part is the index of a structure in the catalog entry. The numbers are part of the format.
type part uint8

const (
	countersPart part = iota
	freshPart         // deque
	stagedPart        // deque
	readyPart
	delayedPart
	leasedPart
	parkedPart // the lists that no receive looks through
	notesPart
	keysPart    // each deduplication key, with the Record of its owner
	windowsPart // deque: the Records of keys that lapse, oldest first
	parts
)

var sorted = nvlist.NewSorted()

func (p part) kind() op.Kind {
	switch p {
	case countersPart:
		return tally.Kind{}
	case freshPart, stagedPart, windowsPart:
		return nvdeque.Deque{}
	}
	return sorted
}

func (p part) holdsJobs() bool { return freshPart <= p && p <= parkedPart }

// Spec describes a new queue, whose settings are complete.
func Spec(name string, settings Settings) catalog.Spec {
	spec := catalog.Spec{Name: name, Kind: Kind, Settings: settings.encode()}
	for p := range parts {
		spec.Parts = append(spec.Parts, catalog.Part{Kind: p.kind()})
	}
	return spec
}

// Queue is one process's view of a queue. It is safe for concurrent use, each call with its own client.
type Queue struct {
	Entry *catalog.Entry
	Clock Clock
	// Logger, if it is set before the queue is used, hears of jobs that die with no handler to tell.
	Logger *slog.Logger

	current atomic.Pointer[versionedSettings]
	outlook atomic.Pointer[outlook]
	// retimeAt, leaseScanAt and passAt are the steady times from which upkeep may again move an
	// earlier boot's timers, look at each of many leases, and pass the timers that a full store holds up.
	retimeAt, leaseScanAt, passAt atomic.Int64
	// neighbours has the other queues that dependencies have led to, by name.
	neighbours sync.Map
}

// Open returns the queue of a catalog entry. If the queue is new, or has been
// rebuilt from elements that may be incomplete, it first counts the jobs.
func Open(x *op.Client, entry *catalog.Entry, clock Clock) (*Queue, error) {
	if entry.Kind != Kind {
		return nil, fmt.Errorf("%w: %q is a %s, not a %s", session.ErrKind, entry.Name, entry.Kind, Kind)
	}
	settings, err := decodeSettings(entry.Settings)
	if err != nil || !fits(entry.Parts) {
		return nil, fmt.Errorf("%w: queue %q has parts or settings that are not a queue's", pmem.ErrCorrupt, entry.Name)
	}
	q := &Queue{Entry: entry, Clock: clock}
	q.current.Store(&versionedSettings{Settings: settings})
	q.outlook.Store(new(outlook))
	return q, q.run(x, (*call).recount)
}

func fits(found []catalog.Part) bool {
	for p := range found {
		if found[p].Kind.Code() != part(p).kind().Code() {
			return false
		}
	}
	return len(found) == int(parts)
}

func (q *Queue) part(p part) *op.Container { return &q.Entry.Structures[p] }

func (q *Queue) is(other *Queue) bool { return q.Entry.ID() == other.Entry.ID() }

// Arrivals is where waiters learn that a job may have become ready, or been delayed.
func (q *Queue) Arrivals() pmem.Channel { return q.part(freshPart).Channel() }

// Departures is where waiters learn that a job has finished or died.
func (q *Queue) Departures() pmem.Channel { return q.part(countersPart).Channel() }

// Orders is where workers learn that a running job has been cancelled, or the settings changed.
func (q *Queue) Orders() pmem.Channel { return q.Departures() + 1 }

// EndOf is where waiters learn that one job may have finished or died.
func (q *Queue) EndOf(id ID) pmem.Channel { return q.Orders() + pmem.Channel(id.Serial) }
