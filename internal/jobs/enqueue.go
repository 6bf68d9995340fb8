package jobs

import (
	"cmp"
	"fmt"
	"time"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// Draft is a job that is to be enqueued.
type Draft struct {
	Queue    *Queue
	Body     []byte
	Key      string
	Priority int32
	// At most one of these is set.
	Delay time.Duration
	At    Instant
	// More is nil for a job that has none of it. It may be shared between drafts.
	More *More

	// ID is the result: the new job's, or that of the job which has the key.
	ID ID
	// sharesKey says that the step which has this draft takes its key, once for several.
	sharesKey bool
}

// More is the rest of a draft, as package queue documents it.
type More struct {
	Headers     map[string]string `json:"-"`
	Group       string            `json:"-"`
	MaxAttempts int               `json:"max_attempts,omitzero"`
	Timeout     time.Duration     `json:"timeout_ns,omitzero"`
	// At most one of these two is set.
	ExpireAfter time.Duration `json:"expire_after_ns,omitzero"`
	ExpireAt    Instant       `json:"-"`
	// Unique has the key held until the job has finished. Replace cancels a waiting job that has it.
	Unique  bool `json:"unique,omitzero"`
	Replace bool `json:"replace,omitzero"`
	After   []ID `json:"-"`
	// Enqueued, FirstReceived and Attempts carry over the past of a job that comes from another queue.
	Enqueued, FirstReceived Instant `json:"-"`
	Attempts                uint32  `json:"-"`

	// envelope is made once, by prepare.
	envelope []byte
	prepared bool
	waits    bool
}

var noMore = new(More)

func (d *Draft) more() *More { return cmp.Or(d.More, noMore) }

// prepare checks a draft, and makes its envelope. It runs outside any Do.
func (c *call) prepare(d *Draft) error {
	if len(d.Key) > MaxKey {
		return fmt.Errorf("%w: a job's key has at most %d bytes, not %d", pmem.ErrLimit, MaxKey, len(d.Key))
	}
	m := d.More
	if m == nil {
		return op.CheckValue(d.Body)
	}
	if !m.prepared {
		err := m.check(d.Key)
		e := Envelope{Headers: m.Headers}
		if err == nil && len(m.After) > 0 {
			e.After, err = c.sourcesOf(m.After)
		}
		if err != nil {
			return err
		}
		if m.prepared, m.waits = true, len(e.After) > 0; !e.empty() {
			m.envelope = e.appendTo(nil)
		}
	}
	if size := len(m.envelope) + len(d.Body); size > op.MaxValue {
		return fmt.Errorf("%w: a job's body and headers have at most 256 MiB (%d bytes), not %d", pmem.ErrLimit, op.MaxValue, size)
	}
	return nil
}

func (m *More) check(key string) error {
	switch {
	case len(m.Group) > MaxGroup:
		return fmt.Errorf("%w: a group's name has at most %d bytes, not %d", pmem.ErrLimit, MaxGroup, len(m.Group))
	case m.MaxAttempts < Unlimited:
		return fmt.Errorf("%w: a number of attempts is positive, or %d for no limit", pmem.ErrLimit, Unlimited)
	case m.Timeout < 0 || m.ExpireAfter < 0:
		return fmt.Errorf("%w: a job's timeout, and the time until it expires, are positive", pmem.ErrLimit)
	case m.Replace && key == "":
		return fmt.Errorf("%w: a job can replace another only by its key", op.ErrUnsupported)
	case len(m.After) > MaxDependencies:
		return fmt.Errorf("%w: a job waits for at most %d others, not %d", pmem.ErrLimit, MaxDependencies, len(m.After))
	}
	return checkHeaders(m.Headers)
}

// value returns a prepared draft's envelope and body.
func (d *Draft) value() []byte {
	if d.More == nil || len(d.More.envelope) == 0 {
		return d.Body
	}
	return append(d.More.envelope[:len(d.More.envelope):len(d.More.envelope)], d.Body...)
}

// catchUp has a draft with a key or a group come after every batch that has committed.
func (c *call) catchUp(d *Draft) error {
	if d.Key != "" {
		return cmp.Or(c.updateKeys(), c.forgetKeys(2)) // each key that comes takes two that have lapsed
	} else if d.more().Group != "" {
		return c.file()
	}
	return nil
}

func (c *call) origin() uint64 { return c.originOf(c.Entry) }

func (c *call) originOf(queue *catalog.Entry) uint64 {
	return op.Mix(c.x.M.Heap().Incarnation() ^ uint64(queue.ID()))
}

// describe makes a job of a draft, all but its serial and value. Its Due is 0 unless it is delayed.
func (c *call) describe(j *job, d *Draft, now Instant) {
	c.names = append(c.names[:0], d.Key...)
	j.Record = Record{}
	j.ID.Origin, j.Enqueued, j.Priority, j.Record.Key = c.origin(), now, d.Priority, c.names
	j.room, j.roomForIndex = op.MaxKey, true
	if d.Delay > 0 {
		j.dueAfter(c.Clock, d.Delay)
	} else if d.At > now {
		j.dueAt(d.At)
	}
	if d.sharesKey {
		j.flags |= sharesKey
	}
	m := d.More
	if m == nil {
		return
	}
	c.names = append(c.names, m.Group...)
	j.Group, j.MaxAttempts, j.Timeout, j.envelope = c.names[len(d.Key):], int64(m.MaxAttempts), min(m.Timeout, longest), int64(len(m.envelope))
	if len(j.Group) != 0 {
		j.groupShelf = shelfOf(j.Group)
	}
	j.Enqueued, j.FirstReceived, j.Attempts = cmp.Or(m.Enqueued, now), m.FirstReceived, m.Attempts
	if j.Expires = m.ExpireAt; m.ExpireAfter > 0 {
		j.Expires = now.after(m.ExpireAfter)
	}
	if m.Unique && d.Key != "" {
		j.flags |= holdsKey
	}
	if m.Replace {
		j.flags |= replaces
	}
	if m.waits {
		j.flags |= waits
	}
}

// Enqueue adds one job. If its key is taken, it returns ErrDuplicate and sets the draft's ID all the same.
func Enqueue(x *op.Client, d *Draft) error {
	c := d.Queue.borrow(x)
	defer c.giveBack()
	return c.enqueue(d, backup.Enqueue, nil)
}

// supplier is where the value of a new job comes from, when that is not its draft. Enter
// runs first in the Do, and plan in each attempt.
type supplier struct {
	enter func() error
	plan  func() (op.Value, error)
}

func (c *call) enqueue(d *Draft, action backup.Action, from *supplier) error {
	if err := c.prepare(d); err != nil {
		return err
	}
	if err := c.catchUp(d); err != nil {
		return err
	}
	err := c.do(func() (err error) {
		if !c.hasRoom(1) {
			if err := c.x.Observe(func() error { return c.refusal(d) }); err != nil {
				return err
			}
		}
		var value op.Value
		if from != nil {
			if err = from.enter(); err != nil {
				return err
			}
		}
		if c.begin(action); from == nil {
			if err = c.x.InitValue(&value, d.value()); err != nil {
				return err
			}
		}
		now := c.Clock.Wall()
		return c.x.Compose(func() (err error) {
			if from != nil {
				if value, err = from.plan(); err != nil {
					return err
				}
			}
			err = c.planNew(&c.job, d, value, now)
			c.about(d.ID)
			return err
		})
	})
	if err == nil {
		c.afterEnqueue(c.job.list, d.ID.Serial, 1)
	}
	return err
}

// refusal says why a draft cannot go to a queue that is at its capacity. A duplicate needs
// no room, and neither does a job that replaces another.
func (c *call) refusal(d *Draft) error {
	c.names = append(c.names[:0], d.Key...)
	owner, err := c.ownerOf(c.names)
	switch {
	case nothing(err):
		return AtCapacity{c.Queue}
	case err != nil || d.more().Replace:
		return err
	}
	d.ID = owner.ID
	return ErrDuplicate
}

// afterEnqueue does what a producer owes for jobs that have gone to a list. If it fails
// or is killed, upkeep or a search makes up for it.
func (c *call) afterEnqueue(to list, last uint64, count int) {
	switch to {
	case fresh:
		c.surveyAfter(last, count)
	case blocked, staged:
		_ = c.linkAll()
	}
	if c.settings.WhenFull == DropOldest {
		_ = c.dropExcess()
	}
	c.followUp()
}

// planNew draws a serial for a draft, and puts its job where it belongs.
func (c *call) planNew(j *job, d *Draft, value op.Value, now Instant) (err error) {
	c.describe(j, d, now)
	drawn := c.tally().Read(issued)
	if drawn >= lastSerial {
		return errNoSerials
	}
	j.ID.Serial, j.Value = drawn+1, value
	if d.ID = j.ID; d.Key != "" {
		if d.ID, err = c.planTakeKey(j); err != nil {
			return err
		}
	}
	if err := c.planRoom(1); err != nil {
		return err
	}
	err = c.planAdmit(j, true)
	c.tally().Set(issued, drawn, drawn+1) // last, since a deque plans sooner in an empty plan
	return err
}

// planAdmit puts a new job in its first list. Only the newest job can go to fresh.
func (c *call) planAdmit(j *job, newest bool) error {
	if j.Expires != 0 {
		if err := c.planAddNote(c.expiryKey(j), op.Value{}); err != nil {
			return err
		}
	}
	switch {
	case j.is(waits):
		return c.planBlock(j)
	case j.Due != 0:
		return c.planDelay(j)
	case len(j.Group) != 0:
		j.Due = j.Enqueued
		return c.planJoin(j, newest)
	case newest && j.Priority == 0:
		return c.planInsert(j, fresh)
	}
	return c.planReady(j, j.Enqueued)
}

// EnqueueFrom is Enqueue of the value that it takes from a container, in one step. If there is
// none, or the job is refused, nothing changes.
func EnqueueFrom(x *op.Client, d *Draft, from op.End) error {
	c := d.Queue.borrow(x)
	defer c.giveBack()
	var taken op.Element
	return c.enqueue(d, backup.Move, &supplier{
		enter: func() error { return x.Enter(from.Container) },
		plan: func() (op.Value, error) {
			if err := x.Take(from, &taken); err != nil {
				return op.Value{}, err
			}
			if x.Return(&taken); len(d.more().envelope) == 0 {
				return taken.Value, taken.Verify()
			}
			x.Discard(&taken)
			value, err := taken.AppendTo(append([]byte(nil), d.More.envelope...))
			if err != nil {
				return op.Value{}, err
			}
			return x.NewValue(value)
		},
	})
}

// Transfer is Enqueue that removes, in the same step, a job of a queue that is waiting or
// dead, and does not keep it. It fails with op.ErrNotFound or ErrRunning.
func Transfer(x *op.Client, d *Draft, from *Queue, id ID) error {
	c, source := d.Queue.borrow(x), from.borrow(x)
	defer c.giveBack()
	defer source.giveBack()
	if err := source.file(); err != nil {
		return err
	}
	return c.enqueue(d, backup.Move, &supplier{
		enter: source.enter,
		plan: func() (op.Value, error) {
			if err := source.planCancel(&source.job, id, cancellation{}); err != nil {
				return op.Value{}, err
			}
			return x.NewValue(d.value())
		},
	})
}
