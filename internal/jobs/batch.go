package jobs

// This file enqueues many jobs at once.
//
// A round cannot hold an insertion for each. So a batch draws its serials beforehand and
// is built as a chain, which one insertion links: in fresh, at its place by serial, or if
// any of its jobs needs more than that, at the back of staged. Staged jobs are then filed
// one by one, by the producer or by anybody after it.
//
// Filing must not need space that the commit did not, or a store could accept jobs that it
// cannot deliver. So the chain has a placeholder for each note that filing will add: an
// element of that note's size, all zeros, which is freed just before the note is made.

import (
	"errors"
	"fmt"
	"math"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/nvdeque"
	"github.com/nvstore/nvstore/pmem"
)

// batch is the drafts of one step that go to one queue.
type batch struct {
	*call
	count int
	// lone is the index of a draft that needs no chain, or -1. Value is then its value.
	lone  int
	value op.Value
	to    part
	chain nvdeque.Batch
	// The serials are first to last.
	first, last uint64
	// keyed is the first of the drafts that share a key, or -1. The last has the serial lastKeyed.
	keyed, keyedCount int
	lastKeyed         uint64
	hasKeys           bool
}

func (b *batch) add(d *Draft, index int) error {
	if err := b.prepare(d); err != nil {
		return err
	}
	m := d.more()
	simple := m.Group == "" && !m.waits && m.ExpireAt == 0 && m.ExpireAfter == 0
	if b.count++; b.count > 1 || d.Key != "" || !simple {
		b.lone = -1
	}
	if d.Key != "" && !d.sharesKey || d.Priority != 0 || d.Delay > 0 || d.At != 0 || !simple {
		b.to = stagedPart
	}
	if b.hasKeys = b.hasKeys || d.Key != ""; d.sharesKey {
		if b.keyedCount++; b.keyed < 0 {
			b.keyed = index
		}
	}
	return nil
}

// admit enters the queue, and is a first look at whether it will take the batch.
func (b *batch) admit(s *Step, afterAck bool) error {
	if err := b.enter(); err != nil {
		return err
	}
	if capacity := b.settings.Capacity; capacity != Unlimited && b.count > capacity {
		return fmt.Errorf("%w: queue %q holds at most %d jobs, and the batch has more", pmem.ErrLimit, b.Entry.Name, capacity)
	}
	if s.OneKey && b.keyed >= 0 {
		if err := b.refuseDuplicate(s.Drafts); err != nil {
			return err
		}
	}
	needed := b.count
	if afterAck {
		needed--
	}
	if !b.hasRoom(needed) {
		return AtCapacity{b.Queue}
	}
	return nil
}

// refuseDuplicate is for drafts with one key. If that is taken, they get the ids of the jobs that it covers.
func (b *batch) refuseDuplicate(drafts []Draft) error {
	o, err := b.ownerOf([]byte(drafts[0].Key))
	if err != nil {
		return nil
	}
	for i := range drafts {
		drafts[i].ID = ID{o.ID.Origin, o.ID.Serial + min(uint64(i), uint64(o.Attempts))}
	}
	return ErrDuplicate
}

// draw reserves serials. A crash after it leaves a gap in them, which is counted as one.
func (b *batch) draw() error {
	if b.lone >= 0 {
		return nil
	}
	return b.chore(func() error {
		b.first = b.tally().Add(issued, b.count) + 1
		if b.tally().Add(skipped, b.count); b.first-1+uint64(b.count) > lastSerial {
			return errNoSerials
		}
		return nil
	})
}

func (b *batch) build(drafts []Draft, now Instant) (err error) {
	if b.lone >= 0 {
		b.value, err = b.x.NewValue(drafts[b.lone].value())
		return err
	}
	b.chain, b.last = nvdeque.NewBatch(op.End{Container: b.part(b.to), Side: op.Back}), b.first-1
	for i := range drafts {
		d, j := &drafts[i], &b.job
		if !b.is(d.Queue) {
			continue
		}
		b.describe(j, d, now)
		b.last++
		if j.ID.Serial = b.last; d.sharesKey {
			// They have the key on the terms of the first, or some would never let go of it.
			if b.lastKeyed, j.flags = b.last, j.flags&^(replaces|holdsKey); drafts[b.keyed].more().Unique {
				j.flags |= holdsKey
			}
		}
		if b.to == stagedPart {
			if err := b.addPlaceholders(j); err != nil {
				return err
			}
		}
		d.ID, b.encoded = j.ID, j.appendTo(b.encoded[:0])
		if err := b.chain.Add(b.x, b.encoded, d.value()); err != nil {
			return err
		}
	}
	return nil
}

var placeholder [recordSize + MaxKey]byte

func (b *batch) addPlaceholders(j *job) error {
	var buffer [8]int
	extra := buffer[:0] // each is how much its note is larger than the least placeholder
	if len(j.key()) != 0 && !j.is(sharesKey) {
		extra = append(extra, len(j.key()), len(j.key()))
	}
	if j.Due != 0 || len(j.Group) != 0 || j.Priority < -narrowPriority || j.Priority > narrowPriority {
		extra = append(extra, 0)
	}
	if len(j.Group) != 0 {
		extra = append(extra, len(j.Group))
	}
	if j.Expires != 0 {
		extra = append(extra, 0)
	}
	if j.is(waits) {
		extra = append(extra, 0, 0)
	}
	for _, size := range extra {
		if err := b.chain.Add(b.x, placeholder[:recordSize+size], nil); err != nil {
			return err
		}
	}
	return nil
}

// plan links the batch. Acked is the job that the step finishes, if any.
func (b *batch) plan(s *Step, acked ID, now Instant) error {
	if b.lone >= 0 {
		return b.planNew(&b.job, &s.Drafts[b.lone], b.value, now)
	}
	if b.keyed >= 0 {
		if err := b.planSharedKey(s, acked); err != nil {
			return err
		}
	}
	if err := b.planRoom(b.count); err != nil {
		return err
	}
	b.tally().Add(skipped, -b.count)
	if b.x.Wake(b.Arrivals()); b.to == stagedPart {
		return b.chain.Give(b.x)
	}
	// Jobs with later serials may have been enqueued since the draw.
	err, j := b.line.Open(b.x, b.part(freshPart), op.Back), &b.rival
	for err == nil {
		if err = b.line.Move(op.Front, &j.Element); err == nil && (j.decode(freshPart) != nil || j.ID.Serial < b.first) {
			break
		}
	}
	if err = unless(err, op.ErrEmpty); err != nil {
		return err
	}
	return b.line.InsertAfter(&b.chain)
}

func (b *batch) planSharedKey(s *Step, acked ID) error {
	d := &s.Drafts[b.keyed]
	first := Record{ID: d.ID, Key: []byte(d.Key)}
	if o, err := b.ownerOf(first.Key); err == nil && s.OneKey {
		return errTakenMeanwhile
	} else if err == nil && !o.covers(acked) {
		return nil // the acked job's window had lapsed, and a later job has the key; the successors go on without
	}
	if d.more().Unique {
		first.flags = holdsKey
	}
	span := min(b.lastKeyed-d.ID.Serial, math.MaxUint32)
	return b.planOwnKey(&first, span, b.keyedCount, func(o *keyOwner) bool { return !s.OneKey && o.covers(acked) })
}

// errTakenMeanwhile has a step begin again, so that admit finds the key taken.
var errTakenMeanwhile = errors.New("the batch's key has been taken")

// finish does what follows a batch's commit, and learns which keys were taken.
// If it fails or is killed, the next receiver does the filing.
func (b *batch) finish(drafts []Draft) {
	switch {
	case b.lone >= 0:
		b.afterEnqueue(b.job.list, b.job.ID.Serial, 1)
		return
	case b.to == freshPart:
		b.afterEnqueue(fresh, b.last, b.count)
	default:
		_ = b.file()
		b.afterEnqueue(staged, b.last, b.count)
	}
	for i := range drafts {
		d := &drafts[i]
		if d.Key == "" || !b.is(d.Queue) || d.sharesKey && i != b.keyed {
			continue
		}
		if !d.sharesKey {
			_ = b.do(func() error { return b.learnOwner(d) })
		}
		_ = b.forgetKeys(2)
	}
}

// learnOwner gives a draft that was left out the id of the job which has its key.
func (b *batch) learnOwner(d *Draft) error {
	b.names = append(b.names[:0], d.Key...)
	o, err := b.ownerOf(b.names)
	// A later serial may have come first. But it may also have replaced this job, or followed its end.
	if m := d.more(); err == nil && (o.ID.Serial < d.ID.Serial || !m.Replace && !m.Unique) {
		d.ID = o.ID
	}
	return err
}

// file moves the jobs that are staged to their lists, and drops those whose key is taken.
func (c *call) file() error {
	for left := -1; left != 0; left-- {
		err := c.do(func() error {
			if count := c.length(stagedPart); left < 0 || count < left {
				left = count
			}
			if left == 0 {
				return op.ErrEmpty
			}
			err := c.chore(c.planFiling)
			if errors.Is(err, op.ErrEmpty) {
				_ = c.vanished(stagedPart, nil) // a damaged count would have a receive file for ever
			}
			return err
		})
		if err != nil {
			return unless(err, op.ErrEmpty)
		}
	}
	return nil
}

func (j *job) isPlaceholder() bool { return j.ID.Serial == 0 }

func (c *call) planFiling() error {
	j := &c.job
	if err := c.planTakeFront(j, stagedPart); err != nil || j.isPlaceholder() {
		return err
	}
	// A batch of format 1 has no placeholders. In a full store its jobs wait for those that are
	// ready to free some space. When few are, they go on without their keys.
	prepaid := !c.former(j.ID.Serial)
	if !prepaid && c.tally().Read(inReady) >= upkeepLimit {
		return c.growing(func() error { return c.planFiled(j, false, true) })
	}
	return c.planFiled(j, prepaid, prepaid)
}

// planFiled puts a job that has left staged in its first list, unless its key is taken.
func (c *call) planFiled(j *job, roomForIndex, needsKey bool) error {
	if j.roomForIndex = roomForIndex; len(j.key()) != 0 && !j.is(sharesKey) {
		take := func() error { _, err := c.planTakeKey(j); return err }
		var err error
		if needsKey {
			err = take()
		} else {
			err = unless(c.growing(take), pmem.ErrFull)
		}
		if errors.Is(err, ErrDuplicate) {
			c.x.Discard(&j.Element)
			c.count(skipped, 1)
			c.x.Wake(c.Departures())
			return c.planNotice(j.ID, cancelled)
		} else if err != nil {
			return err
		}
	}
	return c.planAdmit(j, false)
}
