package jobs

// This file is the one step that can do several things: ack a job, with a result; enqueue
// batches on several queues; and write to containers.

import (
	"errors"
	"fmt"
	"slices"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// Limits on a step, which come from a descriptor's size.
const (
	MaxQueues = 4
	MaxWrites = 8
)

// Step is changes that happen together, or not at all.
type Step struct {
	// Lease, if not nil, is acked. Result, if not nil, is then kept with its job.
	Lease  *Lease
	Result []byte
	// A draft whose key is taken adds nothing, and is no error.
	Drafts []Draft
	// OneKey says that the drafts are for one queue and have one key, which covers them all.
	OneKey bool
	Writes []Write
}

// Write is a change to a container: the removal of what is at an end, a new value there, or both.
type Write struct {
	At        op.End
	Take, Put bool
	Value     []byte
}

// Commit makes a step. The queue is that of its lease, if it has one.
func (q *Queue) Commit(x *op.Client, s *Step) error {
	if len(s.Writes) > MaxWrites {
		return fmt.Errorf("%w: one step makes at most %d writes to containers, not %d", pmem.ErrLimit, MaxWrites, len(s.Writes))
	}
	c := q.borrow(x)
	defer c.giveBack()
	var buffer [MaxQueues]batch
	batches, err := c.divide(s, buffer[:0])
	defer func() {
		for i := range batches {
			batches[i].giveBack()
		}
	}()
	for again := err == nil; again; again = errors.Is(err, errTakenMeanwhile) {
		err = c.do(func() error { return c.commit(s, batches) })
	}
	if s.OneKey && errors.Is(err, ErrDuplicate) {
		return nil
	} else if err != nil {
		return err
	}
	for i := range batches {
		batches[i].finish(s.Drafts)
	}
	c.followUp()
	return nil
}

// divide checks the drafts, and returns a batch for each of their queues.
func (c *call) divide(s *Step, all []batch) ([]batch, error) {
	var acked Record
	if s.Lease != nil {
		s.Lease.Record(&acked)
	}
	for i := range s.Drafts {
		d := &s.Drafts[i]
		at := slices.IndexFunc(all, func(b batch) bool { return b.is(d.Queue) })
		if at < 0 {
			if at = len(all); at == MaxQueues {
				return all, fmt.Errorf("%w: one step enqueues on at most %d queues", pmem.ErrLimit, MaxQueues)
			}
			all = append(all, batch{call: d.Queue.borrow(c.x), lone: i, to: freshPart, keyed: -1})
		}
		// A job hands its key to the jobs that succeed it in its queue.
		d.sharesKey = d.Key != "" && (s.OneKey || c.is(d.Queue) && d.Key == string(acked.Key))
		if err := all[at].add(d, i); err != nil {
			return all, err
		}
	}
	for i := range all {
		if all[i].hasKeys {
			if err := all[i].updateKeys(); err != nil {
				return all, err
			}
		}
	}
	return all, nil
}

func (c *call) commit(s *Step, batches []batch) (err error) {
	action := backup.Enqueue
	if s.Lease != nil {
		if action = backup.Forward; len(s.Drafts)+len(s.Writes) == 0 {
			action = backup.Ack
		}
		if s.Lease.Remaining(c.Clock) <= 0 {
			return ErrLeaseLost
		}
	}
	for i := range s.Writes {
		if err := c.x.Enter(s.Writes[i].At.Container); err != nil {
			return err
		}
	}
	for i := range batches {
		if err := batches[i].admit(s, s.Lease != nil && batches[i].is(c.Queue)); err != nil {
			return err
		}
	}
	// Read after the draw, it could make these jobs younger than those with later serials, and hold up sweepAged.
	now := c.Clock.Wall()
	for i := range batches {
		if err := batches[i].draw(); err != nil {
			return err
		}
	}
	if c.begin(action); s.Lease != nil {
		// A job that cannot hand on its result or its successors cannot finish.
		c.x.Priority = allocator.Draining
		c.x.Arena.Borrow(action == backup.Forward || s.Result != nil)
	}
	var result *op.Value
	if s.Result != nil {
		result = new(op.Value)
		err = c.x.InitValue(result, s.Result)
	}
	values := make([]op.Value, len(s.Writes))
	for i := 0; i < len(values) && err == nil; i++ {
		err = c.x.InitValue(&values[i], s.Writes[i].Value)
	}
	for i := 0; i < len(batches) && err == nil; i++ {
		err = batches[i].build(s.Drafts, now)
	}
	if err != nil {
		return err
	}
	return c.x.Compose(func() error { return c.planStep(s, batches, result, values, now) })
}

func (c *call) planStep(s *Step, batches []batch, result *op.Value, values []op.Value, now Instant) error {
	var about ID
	if j := &c.job; s.Lease != nil {
		if err := c.planTakeLease(j, s.Lease); err != nil {
			return err
		}
		if err := c.planCompleted(j, result); err != nil {
			return err
		}
		about = j.ID
	}
	for i := range batches {
		if err := batches[i].plan(s, about, now); err != nil {
			return err
		}
	}
	for i := range s.Writes {
		if err := c.planWrite(&s.Writes[i], values[i]); err != nil {
			return err
		}
	}
	if s.Lease == nil && len(s.Drafts) > 0 {
		about = s.Drafts[0].ID
	}
	c.about(about)
	return nil
}

func (c *call) planWrite(w *Write, value op.Value) error {
	if e := &c.note.Element; w.Take {
		err := c.x.Take(w.At, e)
		if err == nil {
			c.x.Discard(e)
		} else if !w.Put || !nothing(err) {
			return err
		}
	}
	if !w.Put {
		return nil
	}
	c.given.Key, c.given.Value = nil, value
	err := c.x.Give(w.At, &c.given)
	if w.Take && errors.Is(err, op.ErrExists) {
		return op.ErrRetry // somebody has put the key since it was seen to be absent
	}
	return err
}
