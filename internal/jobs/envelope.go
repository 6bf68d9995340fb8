package jobs

import (
	"encoding/binary"
	"fmt"
	"maps"
	"slices"

	"github.com/nvstore/nvstore/pmem"
)

// Limits on an envelope.
const (
	MaxHeaders      = 4 << 20 // bytes of names and values, with two more for each header
	MaxHeaderName   = 1 << 10
	MaxDependencies = 1 << 20
)

// Envelope is what comes before the body in a job's value, because it is too large for
// the record and never changes. Numbers are varints, and a text follows its size:
//
//	the number of headers, then each name and value, in order of name
//	the number of sources, then of each its name, identity, number of jobs, and their ids (16 bytes)
type Envelope struct {
	Headers map[string]string
	After   []Source
}

// Source is the jobs of one queue that a job waits for.
type Source struct {
	Queue    string
	identity uint64
	Jobs     []ID
}

func (e *Envelope) empty() bool { return len(e.Headers) == 0 && len(e.After) == 0 }

func checkHeaders(headers map[string]string) error {
	size := 0
	for name, value := range headers {
		if size += len(name) + len(value) + 2; name == "" || len(name) > MaxHeaderName {
			return fmt.Errorf("%w: a header's name has 1 to %d bytes, not %d", pmem.ErrLimit, MaxHeaderName, len(name))
		}
	}
	if size > MaxHeaders {
		return fmt.Errorf("%w: a job's headers have at most %d bytes in all, not %d", pmem.ErrLimit, MaxHeaders, size)
	}
	return nil
}

func (e *Envelope) appendTo(b []byte) []byte {
	b = binary.AppendUvarint(b, uint64(len(e.Headers)))
	for _, name := range slices.Sorted(maps.Keys(e.Headers)) {
		b = appendText(appendText(b, name), e.Headers[name])
	}
	b = binary.AppendUvarint(b, uint64(len(e.After)))
	for _, source := range e.After {
		b = binary.AppendUvarint(binary.AppendUvarint(appendText(b, source.Queue), source.identity), uint64(len(source.Jobs)))
		for _, id := range source.Jobs {
			b = big.AppendUint64(big.AppendUint64(b, id.Origin), id.Serial)
		}
	}
	return b
}

func (e *Envelope) decode(b []byte) bool {
	in := reader{rest: b}
	for count := in.varint(); count > 0 && !in.failed; count-- {
		if e.Headers == nil {
			e.Headers = map[string]string{}
		}
		name := in.text()
		e.Headers[string(name)] = string(in.text())
	}
	for count := in.varint(); count > 0 && !in.failed; count-- {
		source := Source{Queue: string(in.text()), identity: in.varint()}
		for id := range slices.Chunk(in.bytes(16*min(in.varint(), MaxDependencies+1)), 16) {
			source.Jobs = append(source.Jobs, Unpack([16]byte(id)))
		}
		e.After = append(e.After, source)
	}
	return !in.failed && len(in.rest) == 0
}

// Open parts a copy of a job's value into its envelope and its body, which it moves to the start of the copy.
func (r *Record) Open(value []byte) (e Envelope, body []byte, err error) {
	if r.envelope == 0 {
		return e, value, nil
	}
	if r.envelope > int64(len(value)) || !e.decode(value[:r.envelope]) {
		return Envelope{}, nil, r.badEnvelope()
	}
	return e, value[:copy(value, value[r.envelope:])], nil
}

func (r *Record) badEnvelope() error {
	return fmt.Errorf("%w: the headers of job %x are not valid", pmem.ErrCorrupt, r.ID.Pack())
}
