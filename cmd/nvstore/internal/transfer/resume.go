package transfer

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/cespare/xxhash/v2"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/op"
)

// ErrOtherInput is returned when a client's bookmark is not about this input and this container.
var ErrOtherInput = errors.New("cannot resume")

// position is how far a push has come. It speaks of values, not of a file's bytes,
// so it still holds once the last line has gained its newline. As a bookmark:
//
//	0 "push" | 4 container | 12 count | 20 sum | 28 size of the last value (4 bytes)
type position struct {
	container op.ID
	count     uint64
	sum       uint64 // a hash of the values, in order
	lastSize  uint32
}

const (
	positionTag  = "push"
	positionSize = 32
)

func (p *position) advance(value []byte) {
	p.count, p.sum, p.lastSize = p.count+1, op.Mix(p.sum+1)^xxhash.Sum64(value), uint32(len(value))
}

func (p *position) encode() []byte {
	b := append(make([]byte, 0, positionSize), positionTag...)
	for _, word := range [...]uint64{uint64(p.container), p.count, p.sum} {
		b = binary.LittleEndian.AppendUint64(b, word)
	}
	return binary.LittleEndian.AppendUint32(b, p.lastSize)
}

func decodePosition(b []byte) (position, bool) {
	if len(b) != positionSize || string(b[:len(positionTag)]) != positionTag {
		return position{}, false
	}
	order := binary.LittleEndian
	return position{op.ID(order.Uint64(b[4:])), order.Uint64(b[12:]), order.Uint64(b[20:]), order.Uint32(b[28:])}, true
}

// Pushed returns how many values a push has put in, if a bookmark is a push's.
func Pushed(bookmark []byte) (count uint64, ok bool) {
	p, ok := decodePosition(bookmark)
	return p.count, ok
}

// Resume skips the values that a client has already pushed to a container, and
// makes Run keep the client's bookmark. The sink must run as that client.
func (p *Push) Resume(client *nvstore.Client, container op.ID) error {
	p.resumable, p.done = client, position{container: container}
	last := client.Last()
	if len(last.Bookmark) == 0 {
		return last.Err // a damaged bookmark reads as none
	}
	refuse := func(format string, args ...any) error {
		return fmt.Errorf("%w client %q: %s", ErrOtherInput, client.Name(), fmt.Sprintf(format, args...))
	}
	want, ok := decodePosition(last.Bookmark)
	switch {
	case !ok:
		return refuse("its bookmark is another program's")
	case want.container != container:
		return refuse("it was pushing to another container, or to one since dropped")
	}
	for p.done.count < want.count {
		value, err := p.From.Next()
		if errors.Is(err, io.EOF) {
			return refuse("the input has fewer values (%d) than went in (%d)", p.done.count, want.count)
		} else if err != nil {
			return err
		}
		if cut := p.done; cut.count+1 == want.count && len(value) > int(want.lastSize) {
			if cut.advance(value[:want.lastSize]); cut == want {
				return refuse("value %d has grown since it went in, as when a last line is not yet finished", want.count)
			}
		}
		p.done.advance(value)
		p.Meter.Add(1)
	}
	if p.done != want {
		return refuse("the input no longer begins with the values that went in (%d)", want.count)
	}
	return nil
}
