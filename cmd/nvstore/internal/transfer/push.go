package transfer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/progress"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
)

// Values is a stream of values, such as a *lines.Reader.
type Values interface {
	// Next waits for a value, or returns io.EOF. Values stay valid until the next call of Next.
	Next() ([]byte, error)
	// Buffered returns the next value if it is at hand.
	Buffered() ([]byte, bool)
}

// Arguments is a list of values as a stream.
type Arguments []string

// Next implements Values.
func (a *Arguments) Next() ([]byte, error) {
	if value, ok := a.Buffered(); ok {
		return value, nil
	}
	return nil, io.EOF
}

// Buffered implements Values.
func (a *Arguments) Buffered() (value []byte, ok bool) {
	if len(*a) == 0 {
		return nil, false
	}
	value, *a = []byte((*a)[0]), (*a)[1:]
	return value, true
}

// Sink is where Push puts values.
type Sink interface {
	// Batch returns the most values that Add takes.
	Batch() int
	// Add adds all the values or none, as one operation, so that a bookmark commits with them.
	Add(ctx context.Context, values [][]byte) error
}

// batcher is a kind that can push several values in one operation.
type batcher interface {
	PushAll(x *op.Client, to op.End, values [][]byte) error
}

// pushBatch makes an operation's fixed cost small, and still leaves a killed push little to do again.
const pushBatch = 512

// EndSink is the Sink at an end of a container.
type EndSink struct {
	Store  *session.Store
	Client *session.Client // nil for an anonymous one
	To     op.End
	// Wait is how long to wait for room.
	Wait time.Duration
}

// Batch implements Sink.
func (s EndSink) Batch() int {
	if _, ok := s.To.Kind.(batcher); ok && s.To.Key == nil {
		return pushBatch
	}
	return 1
}

// Add implements Sink. A value that is already a member of a set counts as added.
func (s EndSink) Add(ctx context.Context, values [][]byte) error {
	if len(values) > 1 {
		return s.Store.Run(s.Client, func(x *op.Client) error { return s.To.Kind.(batcher).PushAll(x, s.To, values) })
	}
	var err error
	done := func() bool {
		err = s.Store.Run(s.Client, func(x *op.Client) error { return x.Push(s.To, values[0]) })
		return !isFull(err)
	}
	if !done() && s.Wait > 0 {
		waiting, cancel := context.WithTimeout(ctx, s.Wait)
		defer cancel()
		if waited := s.Store.Await(waiting, s.To.Channel(), done); waited != nil && !errors.Is(waited, context.DeadlineExceeded) {
			return waited
		}
	}
	if errors.Is(err, op.ErrExists) && FormOfKind(s.To.Kind) == MemberKey {
		return nil
	}
	return err
}

func isFull(err error) bool {
	return errors.Is(err, nvstore.ErrFull) && !errors.Is(err, nvstore.ErrNotDurable)
}

// Push copies a stream of values to a sink.
type Push struct {
	From Values
	To   Sink
	// Singly gives each value an operation of its own.
	Singly bool
	// Whole gives all the values one operation, whatever Singly and the sink's Batch say.
	Whole bool
	Meter *progress.Meter

	// resumable is the client that keeps the bookmark, if any.
	resumable *nvstore.Client
	done      position
}

// Run adds the values. An error says how many went in before it.
func (p *Push) Run(ctx context.Context) error {
	err := p.run(ctx)
	if err != nil && p.done.count > 0 {
		return fmt.Errorf("%w (values that went in before this: %d)", err, p.done.count)
	}
	return err
}

func (p *Push) run(ctx context.Context) error {
	if p.Whole {
		return p.addWhole(ctx)
	}
	most := p.To.Batch()
	if p.Singly {
		most = 1
	}
	var batch [][]byte
	for {
		value, err := p.From.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		for batch = append(batch[:0], value); len(batch) < most; batch = append(batch, value) {
			var ok bool
			if value, ok = p.From.Buffered(); !ok {
				break
			}
		}
		if err := p.add(ctx, batch); err != nil {
			return err
		}
	}
}

func (p *Push) addWhole(ctx context.Context) error {
	var all [][]byte
	for {
		value, err := p.From.Next()
		switch {
		case err == nil:
			all = append(all, bytes.Clone(value))
		case !errors.Is(err, io.EOF):
			return err
		case len(all) == 0:
			return nil
		default:
			return p.add(ctx, all)
		}
	}
}

// add splits a batch that is refused, so that all the values before the culprit go in.
func (p *Push) add(ctx context.Context, batch [][]byte) error {
	next := p.done
	if p.resumable == nil {
		next.count += uint64(len(batch))
	} else {
		for _, value := range batch {
			next.advance(value)
		}
		if err := p.resumable.Bookmark(next.encode()); err != nil {
			return err
		}
	}
	err := p.To.Add(ctx, batch) // commits
	if err == nil || errors.Is(err, nvstore.ErrNotDurable) {
		p.done = next
		p.Meter.Add(int64(len(batch)))
		return err
	}
	if half := len(batch) / 2; half > 0 && !p.Whole && (isFull(err) || errors.Is(err, nvstore.ErrLimit)) {
		if err = p.add(ctx, batch[:half]); err == nil {
			err = p.add(ctx, batch[half:])
		}
	}
	return err
}
