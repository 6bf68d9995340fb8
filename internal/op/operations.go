package op

import (
	"errors"
	"runtime/debug"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/backup"
)

// The operations that every source and target has. Each is one whole Do.

// Push inserts a value.
func (x *Client) Push(to End, value []byte) error { return x.PushAt(&to, value) }

// PushAt is Push with no copy of the end. It and PopAt are the calls that speed is
// judged by, so they spell out Do and Compose, and spare their closures.
func (x *Client) PushAt(to *End, value []byte) (err error) {
	defer x.leave(debug.SetPanicOnFault(true), &err)
	x.M.Enter()
	if err = x.Begin(backup.Push, to.Container); err != nil {
		return x.conclude(err)
	}
	target, ok := to.Kind.(Target)
	if !ok {
		return x.conclude(ErrUnsupported)
	}
	if len(value) > maxInline && to.Kind.Code().streams() {
		x.Arena.Stream() // as Give will, but that is after the value has its block
	}
	e := &x.given
	e.Key, e.Value.block = nil, 0
	err = x.InitValue(&e.Value, value)
	for from := x.outset(allocator.MaxAfterMark); err == nil; err = x.rewind(from, err) {
		x.Notify(to.Container)
		if err = target.Give(x, *to, e); x.committed(err) {
			break
		}
	}
	e.Value.Bytes = nil
	return x.conclude(err)
}

// Pair is the caller's buffers for an element's key and value.
type Pair struct{ Key, Value []byte }

// AppendPair appends copies of the key and value to a pair's buffers.
func (e *Element) AppendPair(to Pair) (Pair, error) {
	value, err := e.AppendTo(to.Value)
	if err != nil {
		return to, err
	}
	return Pair{append(to.Key, e.Key...), value}, nil
}

// Pop removes an element and appends it to buffers. A damaged one stays where it is.
func (x *Client) Pop(from End, buffers Pair) (result Pair, err error) {
	result.Key = buffers.Key
	result.Value, err = x.PopAt(&from, &result.Key, buffers.Value)
	return result, err
}

// PopAt is Pop with no copy of the end. Key may be nil.
func (x *Client) PopAt(from *End, key *[]byte, buffer []byte) (value []byte, err error) {
	value = buffer // which is what damage returns too
	defer x.leave(debug.SetPanicOnFault(true), &err)
	x.M.Enter()
	if err = x.Begin(backup.Pop, from.Container); err != nil {
		return value, x.conclude(err)
	}
	source, ok := from.Kind.(Source)
	if !ok {
		return value, x.conclude(ErrUnsupported)
	}
	var keys, values []byte
	for start, e := x.outset(allocator.MaxAfterMark), &x.taken; err == nil; err = x.rewind(start, err) {
		if err = source.Take(x, *from, e); err == nil && e.Value.Large() {
			err = x.holdTaken(e)
			x.Discard(e)
		}
		if err == nil {
			x.Return(e)
			if values, err = e.AppendTo(value); key != nil {
				keys = append(*key, e.Key...)
			}
		}
		if x.committed(err) {
			if err = x.conclude(nil); key != nil {
				*key = keys
			}
			return values, err
		}
	}
	return value, x.conclude(err)
}

// Peek appends to buffers the element that Pop would remove.
func (x *Client) Peek(from End, buffers Pair) (result Pair, err error) {
	result = buffers
	err = x.Do(func() (err error) {
		if err = x.Enter(from.Container); err != nil {
			return err
		}
		if err = x.Observe(func() error { return x.Take(from, &x.taken) }); err == nil {
			result, err = x.taken.AppendPair(buffers)
		}
		return err
	})
	return result, err
}

// Probe returns the error that Pop would, and writes nothing.
func (x *Client) Probe(from End) error {
	return x.Do(func() error {
		if err := x.Enter(from.Container); err != nil {
			return err
		}
		return x.Observe(func() error { return x.Take(from, &x.taken) })
	})
}

// Replace computes a moved element's new value from a copy of its old one. It may be called more than once.
type Replace func(value []byte) ([]byte, error)

// maxTargets keeps an attempt within the calls that Arena.Rewind can undo, at
// three for each target and five for the source.
const maxTargets = 24

// Move takes an element from one end and gives it to each of the others, in one
// step. If a target refuses, nothing changes. Replace may be nil.
func (x *Client) Move(from End, to []End, replace Replace) error {
	return x.Do(func() error {
		if err := x.Begin(backup.Move, from.Container); err != nil {
			return err
		}
		if len(to) > maxTargets {
			return errTooLarge
		}
		for i := range to {
			if err := x.Enter(to[i].Container); err != nil {
				return err
			}
		}
		if len(to) == 1 && replace == nil {
			x.Priority = allocator.Draining
			x.Arena.Borrow(to[0].Kind.Code() != from.Kind.Code() || len(to[0].Key) > len(from.Key)) // the new node may be larger
		}
		return x.Compose(func() error { return x.planMove(from, to, replace) })
	})
}

func (x *Client) planMove(from End, to []End, replace Replace) (err error) {
	if err = x.Take(from, &x.taken); err != nil {
		return err
	}
	x.Return(&x.taken)
	x.given = x.taken
	if replace != nil {
		x.Discard(&x.taken)
		if x.given.Value, err = x.replaced(&x.taken, replace); err != nil {
			return err
		}
	}
	for i := range to {
		if i > 0 {
			if x.given.Value, err = x.Copy(x.given.Value); err != nil {
				return err
			}
		}
		if x.given.Key = nil; to[i].KeepKey {
			x.given.Key = x.taken.Key
		}
		if err = x.Give(to[i], &x.given); err != nil {
			return err
		}
	}
	return nil
}

func (x *Client) replaced(e *Element, replace Replace) (Value, error) {
	value, err := e.AppendTo(nil)
	if err == nil {
		value, err = replace(value)
	}
	if err != nil {
		return Value{}, err
	}
	return x.NewValue(value)
}

// SetAside moves the element at an end to a deque, as it is, if it is damaged.
// It returns ErrNotFound if the element is sound.
func (x *Client) SetAside(from End, aside *Container) error {
	return x.Do(func() error {
		if err := errors.Join(x.Enter(from.Container), x.Enter(aside)); err != nil {
			return err
		}
		x.BeginChore()
		x.Priority = allocator.Draining
		return x.Compose(func() error {
			if err := x.TakeDamaged(from, &x.taken); err != nil {
				return err
			}
			if x.taken.Verify() == nil {
				return ErrNotFound
			}
			if x.taken.broken {
				x.taken.Value.sum = 1 // so that it never reads as an empty value
			}
			return x.Give(End{Container: aside, Side: Back}, &x.taken)
		})
	})
}

// Len counts a container's items.
func (x *Client) Len(c *Container) (count int, err error) {
	err = x.Do(func() error {
		if err := x.Enter(c); err != nil {
			return err
		}
		count = c.Kind.Len(x, c)
		return nil
	})
	return count, err
}

// LenWithin is Len that gives up a walk once it has passed limit elements. The
// count is then not exact, but a lower bound.
func (x *Client) LenWithin(c *Container, limit int) (count int, exact bool, err error) {
	if _, measured := c.Kind.(Measured); measured {
		count, err = x.Len(c)
		return count, true, err
	}
	err = x.Do(func() error {
		if err := x.Enter(c); err != nil {
			return err
		}
		c.Kind.Scan(x, c, func(*Element) bool { count++; return count <= limit })
		return nil
	})
	return count, count <= limit, err
}
