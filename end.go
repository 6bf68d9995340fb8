package nvstore

import (
	"context"
	"errors"
	"fmt"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/nvdeque"
)

// End is a place in a container: a side of it, or a key. Handles return them.
// It runs as its handle's client.
type End session.End

func (e End) session() session.End { return session.End(e) }

func (e End) at() op.End { return e.session().At() }

// Push adds a value. At a key it fails with ErrExists if the key is present.
func (e End) Push(value []byte) error { return e.session().Push(value) }

// PushWait is Push that waits while the container, or the store, is full.
func (e End) PushWait(ctx context.Context, value []byte) error {
	var err error
	if waited := e.session().Store().Await(ctx, e.at().Channel(), func() bool {
		err = e.Push(value)
		return !errors.Is(err, ErrFull) || errors.Is(err, ErrNotDurable)
	}); waited != nil {
		return waited
	}
	return err
}

// PushAll pushes values in order, all or none. Only a deque has it.
func (e End) PushAll(values [][]byte) error {
	deque, ok := e.at().Kind.(nvdeque.Deque)
	if !ok {
		return ErrUnsupported
	}
	return e.session().Run(func(x *op.Client) error { return deque.PushAll(x, e.at(), values) })
}

// Pop removes a value and appends it to buffer, which may be nil. It fails with
// ErrEmpty, or at a key with ErrNotFound.
func (e End) Pop(buffer []byte) ([]byte, error) { return e.session().Pop(nil, buffer) }

func (e End) popPair() (pair op.Pair, err error) {
	pair.Value, err = e.session().Pop(&pair.Key, nil)
	return pair, err
}

// PopWait is Pop that waits for a value.
func (e End) PopWait(ctx context.Context, buffer []byte) ([]byte, error) {
	err := e.session().Store().AwaitSource(ctx, e.at(), func() (err error) {
		buffer, err = e.Pop(buffer)
		return err
	})
	return buffer, err
}

// PopBatch pops up to limit values and appends them to values, reusing the byte
// slices that lie beyond its length. It is not one atomic step: it returns what
// it has taken even with an error, and ErrEmpty only if that is nothing. A named
// client's outcome holds one value, so it cannot use PopBatch. A limit under 1 is ErrLimit.
func (e End) PopBatch(values [][]byte, limit int) ([][]byte, error) {
	if e.session().Client() != nil {
		return values, ErrUnsupported
	}
	if limit < 1 {
		return values, fmt.Errorf("%w: a batch has at least one value, not %d", ErrLimit, limit)
	}
	for start := len(values); len(values)-start < limit; {
		var err error
		if values, err = e.popSome(values, limit-(len(values)-start)); err != nil {
			if errors.Is(err, ErrEmpty) && len(values) > start {
				break
			}
			return values, err
		}
	}
	return values, nil
}

func (e End) popSome(values [][]byte, limit int) ([][]byte, error) {
	if deque, ok := e.at().Kind.(nvdeque.Deque); ok {
		err := e.session().Run(func(x *op.Client) (err error) {
			values, err = deque.PopRun(x, e.at(), limit, values)
			return err
		})
		if !errors.Is(err, ErrUnsupported) {
			return values, err
		}
	}
	var buffer []byte
	if len(values) < cap(values) {
		buffer = values[:len(values)+1][len(values)][:0]
	}
	value, err := e.Pop(buffer)
	if err == nil || errors.Is(err, ErrNotDurable) {
		values = append(values, value)
	}
	return values, err
}

// Peek appends to buffer the value that Pop would remove.
func (e End) Peek(buffer []byte) ([]byte, error) {
	pair, err := e.peek(op.Pair{Value: buffer})
	return pair.Value, err
}

func (e End) peek(buffers op.Pair) (op.Pair, error) {
	err := e.session().Run(func(x *op.Client) (err error) {
		buffers, err = x.Peek(e.at(), buffers)
		return err
	})
	return buffers, err
}
