package jobs

import (
	"errors"
	"math"
	"testing"
	"time"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/internal/tally"
	"github.com/nvstore/nvstore/internal/testbed"
	recovery "github.com/nvstore/nvstore/recover"
)

// stillClock moves only when it is set.
type stillClock struct{ now Instant }

func (c *stillClock) Wall() Instant         { return c.now }
func (c *stillClock) Steady() time.Duration { return time.Duration(c.now) }
func (c *stillClock) Boot() uint64          { return 0 }

// rig is a queue in a volatile heap, and its one client.
type rig struct {
	*testing.T
	*Queue
	x     *op.Client
	clock stillClock
}

func newRig(t *testing.T, settings Settings) *rig {
	r := &rig{T: t, clock: stillClock{InstantOf(time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC))}}
	settings, err := settings.Complete()
	r.expect(err, nil)
	r.x, err = session.Anonymous(testbed.Heap(t, 64<<20), recovery.Kinds())
	r.expect(err, nil)
	entry, err := catalog.Create(r.x, Spec("q", settings))
	r.expect(err, nil)
	r.Queue, err = Open(r.x, entry, &r.clock)
	r.expect(err, nil)
	return r
}

func (r *rig) expect(got, want error) {
	if r.Helper(); !errors.Is(got, want) {
		r.Fatalf("got %v, want %v", got, want)
	}
}

// change commits a plan as one operation.
func (r *rig) change(plan func(*call) error) {
	r.Helper()
	r.expect(r.run(r.x, func(c *call) error { return c.operate(backup.Configure, func() error { return plan(c) }) }), nil)
}

func (r *rig) advance(by uint64, these ...tally.Counter) {
	r.change(func(c *call) error {
		for _, counter := range these {
			c.count(counter, int(by))
		}
		return nil
	})
}

func (r *rig) enqueue(more *More) (ID, error) {
	d := Draft{Queue: r.Queue, More: more}
	err := Enqueue(r.x, &d)
	return d.ID, err
}

func (r *rig) receive() (record Record, err error) {
	var lease Lease
	if _, err = r.Receive(r.x, &lease, nil, Terms{Detached: true, For: time.Hour}); err == nil {
		lease.Record(&record)
	}
	return record, err
}

// finish receives and deletes the next job, and returns its id.
func (r *rig) finish() ID {
	r.Helper()
	record, err := r.receive()
	r.expect(err, nil)
	r.expect(r.Delete(r.x, record.Receipt()), nil)
	return record.ID
}

// A job that is put back a million times a second gets there in 72 minutes.
func TestDeliveriesAndAttemptsOfOneJob(t *testing.T) {
	for again := range 5 {
		r := newRig(t, Settings{MaxAttempts: Unlimited})
		id, err := r.enqueue(nil)
		r.expect(err, nil)
		record, err := r.receive()
		r.expect(err, nil)
		r.change(func(c *call) error {
			j := &c.job
			err := errors.Join(c.findDetached(j, record.Receipt()), c.planRemove(j))
			j.Deliveries, j.Attempts = math.MaxUint32-2, math.MaxUint32-3
			return errors.Join(err, c.planInsert(j, detached))
		})
		receipt := Receipt{id, math.MaxUint32 - 2}
		for range again {
			r.expect(r.Hide(r.x, receipt, 0), nil)
			record, err = r.receive()
			r.expect(err, nil)
			r.expect(r.Delete(r.x, receipt), op.ErrNotFound)
			if receipt = record.Receipt(); record.Attempts < math.MaxUint32-2 {
				t.Fatalf("the attempts have gone back to %d", record.Attempts)
			}
		}
		r.expect(r.Delete(r.x, receipt), nil)
		r.expect(r.Verify(r.x), nil)
	}
}

// Only a dump that has been edited gets there.
func TestLastSerials(t *testing.T) {
	r := newRig(t, Settings{})
	r.advance(lastSerial-3, issued, skipped)
	first, err := r.enqueue(nil)
	r.expect(err, nil)
	batch := func(count int) error {
		drafts := make([]Draft, count)
		for i := range drafts {
			drafts[i].Queue = r.Queue
		}
		return r.Commit(r.x, &Step{Drafts: drafts})
	}
	r.expect(batch(3), errNoSerials)
	r.expect(batch(2), nil)
	_, err = r.enqueue(nil)
	r.expect(err, errNoSerials)
	r.expect(r.Verify(r.x), nil)
	for i := range uint64(3) {
		if id := r.finish(); id.Serial != first.Serial+i {
			t.Fatalf("job %d has serial %d, and the first %d", i, id.Serial, first.Serial)
		}
	}
}

func TestCountersThatOnlyDiffer(t *testing.T) {
	r := newRig(t, Settings{})
	r.advance(1<<56-2, turns, setBack, edgesMade)
	for _, group := range []string{"a", "b", "c", "a", "b", "c"} {
		_, err := r.enqueue(&More{Group: group})
		r.expect(err, nil)
	}
	finished := map[ID]bool{}
	for range 6 {
		finished[r.finish()] = true
		r.expect(r.Verify(r.x), nil)
	}
	if len(finished) != 6 {
		t.Fatalf("%d of 6 jobs were delivered", len(finished))
	}
}

// The limit's instant outgrows its counter in 2116.
func TestRateHoldsAcrossItsWrap(t *testing.T) {
	r := newRig(t, Settings{Rate: Rate{Count: 1, Per: time.Second}})
	r.clock.now = 1<<56*Instant(rateUnit) - Instant(3*time.Second)
	for range 6 {
		_, first := r.enqueue(nil)
		_, second := r.enqueue(nil)
		r.expect(errors.Join(first, second), nil)
		r.finish()
		_, err := r.receive()
		r.expect(err, op.ErrEmpty)
		r.clock.now += Instant(time.Second)
	}
}
