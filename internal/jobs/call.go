package jobs

import (
	"errors"
	"sync"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/tally"
	"github.com/nvstore/nvstore/nvdeque"
)

// call is a client at work on a queue, with scratch space so that it allocates nothing.
type call struct {
	*Queue
	x *op.Client
	// settings are as they were when the present Do began.
	settings *versionedSettings

	// job is what the call is about. Rival is another that could be received in its
	// stead, and successor the one that takes its turn in its group.
	job, rival, successor job
	note                  note
	line                  nvdeque.Cursor // in fresh or staged
	given                 op.Element
	encoded, sought       []byte
	names                 []byte // a new job's key and group

	// stuck says that filing has failed for want of space, which only receiving can free.
	stuck bool
	// unposted says that a search of fresh has passed a job that should have a signpost.
	unposted bool
	// finished says that a job has been kept, or has dependants. See followUp.
	finished bool
	// missed is the last key that vanished, and misses how many times in a row.
	missed string
	misses int
}

var calls = sync.Pool{New: func() any { return new(call) }}

// run lends a call to a function that makes any number of Do calls.
func (q *Queue) run(x *op.Client, use func(*call) error) error {
	c := q.borrow(x)
	defer c.giveBack()
	err := use(c)
	c.followUp()
	return err
}

func (q *Queue) borrow(x *op.Client) *call {
	c := calls.Get().(*call)
	c.Queue, c.x, c.settings, c.stuck, c.unposted, c.finished, c.misses = q, x, q.current.Load(), false, false, false, 0
	return c
}

func (c *call) giveBack() {
	c.Queue, c.x, c.given.Value.Bytes, c.job.Value.Bytes = nil, nil, nil, nil
	calls.Put(c)
}

// do is one Do inside the queue. It moves a damaged element that the body met out of the way.
func (c *call) do(body func() error) error {
	err := c.doBare(body)
	if err != nil {
		return c.setAside(err)
	}
	return nil
}

func (c *call) doBare(body func() error) error {
	return c.x.Do(func() error {
		if err := c.enter(); err != nil {
			return err
		}
		return body()
	})
}

// enter keeps the queue from being freed until the Do ends, and learns of new settings.
func (c *call) enter() error {
	if err := c.x.Enter(c.part(countersPart)); err != nil {
		return err
	}
	if t := c.tally(); (c.settings.version != 0 || !t.IsZero(settingsVersion)) && t.Read(settingsVersion) != c.settings.version {
		return c.loadSettings()
	}
	return nil
}

func (c *call) begin(action backup.Action) {
	on := c.part(countersPart)
	c.x.BeginOn(backup.Operation{Action: action, Kind: uint8(op.TallyCode), Container: uint64(on.ID), Root: on.Root})
}

// about names the job that the operation's outcome reports.
func (c *call) about(id ID) { c.x.Record.SetNumbers(id.Origin, id.Serial) }

// operate is a Do with one operation, which frees about as much as it takes.
func (c *call) operate(action backup.Action, attempt func() error) error {
	return c.do(func() error {
		c.begin(action)
		c.x.Priority = allocator.Draining
		return c.x.Compose(attempt)
	})
}

// chore runs housekeeping that frees about as much as it takes. It is inside a Do.
func (c *call) chore(attempt func() error) error {
	c.x.BeginChore()
	c.x.Priority = allocator.Draining
	return c.x.Compose(attempt)
}

// doChore is a Do with one chore. It first tries the attempt as a read, so that one
// which has nothing to do writes nothing; look is that part of it which allocates nothing.
func (c *call) doChore(look, rest func() error) error {
	return c.do(func() error {
		hazards := c.x.HazardMark()
		if err := c.x.Observe(look); err != nil {
			return err
		}
		c.x.ReuseHazards(hazards)
		return c.chore(func() error {
			if err := look(); err != nil {
				return err
			}
			return rest()
		})
	})
}

// growing runs a part of a plan without the reserve.
func (c *call) growing(plan func() error) error {
	priority := c.x.Priority
	c.x.Priority = allocator.Growing
	err := plan()
	c.x.Priority = priority
	return err
}

// borrowing runs a part of a plan that takes more than it frees, but that accepted jobs are waiting
// for. In a full store it gets space before producers do, and never what a receive or an ack needs.
func (c *call) borrowing(plan func() error) error {
	was := c.x.Arena.Borrow(true)
	err := plan()
	c.x.Arena.Borrow(was)
	return err
}

func (c *call) draining() bool { return c.x.Priority == allocator.Draining }

func (c *call) tally() tally.Tally { return tally.Of(c.x, c.part(countersPart)) }

// length counts a part that is a deque, in constant time.
func (c *call) length(p part) int { return nvdeque.Deque{}.Len(c.x, c.part(p)) }

// planGive inserts an element in a sorted part, or at the back of a deque.
func (c *call) planGive(p part, key []byte, value op.Value) error {
	c.given.Key, c.given.Value = key, value
	return c.x.Give(op.End{Container: c.part(p), Side: op.Back}, &c.given)
}

// unless returns an error, or nil if it is the expected one.
func unless(err, expected error) error {
	if err == nil || err == expected || errors.Is(err, expected) { //nolint:errorlint // the usual case first
		return nil
	}
	return err
}

// errNothing says that a search or a chore has found nothing.
var errNothing = op.ErrNotFound

func nothing(err error) bool { return err != nil && unless(err, errNothing) == nil }
