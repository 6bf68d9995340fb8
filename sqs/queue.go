package sqs

// This file finds queues, and is all that the package asks of the job queue's state machine.

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
)

// queue is a handler's hold on a job queue.
type queue struct {
	name  string
	fifo  bool
	store *session.Store
	jobs  *jobs.Queue

	lastConfig  atomic.Pointer[decodedConfig]
	knownSecret atomic.Pointer[secret]
	// watcher holds a token while a long poll watches the store.
	watcher chan struct{}
}

// absent reports whether an error says that there is no such queue.
func absent(err error) bool {
	return errors.Is(err, nvstore.ErrNotFound) || errors.Is(err, nvstore.ErrDropped) || errors.Is(err, nvstore.ErrKind)
}

// find returns the queue that has a name now, whichever process has made or dropped one.
func (h *Handler) find(name string) (view, error) {
	if known, ok := h.queues.Load(name); ok {
		q, err := known.(*queue).view()
		if !errors.Is(err, nvstore.ErrDropped) {
			return q, err
		}
		h.queues.CompareAndDelete(name, known)
	}
	if backup.CheckName(name) != nil {
		return view{}, nvstore.ErrNotFound
	}
	entry, err := h.store.Find(name)
	if err != nil {
		return view{}, err
	}
	return h.open(entry)
}

func (h *Handler) open(entry *catalog.Entry) (view, error) {
	q := &queue{name: entry.Name, fifo: isFIFO(entry.Name), store: h.store, watcher: make(chan struct{}, 1)}
	if err := q.run(func(x *op.Client) (err error) { q.jobs, err = jobs.Open(x, entry, jobs.ClockOf(q.store)); return err }); err != nil {
		return view{}, err
	}
	if known, raced := h.queues.LoadOrStore(q.name, q); raced && known.(*queue).jobs.Entry.ID() == entry.ID() {
		q = known.(*queue)
	}
	return q.view()
}

// create returns the queue of a name. If there is none, it makes one with the settings.
func (h *Handler) create(name string, settings jobs.Settings) (view, error) {
	settings, err := settings.Complete()
	if err == nil {
		_, err = h.store.Open(jobs.Spec(name, settings))
	}
	if err != nil {
		return view{}, err
	}
	return h.find(name)
}

// names returns those of the queues, in order.
func (h *Handler) names() (names []string, err error) {
	entries, err := h.store.List()
	for _, entry := range entries {
		if entry.Kind == jobs.Kind {
			names = append(names, entry.Name)
		}
	}
	return names, err
}

// run makes nothing durable that the store's own options do not: a call does so once, at its end.
func (q *queue) run(use func(*op.Client) error) error { return q.store.Look(nil, use) }

func (q *queue) drop() error { return q.store.Drop(q.name) }

func (q *queue) settings() *jobs.Settings { return q.jobs.Settings() }

func (q *queue) configure(change jobs.Settings) error {
	return q.run(func(x *op.Client) error { return q.jobs.Configure(x, change) })
}

func (q *queue) attribute(name string) (value []byte, err error) {
	err = q.run(func(x *op.Client) (err error) { value, err = q.jobs.Attribute(x, name); return err })
	return value, err
}

func (q *queue) swapAttribute(name string, old, value []byte) error {
	return q.run(func(x *op.Client) error { return q.jobs.SwapAttribute(x, name, old, value) })
}

// removeAttributes removes those with a prefix that are stale, unless they change meanwhile.
func (q *queue) removeAttributes(prefix string, stale func(value []byte) bool) error {
	return q.run(func(x *op.Client) error {
		return q.jobs.Attributes(x, prefix, func(name string, value []byte) error {
			if !stale(value) {
				return nil
			}
			return unless(q.jobs.SwapAttribute(x, name, value, nil), nvstore.ErrChanged)
		})
	})
}

func unless(err, expected error) error {
	if errors.Is(err, expected) {
		return nil
	}
	return err
}

func (q *queue) upkeep() error { return q.run(q.jobs.Upkeep) }

func (q *queue) stats() (stats jobs.Stats, err error) {
	if err = q.upkeep(); err == nil {
		err = q.run(func(x *op.Client) (err error) { stats, err = q.jobs.Stats(x); return err })
	}
	return stats, err
}

// purge takes the ready jobs twice: before the running ones, so that none is received meanwhile, and after, for those that have come back.
func (q *queue) purge(ctx context.Context) error {
	return q.store.Visit(func(x *op.Client) error {
		if err := q.jobs.Upkeep(x); err != nil {
			return err
		}
		for _, state := range [...]jobs.State{jobs.Blocked, jobs.Delayed, jobs.Ready, jobs.Running, jobs.Ready, jobs.Dead} {
			if _, err := q.jobs.Purge(ctx, x, state); err != nil {
				return err
			}
		}
		return nil
	})
}

func (q *queue) retryDead(ctx context.Context) error {
	return q.store.Visit(func(x *op.Client) error { _, err := q.jobs.RetryAll(ctx, x, jobs.Dead); return err })
}

// changeDelays gives another delay to the jobs of groups that were enqueued with one, keeping their order throughout.
func (q *queue) changeDelays(ctx context.Context, from, to time.Duration) error {
	type change struct {
		id  jobs.ID
		due time.Time
	}
	return q.store.Visit(func(x *op.Client) error {
		var changes []change
		err := q.jobs.Scan(x, jobs.Delayed, jobs.Position{}, func(j *jobs.Seen) bool {
			if len(j.Group) > 0 && j.Attempts == 0 && j.Due.Time().Sub(j.Enqueued.Time()).Round(time.Second) == from {
				changes = append(changes, change{j.ID, j.Enqueued.Time().Add(to)})
			}
			return true
		})
		slices.SortFunc(changes, func(a, b change) int { return cmp.Compare(a.id.Serial, b.id.Serial) })
		if to > from {
			slices.Reverse(changes)
		}
		for i := 0; i < len(changes) && err == nil; i++ {
			err = unless(q.jobs.Reschedule(ctx, x, changes[i].id, jobs.InstantOf(changes[i].due)), nvstore.ErrNotFound)
		}
		return cmp.Or(err, q.jobs.Upkeep(x))
	})
}

func (d *draft) bound(to *queue) *jobs.Draft {
	bound := &jobs.Draft{Queue: to.jobs, Body: d.body, Key: d.key, Delay: d.delay}
	if len(d.headers) > 0 || d.group != "" {
		bound.More = &jobs.More{
			Headers: d.headers, Group: d.group,
			Enqueued: jobs.InstantOf(d.sent), FirstReceived: jobs.InstantOf(d.firstReceived), Attempts: d.attempts,
		}
	}
	return bound
}

// enqueue returns the new job's id or, for a duplicate, the earlier one's.
func (q *queue) enqueue(d draft) (uuid.UUID, error) {
	bound := d.bound(q)
	err := q.run(func(x *op.Client) error { return jobs.Enqueue(x, bound) })
	return bound.ID.Pack(), unless(err, jobs.ErrDuplicate)
}

// transfer replaces a job with one in another queue, in one step, unless it has gone or is in flight.
func (q *queue) transfer(id uuid.UUID, to *queue, d draft) (moved bool, err error) {
	err = q.run(func(x *op.Client) error { return jobs.Transfer(x, d.bound(to), q.jobs, jobs.Unpack(id)) })
	return err == nil, unless(unless(err, nvstore.ErrNotFound), jobs.ErrRunning)
}

func jobOf(r *jobs.Record, value []byte) (job, error) {
	envelope, body, err := r.Open(value)
	return job{
		id: r.ID.Pack(), body: body, headers: envelope.Headers, group: string(r.Group), key: string(r.Key),
		sent: r.Enqueued.Time(), firstReceived: r.FirstReceived.Time(), attempts: r.Attempts, delivery: r.Deliveries,
	}, err
}

// batchBytes ends a batch early. Only a Go program's jobs, which can be much larger than a message, reach it.
const batchBytes = maxBatch * maxMessageSize

// lease receives up to count jobs, and in a FIFO queue as many as it can of one group before the next.
// It returns those that it has even with an error, which is ErrEmpty if there are no more.
func (q *queue) lease(count int, timeout time.Duration) (leased []job, err error) {
	err = q.run(func(x *op.Client) error {
		var lease jobs.Lease
		var record jobs.Record
		for size := 0; count > 0 && size < batchBytes; count-- {
			value, err := []byte(nil), nvstore.ErrEmpty
			if q.fifo && len(record.Group) > 0 {
				value, err = q.jobs.ReceiveFollower(x, record.Receipt(), &lease, nil, timeout)
			}
			if errors.Is(err, nvstore.ErrEmpty) {
				value, err = q.jobs.Receive(x, &lease, nil, jobs.Terms{Detached: true, For: timeout})
			}
			if err != nil {
				return err
			}
			lease.Record(&record)
			j, err := jobOf(&record, value)
			if err != nil {
				return err
			}
			for i := range leased {
				if leased[i].id == j.id { // this call has stalled for longer than the timeout
					leased[i] = j
					return nil
				}
			}
			leased, size = append(leased, j), size+len(value)
		}
		return nil
	})
	return leased, err
}

func (q *queue) await(ctx context.Context, try func() error) error {
	return q.jobs.Await(ctx, q.store, try)
}

func (r receipt) ofJob() jobs.Receipt {
	return jobs.Receipt{ID: jobs.Unpack(r.id), Delivery: r.delivery}
}

// ack and hide return jobs.ErrLeaseLost unless the receipt's delivery is in flight.
func (q *queue) ack(r receipt) error {
	return q.run(func(x *op.Client) error { return q.jobs.AckDetached(x, r.ofJob()) })
}

func (q *queue) hide(r receipt, timeout time.Duration) error {
	return q.run(func(x *op.Client) error { return q.jobs.Hide(x, r.ofJob(), timeout) })
}

// remove finishes a receipt's job, whatever has become of it since: as done, unless somebody else has had it.
func (q *queue) remove(r receipt) error {
	return q.run(func(x *op.Client) error {
		err := q.jobs.Delete(x, r.ofJob())
		if errors.Is(err, nvstore.ErrNotFound) {
			err = q.jobs.Abort(context.Background(), x, jobs.Unpack(r.id))
		}
		return unless(err, nvstore.ErrNotFound)
	})
}

var errNoJob = errors.New("no such job")

// get returns a job that has not finished, or errNoJob.
func (q *queue) get(id uuid.UUID) (j job, err error) {
	err = q.run(func(x *op.Client) error {
		found, err := q.jobs.Get(x, jobs.Unpack(id))
		if errors.Is(err, nvstore.ErrNotFound) || err == nil && (found.State == jobs.Completed || found.State == jobs.Cancelled) {
			return errNoJob
		} else if err != nil {
			return err
		}
		j, err = jobOf(&found.Record, found.Value)
		j.inFlight = found.State == jobs.Running
		return err
	})
	return j, err
}

// first returns copies of up to count jobs in a state. It passes over damaged ones, which stay for repair.
func (q *queue) first(state jobs.State, count int) (found []job, err error) {
	size := 0
	err = q.run(func(x *op.Client) error {
		return q.jobs.Scan(x, state, jobs.Position{}, func(seen *jobs.Seen) bool {
			if seen.Damage != nil {
				return true
			}
			if value, err := seen.Element.AppendTo(nil); err == nil {
				if j, err := jobOf(seen.Record, value); err == nil {
					j.died = seen.Due.Time()
					found, size = append(found, j), size+len(value)
				}
			}
			return len(found) < count && size < batchBytes
		})
	})
	return found[:max(0, min(count, len(found)))], err
}
