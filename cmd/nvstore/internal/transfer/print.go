package transfer

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/lines"
	"github.com/nvstore/nvstore/internal/op"
)

// A pipe takes 64 KiB whether or not anybody will read it. So Print runs ahead of
// a pipe's reader by only a fraction of what that reader has already taken, and
// puts back what is still in the pipe when the reader leaves.
const (
	leadFraction = 8
	// maxLead and one write fit in a pipe, so a write seldom blocks.
	maxLead = 24 << 10
	// writeSize is the most that a pipe takes whole, so the lines of several writers do not mix.
	writeSize = 4 << 10

	// readerTimeout ends the wait for the reader of a set number of values, which may
	// itself be waiting for this process to exit.
	readerTimeout = time.Second
	// afterInterrupt gives a reader that got the same Ctrl-C time to die.
	afterInterrupt = 100 * time.Millisecond
)

// Print writes each value to a file that is not kept in step with the store, such
// as standard output. Values that are known not to have arrived are put back.
func (d *Drain) Print(ctx context.Context, out *os.File, format lines.Format) error {
	p := &printer{Drain: d, out: out, terminator: format.Terminator(), pipe: watchPipe(out)}
	if d.Limit != All {
		p.readerTimeout = readerTimeout
	}
	err := d.repeat(ctx, func() (bool, error) { return p.step(ctx) })
	if !p.failed {
		last := p.awaitReader(ctx, 0, p.readerTimeout)
		if ctx.Err() != nil && !p.failed {
			last = p.awaitReader(context.WithoutCancel(ctx), 0, afterInterrupt)
		}
		if err == nil {
			err = last
		}
	}
	if p.failed {
		if lost := p.putBack(); lost != nil {
			// The first error is not wrapped, since a closed pipe alone would be passed over.
			return fmt.Errorf("%s, and %w", err.Error(), lost)
		}
	}
	return err
}

// sent is a value that has left its container, and may not have arrived.
type sent struct {
	key  []byte
	size int // with its terminator
}

type printer struct {
	*Drain
	out           *os.File
	terminator    string
	pipe          *pipe // nil unless its unread bytes can be counted
	readerTimeout time.Duration

	// stream holds the bytes of the values in flight. The first written have gone to
	// out, and the first arrived of those are known to have been read.
	inFlight         []sent
	stream           []byte
	written, arrived int
	// delivered counts the bytes of the values that are no longer in flight.
	delivered int64
	// failed says that no more will arrive.
	failed bool
}

// step takes and writes one batch.
func (p *printer) step(ctx context.Context) (more bool, err error) {
	room := writeSize
	if p.pipe != nil {
		lead := int(min(p.delivered/leadFraction, maxLead))
		room = min(lead/2, writeSize)
		if err := p.awaitReader(ctx, lead-room, p.readerTimeout); err != nil {
			return false, err
		}
	}
	for more = true; more && p.Taken < p.Limit; {
		before := len(p.stream)
		if more, err = p.pop(); len(p.stream)-p.written > writeSize && before > p.written {
			if err := p.write(before); err != nil {
				return false, err
			}
			break
		}
		if len(p.stream)-p.written >= room {
			break
		}
	}
	return more, errors.Join(err, p.write(len(p.stream)))
}

func (p *printer) pop() (bool, error) {
	var pair op.Pair
	popped, err := p.take(func(x *op.Client) (err error) {
		pair, err = x.Pop(p.From, op.Pair{Value: p.stream})
		return err
	})
	if popped {
		p.inFlight = append(p.inFlight, sent{pair.Key, len(pair.Value) - len(p.stream) + len(p.terminator)})
		p.stream = append(pair.Value, p.terminator...)
		p.count(1)
	}
	return popped, err
}

// write writes the stream up to a point.
func (p *printer) write(end int) error {
	n, err := p.out.Write(p.stream[p.written:end])
	if p.written += n; p.pipe == nil {
		p.arrived = p.written
	} else if err != nil {
		p.observe(0)
	}
	if p.failed = err != nil; !p.failed && p.written == len(p.stream) {
		p.forgetArrived()
	}
	return err
}

// observe waits a while for the reader to leave, and notes how far it has read.
func (p *printer) observe(wait time.Duration) (left bool) {
	unread, left := p.pipe.poll(wait)
	p.arrived = max(p.arrived, p.written-unread)
	return left
}

// awaitReader waits until at most lead bytes are unread. After limit, unless that
// is 0, it trusts the reader from then on.
func (p *printer) awaitReader(ctx context.Context, lead int, limit time.Duration) error {
	const shortest, longest = 10 * time.Microsecond, 20 * time.Millisecond
	for start, wait := time.Now(), time.Duration(0); p.pipe != nil; wait = min(max(2*wait, shortest), longest) {
		if p.observe(wait) {
			p.failed = true
			return &os.PathError{Op: "write", Path: p.out.Name(), Err: syscall.EPIPE}
		}
		if p.written-p.arrived <= lead {
			break
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		if limit != 0 && time.Since(start) > limit {
			p.pipe, p.arrived = nil, p.written
		}
	}
	p.forgetArrived()
	return nil
}

func (p *printer) forgetArrived() {
	values, size := 0, 0
	for ; values < len(p.inFlight) && size+p.inFlight[values].size <= p.arrived; values++ {
		size += p.inFlight[values].size
	}
	p.inFlight, p.stream = slices.Delete(p.inFlight, 0, values), slices.Delete(p.stream, 0, size)
	p.written, p.arrived, p.delivered = p.written-size, p.arrived-size, p.delivered+int64(size)
}

// putBack returns the values in flight to where they came from or, if the kind has
// no way in there, to its back.
func (p *printer) putBack() error {
	p.forgetArrived()
	elements := make([]op.Pair, len(p.inFlight))
	for i, s := range p.inFlight {
		elements[i], p.stream = op.Pair{Key: s.key, Value: p.stream[:s.size-len(p.terminator)]}, p.stream[s.size:]
	}
	// A priority queue's front takes a value in behind its equals, so there the order stays.
	if FormOfKind(p.From.Kind) != PriorityKey || p.From.Side == op.Back {
		slices.Reverse(elements)
	}
	for to := p.From; len(elements) > 0; {
		err := p.Store.Run(p.Client, func(x *op.Client) error { return x.PushPair(to, elements[0], allocator.Draining) })
		switch {
		case err == nil:
			elements = elements[1:]
			p.count(-1)
		case errors.Is(err, op.ErrUnsupported) && to.Side != op.Back:
			to.Side = op.Back
			slices.Reverse(elements)
		default:
			return fmt.Errorf("values that were not delivered (%d) could not be put back: %w", len(elements), err)
		}
	}
	return nil
}
