package ui

// This file samples the store in the background. All that takes a look at every
// container happens here, so a page costs the same however many there are.

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/folder"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/meta"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/sample"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
)

const (
	// Samples are an interval apart, or further, so as to take at most a fiftieth of the time.
	interval    = time.Second
	restFactor  = 49
	longestRest = time.Minute
	// window is how far back the charts go, and how long sampling outlasts the last request.
	window = 5 * time.Minute
	// walkBudget is how many values a sample counts, in the kinds that keep no count.
	walkBudget = 10_000
	// stalledAfter is how long a client must be seen in one operation to be called stalled.
	stalledAfter = 2 * time.Second
)

type watcher struct {
	store *nvstore.Store

	mutex sync.Mutex
	// latest is nil while nothing samples. After a failure it is the last good one.
	latest  *survey
	failure error
	asked   time.Time
}

// survey is a sample, and all that is worked out from it and from those before. It never changes.
type survey struct {
	*sample.Sample
	// Queues are by name, and Troubled are those of them that have a problem.
	Queues, Troubled []*queueRow
	// Total is the sum of the queues, with the longest of their waits.
	Total    queueRow
	Clients  []client
	History  history
	Problems []problem

	byID map[op.ID]*queueRow
}

// noSurvey comes before the first.
var noSurvey = &survey{Sample: new(sample.Sample)}

// queueRow is a queue in a survey.
type queueRow struct {
	Name string
	jobs.Stats
	Series   series
	Problems []problem
}

// client is a client of a live process.
type client struct {
	sample.Client
	// Own says that it is this process's, and On names the container of its operation.
	Own bool
	On  string
	// Since is when its operation was first seen.
	Since    time.Time
	Stalled  bool
	Rate     float64
	sequence uint64
}

// history is the metadata's events, newest first.
type history struct {
	Events  []meta.Event
	Err     error
	changed time.Time
}

// survey returns the latest. Only the first request after a pause waits for one.
func (w *watcher) survey() (*survey, error) {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	if w.asked = time.Now(); w.latest == nil {
		if w.latest, w.failure = w.take(noSurvey); w.failure == nil {
			go w.watch(w.latest)
		}
	}
	return w.latest, w.failure
}

func (w *watcher) watch(last *survey) {
	closing := (*session.Store)(w.store).Closing()
	// Going by the quicker of two samples, one that was merely held up causes no long rest.
	for took, tookBefore := time.Duration(0), time.Duration(0); ; {
		select {
		case <-closing.Done():
		case <-time.After(min(max(interval, restFactor*min(took, tookBefore)), longestRest)):
		}
		began := time.Now()
		next, err := w.take(last)
		last, took, tookBefore = cmp.Or(next, last), time.Since(began), took

		w.mutex.Lock()
		w.latest, w.failure = last, err
		stop := closing.Err() != nil || time.Since(w.asked) > window
		if stop {
			w.latest = nil
		}
		if w.mutex.Unlock(); stop {
			return
		}
	}
}

func (w *watcher) take(before *survey) (*survey, error) {
	now, err := sample.Take(w.store, walkBudget)
	if err != nil {
		return nil, err
	}
	s := &survey{Sample: now, byID: make(map[op.ID]*queueRow, len(before.byID))}
	s.History = before.History.refresh((*session.Store)(w.store).Heap().Folder())
	s.addQueues(before)
	s.addClients(before)
	s.Problems = s.storeProblems()
	return s, nil
}

func (s *survey) addQueues(before *survey) {
	total, elapsed := point{at: s.Time.UnixMilli()}, s.Time.Sub(before.Time).Seconds()
	for _, c := range s.Containers {
		if c.Queue == nil || c.Err != nil {
			continue
		}
		q := &queueRow{Name: c.Name, Stats: c.Queue.Stats, Problems: queueProblems(c.Name, &c.Queue.Stats, &c.Queue.Settings)}
		p := point{at: total.at, ready: float32(q.Ready), later: float32(q.Delayed + q.Blocked), waiting: float32(q.Waiting.Seconds())}
		if old := before.byID[c.ID]; old != nil {
			p.in, p.out = float32(perSecond(q.Enqueued, old.Enqueued, elapsed)), float32(perSecond(q.Acked, old.Acked, elapsed))
			q.Series = old.Series.with(p)
		}
		total.add(p)
		s.Total.add(&q.Stats)
		if s.Queues, s.byID[c.ID] = append(s.Queues, q), q; len(q.Problems) > 0 {
			s.Troubled = append(s.Troubled, q)
		}
	}
	if !before.Time.IsZero() {
		s.Total.Series = before.Total.Series.with(total)
	}
	for _, q := range s.Troubled {
		s.Total.Problems = append(s.Total.Problems, q.Problems...)
	}
	slices.SortStableFunc(s.Total.Problems, worstFirst)
}

func perSecond(count, before uint64, seconds float64) float64 {
	return float64(count-min(before, count)) / seconds
}

func (q *queueRow) add(s *jobs.Stats) {
	q.Ready, q.Running, q.Dead = q.Ready+s.Ready, q.Running+s.Running, q.Dead+s.Dead
	q.Delayed, q.Blocked, q.Waiting = q.Delayed+s.Delayed, q.Blocked+s.Blocked, max(q.Waiting, s.Waiting)
}

// addClients puts the stalled first, and then the named.
func (s *survey) addClients(before *survey) {
	earlier, names := map[pmem.Slot]client{}, map[op.ID]string{}
	for _, c := range before.Clients {
		earlier[c.Slot] = c
	}
	for i, each := range slices.Concat(s.Sample.Clients, s.OwnClients) {
		c := client{Client: each, Own: i >= len(s.Sample.Clients), Since: s.Time, sequence: s.Sequences[each.Slot]}
		if old, seen := earlier[c.Slot]; seen && old.Process.Process == c.Process.Process {
			if c.Rate = perSecond(c.sequence, old.sequence, s.Time.Sub(before.Time).Seconds()); old.sequence == c.sequence && old.Pending {
				c.Since = old.Since
			}
		}
		if c.Stalled = c.Pending && s.Time.Sub(c.Since) >= stalledAfter; c.Pending && len(names) == 0 {
			maps.Insert(names, s.names)
		}
		c.On = names[c.Container]
		s.Clients = append(s.Clients, c)
	}
	rank := func(c client) int { return slices.Index([]bool{c.Stalled, c.Name != "", true}, true) }
	slices.SortStableFunc(s.Clients, func(a, b client) int { return cmp.Compare(rank(a), rank(b)) })
}

func (s *survey) names(yield func(op.ID, string) bool) {
	for _, c := range s.Containers {
		if !yield(c.ID, c.Name) {
			return
		}
	}
}

// refresh reads the metadata only if it has changed, since that includes the whole catalog.
func (h history) refresh(store *folder.Folder) history {
	changed := meta.ChangedIn(store)
	// A file's time is coarse, so a recent one may hide a second change.
	if changed.Equal(h.changed) && h.Err == nil && time.Since(changed).Abs() > 2*interval {
		return h
	}
	records, err := meta.ReadIn(store)
	if err != nil {
		return history{Err: err}
	}
	slices.Reverse(records.Events)
	return history{Events: records.Events, changed: changed}
}
