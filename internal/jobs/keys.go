package jobs

// This file is deduplication. A key is taken from its job's enqueue: until its window
// lapses, whatever becomes of the job, or if the job holds it, until that finishes or dies.
//
// An element of keysPart has the key, and as its value a Record with the owner's id and the
// window's timer, or the flag holdsKey. A key can cover a batch. Attempts is then how far
// the batch's last serial is past its first, and Deliveries how many besides one are unfinished.

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// Replaced is the last error of a job whose key a newer one took.
const Replaced = "replaced by a newer job with its key"

// keyOwner is the Record of a key.
type keyOwner struct{ Record }

func (o *keyOwner) covers(id ID) bool {
	return id.Origin == o.ID.Origin && id.Serial-o.ID.Serial <= uint64(o.Attempts)
}

// loadOwner decodes an element of keysPart. It returns errNothing if that has lapsed, or is damaged.
func (c *call) loadOwner(e *op.Element) (o keyOwner, err error) {
	if e.Verify() != nil || !o.decode(e.Value.Bytes) {
		return keyOwner{}, errNothing
	}
	if !o.is(holdsKey) && o.remaining(c.Clock) <= 0 {
		return o, errNothing
	}
	return o, nil
}

// ownerOf returns the owner of a key that is taken, or errNothing.
func (c *call) ownerOf(key []byte) (keyOwner, error) {
	defer c.x.ReuseHazards(c.x.HazardMark())
	if len(key) == 0 || sorted.Lookup(c.x, c.part(keysPart), key, &c.note.Element) != nil {
		return keyOwner{}, errNothing
	}
	return c.loadOwner(&c.note.Element)
}

// planDropKey removes a key, taken or lapsed, and returns its owner, or errNothing if it was not taken.
func (c *call) planDropKey(key []byte) (keyOwner, error) {
	e := &c.note.Element
	if err := c.x.TakeDamaged(op.End{Container: c.part(keysPart), Key: key}, e); err != nil {
		return keyOwner{}, err
	}
	c.x.Discard(e)
	return c.loadOwner(e)
}

// planTakeKey gives a new job its key. It returns the key's owner: that job, or with ErrDuplicate an earlier one.
func (c *call) planTakeKey(j *job) (ID, error) {
	replacing := j.is(replaces)
	j.flags &^= replaces
	if earlier, err := c.ownerOf(j.key()); err == nil {
		if !replacing || earlier.Attempts != 0 {
			return earlier.ID, ErrDuplicate
		}
		err := c.planCancel(new(job), earlier.ID, cancellation{keep: true, reason: Replaced, onlyWaiting: true})
		if nothing(err) || errors.Is(err, ErrRunning) {
			if present, err := c.ownerOf(j.key()); err != nil || present.ID != earlier.ID {
				return ID{}, op.ErrRetry // it has been replaced, or has let go, since the first look
			}
			return earlier.ID, ErrDuplicate
		} else if err != nil {
			return ID{}, err
		}
		return j.ID, c.planOwnKey(&j.Record, 0, 1, func(o *keyOwner) bool { return o.ID == earlier.ID })
	}
	return j.ID, c.planOwnKey(&j.Record, 0, 1, func(*keyOwner) bool { return false })
}

// planOwnKey gives a key to so many jobs, from first to one whose serial is span further on.
// If it is taken, by an owner that does not yield, somebody has come first and the attempt starts again.
func (c *call) planOwnKey(first *Record, span uint64, count int, yields func(*keyOwner) bool) error {
	if earlier, err := c.planDropKey(first.Key); err == nil && !yields(&earlier) {
		return op.ErrRetry
	} else if err = unless(err, errNothing); err != nil {
		return err
	}
	o := keyOwner{Record{ID: first.ID, Key: first.Key, Attempts: uint32(span), Deliveries: uint32(count - 1)}}
	if o.flags = first.flags & holdsKey; o.flags == 0 {
		o.dueAfter(c.Clock, c.settings.KeyWindow)
		c.encoded = o.appendTo(c.encoded[:0])
		if err := c.planGive(windowsPart, c.encoded, op.Value{}); err != nil {
			return err
		}
	}
	return c.planPutKey(first.Key, o)
}

func (c *call) planPutKey(key []byte, o keyOwner) error {
	o.Key = nil
	c.encoded = o.appendTo(c.encoded[:0])
	err := c.planGive(keysPart, key, op.Small(c.encoded))
	if errors.Is(err, op.ErrExists) {
		return op.ErrRetry // somebody has taken it since it was seen to be free
	}
	return err
}

// planFreeKey lets go of the key that a job holds, as it finishes or dies.
func (c *call) planFreeKey(j *job) error {
	if !j.is(holdsKey) {
		return nil
	}
	if o, err := c.ownerOf(j.key()); err != nil || !o.is(holdsKey) || !o.covers(j.ID) {
		return nil
	}
	o, err := c.planDropKey(j.key())
	switch {
	case nothing(err) || err == nil && !o.covers(j.ID):
		return op.ErrRetry
	case err != nil || o.Deliveries == 0:
		return err
	}
	o.Deliveries--
	return c.planPutKey(j.key(), o)
}

// planHoldKeyAgain is for a dead job that is retried. If another has its key by now, it goes on without.
func (c *call) planHoldKeyAgain(j *job) error {
	if !j.is(holdsKey) {
		return nil
	}
	if _, err := c.ownerOf(j.key()); err == nil {
		j.flags &^= holdsKey
		return nil
	}
	return c.borrowing(func() error { return c.planOwnKey(&j.Record, 0, 1, func(*keyOwner) bool { return false }) })
}

// updateKeys finishes the steps that have committed to take keys, or to free them.
func (c *call) updateKeys() error {
	var ending bool
	err := c.do(func() error { ending = c.tally().Read(endings) != 0; return nil })
	if ending {
		_, err = c.finishEndings()
	}
	return cmp.Or(err, c.file())
}

// Owner returns the job that a key is taken by, or op.ErrNotFound.
func (q *Queue) Owner(x *op.Client, key string) (id ID, err error) {
	err = q.run(x, func(c *call) error {
		if err := unless(c.updateKeys(), pmem.ErrFull); err != nil {
			return err
		}
		return c.do(func() error {
			o, err := c.ownerOf([]byte(key[:min(len(key), MaxKey+1)]))
			id = o.ID
			return err
		})
	})
	return id, err
}

// errOverlong says that the oldest window is longer than any new one: the clock has
// been set back since a restart, or the queue's KeyWindow has been shortened.
var errOverlong = fmt.Errorf("%w: a key's window is overlong", op.ErrEmpty)

// forgetKeys removes up to limit keys whose windows have lapsed.
func (c *call) forgetKeys(limit int) error {
	window := &c.rival
	for range limit {
		err := c.doChore(func() error {
			if err := c.planTakeFront(window, windowsPart); err != nil {
				return err
			}
			switch wait := window.remaining(c.Clock); {
			case wait > c.settings.KeyWindow:
				return errOverlong
			case wait > 0:
				return op.ErrEmpty
			}
			return nil
		}, func() error { return c.planForget(window) })
		if errors.Is(err, errOverlong) {
			err = c.postpone(window)
		}
		if err != nil {
			return unless(err, op.ErrEmpty)
		}
	}
	return nil
}

// postpone moves an overlong window to the back, or no key after it would be forgotten.
// It does not pass another such, so an idle queue comes to rest.
func (c *call) postpone(window *job) error {
	overlong := func() bool { return window.remaining(c.Clock) > c.settings.KeyWindow }
	return c.do(func() error {
		last := op.End{Container: c.part(windowsPart), Side: op.Back}
		if err := c.x.Observe(func() error { return c.x.TakeDamaged(last, &window.Element) }); err != nil {
			return err
		}
		if window.decode(windowsPart) == nil && overlong() {
			return op.ErrEmpty
		}
		return c.chore(func() error {
			if err := c.planTakeFront(window, windowsPart); err != nil {
				return err
			}
			if !overlong() {
				return op.ErrEmpty
			}
			return c.planGive(windowsPart, window.Element.Key, op.Value{})
		})
	})
}

// planForget removes the key of a lapsed window, unless a later job has it.
func (c *call) planForget(window *job) error {
	if _, err := c.ownerOf(window.key()); err == nil {
		return nil
	}
	_, err := c.planDropKey(window.key())
	if err == nil {
		return op.ErrRetry
	}
	return unless(err, errNothing)
}
