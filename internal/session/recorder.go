package session

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/meta"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

const (
	// recordDelay gathers a burst of creations or recoveries into one write.
	recordDelay = 200 * time.Millisecond
	// delayPerContainer adds to it. A write handles the whole catalog, so without this the writes
	// that a long run of creations causes would take time in proportion to its square.
	delayPerContainer = time.Millisecond
	// recordInterval is the time between allocator checkpoints of a store whose chunks keep changing their use.
	recordInterval = 30 * time.Second
	// recountInterval is the same where only their blocks do. Each write costs ext4 about 180 KB.
	recountInterval = 5 * time.Minute
	// lockPatience is all that a stalled holder of the metadata lock can add to Close.
	lockPatience = 250 * time.Millisecond
)

// recorder keeps the metadata in step with the heap, in the background and at
// Close, so that no call waits for it. What a kill leaves unwritten, the next
// process to change the store makes good, except for lines of the history.
type recorder struct {
	wake chan struct{}

	mutex sync.Mutex
	// events is the latest that this process has noted. The last unwritten of them await a write.
	events    []meta.Event
	unwritten int
	// stale says that this process has changed the catalog.
	stale bool
	// operations is the store's count when the metadata was last compared with it.
	operations uint64
}

func (s *Store) startRecorder() {
	s.recorder.wake, s.recorder.operations = make(chan struct{}, 1), s.operations()
	if s.heap.Dir() != "" && !s.config.ManualSync {
		s.background("keeping records", s.keepRecords)
	}
}

func (s *Store) operations() (sum uint64) {
	for slot := range s.heap.Slots() {
		sum += backup.Sequence(s.heap, slot)
	}
	return sum
}

// Note adds an event to the store's history, soon.
func (s *Store) Note(event meta.Event) {
	if event.Time.IsZero() {
		event.Time = time.Now()
	}
	s.recorder.change(func(r *recorder) {
		r.events = append(r.events[max(0, len(r.events)+1-pmem.MaxSlots):], event)
		r.unwritten = min(r.unwritten+1, len(r.events))
	})
}

// Events returns what this process has noted.
func (s *Store) Events() []meta.Event {
	s.recorder.mutex.Lock()
	defer s.recorder.mutex.Unlock()
	return slices.Clone(s.recorder.events)
}

// CatalogChanged has the metadata's catalog brought up to date, soon.
func (s *Store) CatalogChanged() { s.recorder.change(func(r *recorder) { r.stale = true }) }

func (r *recorder) change(do func(*recorder)) {
	r.mutex.Lock()
	do(r)
	r.mutex.Unlock()
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

// due reports whether this process has something to record, and whether any process has changed the store.
func (s *Store) due() (own, changed bool) {
	s.recorder.mutex.Lock()
	defer s.recorder.mutex.Unlock()
	return s.recorder.stale || s.recorder.unwritten > 0, s.operations() != s.recorder.operations
}

func (s *Store) keepRecords() {
	timer := time.NewTimer(recordInterval)
	defer timer.Stop()
	for wake := s.recorder.wake; ; {
		select {
		case <-s.closing.Done():
			return
		case <-wake:
			wake = nil
			timer.Reset(recordDelay + time.Duration(catalog.Size(s.heap))*delayPerContainer)
		case <-timer.C:
			if own, changed := s.due(); own || changed {
				ctx := pmem.WithPatience(s.closing, s.config.Timeout)
				s.report("writing the metadata", s.record(ctx, s.config.Timeout))
			}
			wake = s.recorder.wake
			timer.Reset(recordInterval)
		}
	}
}

// finalRecord leaves others' changes to the last process to close.
func (s *Store) finalRecord(ctx context.Context, alone bool) {
	if own, changed := s.due(); own || changed && alone {
		s.report("writing the metadata", s.record(ctx, lockPatience))
	}
}

// Record brings the metadata up to date now. If ctx ends while another process
// holds its lock, the error names that process.
func (s *Store) Record(ctx context.Context) error {
	return s.Hold(func() error { return s.record(ctx, s.config.Timeout) })
}

func (s *Store) record(ctx context.Context, patience time.Duration) error {
	if s.heap.Dir() == "" {
		return nil
	}
	if err := s.heap.Present(); err != nil {
		return err // or meta/ would be made again in the midst of an rm -r
	}
	unlock, err := s.heap.Lock(pmem.WithPatience(ctx, patience), pmem.MetaLock)
	if err != nil {
		return err
	}
	defer unlock()

	r := &s.recorder
	r.mutex.Lock()
	events, stale, operations := slices.Clone(r.events[len(r.events)-r.unwritten:]), r.stale, s.operations()
	r.stale = false
	r.mutex.Unlock()

	var damage error
	err = meta.Update(s.heap.Folder(), s.heap.Stats().MaxMeta, func(records *meta.Records) (err error) {
		damage, err = s.reconcile(ctx, records, events)
		return err
	})

	r.mutex.Lock()
	defer r.mutex.Unlock()
	if err != nil {
		r.stale = r.stale || stale
		return err
	}
	r.unwritten, r.operations = max(0, r.unwritten-len(events)), operations
	return damage
}

// reconcile reads the heap, makes what it read durable, and only then changes the
// records, so that they are never ahead of a checkpoint. If the heap cannot be
// read, it adds only the events.
func (s *Store) reconcile(ctx context.Context, records *meta.Records, events []meta.Event) (unread, err error) {
	var survey *meta.Survey
	x, unread := Anonymous(s.heap, s.config.Kinds)
	if unread == nil {
		survey, unread = meta.TakeSurvey(x, records, time.Since(records.Allocator.Time).Abs() >= recountInterval)
		unread = errors.Join(unread, Leave(x))
		nameContainers(events, survey.NameOf)
	}
	if unread == nil && survey.Differs(records) {
		if err := s.heap.Sync(ctx); err != nil {
			return nil, err
		}
		survey.Apply(records, s.heap.Stats())
	}
	records.Append(events...)
	return unread, nil
}

func nameContainers(events []meta.Event, nameOf func(op.ID) []byte) {
	for i := range events {
		if events[i].Container == nil {
			events[i].Container = nameOf(events[i].ContainerID)
		}
	}
}
