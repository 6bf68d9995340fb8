// Package lines splits input into values, as people really save it.
//
// A [Reader], in lines.go, splits by a [Format]. decode.go deals with byte-order marks and UTF-16,
// and json.go with a line that is a JSON object.
package lines

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/dustin/go-humanize"

	"github.com/nvstore/nvstore"
)

// Format says how values are told apart in a stream of bytes.
type Format uint8

// The formats. Their numbers are stored.
const (
	// Text is a value for each line that is not empty. LF or CRLF ends a line, and
	// the last needs neither. A byte-order mark is dropped, and UTF-16 with one is decoded.
	Text Format = iota
	// NUL is exact bytes, with a NUL after each value but perhaps the last.
	NUL
	// Raw is one value for the whole stream.
	Raw
)

// Terminator returns the bytes that are written after a value.
func (f Format) Terminator() string {
	switch f {
	case Text:
		return "\n"
	case NUL:
		return "\x00"
	default:
		return ""
	}
}

const firstBuffer = 256 << 10

// Reader splits a stream. It holds little more than the longest value so far.
type Reader struct {
	source io.Reader
	format Format
	limit  int

	// buffer[start:] is unread, and its first searched bytes hold no terminator.
	buffer          []byte
	start, searched int
	line            int64
	// ended is why the source has no more to give.
	ended error
}

// NewReader returns a reader that refuses a value of more than limit bytes.
func NewReader(source io.Reader, format Format, limit int) *Reader {
	if format == Text {
		source = &decoder{source: source}
	}
	return &Reader{source: source, format: format, limit: limit}
}

// Line returns the number, from 1, of the line that was last returned or refused.
func (r *Reader) Line() int64 { return r.line }

// Next waits for a value, or returns io.EOF. Values stay valid until the next call of Next.
func (r *Reader) Next() ([]byte, error) {
	for {
		if value, ok := r.Buffered(); ok {
			return value, nil
		}
		pending := r.buffer[r.start:]
		if len(pending) > r.limit+len("\r") || r.searched < len(pending) {
			return nil, r.tooLong()
		}
		if r.ended != nil {
			return r.last(pending)
		}
		r.fill()
	}
}

// Buffered returns the next value if that needs no reading and meets no error.
func (r *Reader) Buffered() ([]byte, bool) {
	for {
		pending, at := r.buffer[r.start:], -1
		if r.format != Raw {
			at = bytes.IndexByte(pending[r.searched:], r.format.Terminator()[0])
		}
		if at < 0 {
			r.searched = len(pending)
			return nil, false
		}
		end := r.searched + at
		value := pending[:end:end]
		if r.format == Text {
			value = bytes.TrimSuffix(value, []byte("\r"))
		}
		if len(value) > r.limit {
			return nil, false
		}
		r.start, r.searched, r.line = r.start+end+1, 0, r.line+1
		if len(value) > 0 || r.format != Text {
			return value, true
		}
	}
}

// last returns the value that the end of the input terminates.
func (r *Reader) last(pending []byte) ([]byte, error) {
	switch {
	case errors.Is(r.ended, ErrEncoding):
		return nil, fmt.Errorf("line %d: %w", r.line+1, r.ended)
	case !errors.Is(r.ended, io.EOF):
		return nil, r.ended
	case len(pending) > r.limit:
		return nil, r.tooLong()
	case len(pending) == 0 && (r.format != Raw || r.line > 0):
		return nil, io.EOF
	}
	r.start, r.searched, r.line = len(r.buffer), 0, r.line+1
	return pending, nil
}

func (r *Reader) tooLong() error {
	subject := fmt.Sprintf("line %d", r.line+1)
	if r.format == Raw {
		subject = "the input"
	}
	return fmt.Errorf("%w: %s is longer than %s (%d bytes)", nvstore.ErrLimit, subject, humanize.IBytes(uint64(r.limit)), r.limit)
}

// fill reads once, so that a slow source's line is returned when it arrives.
func (r *Reader) fill() {
	pending := r.buffer[r.start:]
	switch {
	case len(pending) == cap(r.buffer):
		size := max(firstBuffer, 4*len(pending))
		if size > r.limit/2 {
			size = r.limit + firstBuffer
		}
		r.buffer = append(make([]byte, 0, size), pending...)
	case r.start > 0:
		r.buffer = append(r.buffer[:0], pending...)
	}
	r.start = 0
	n, err := r.source.Read(r.buffer[len(r.buffer):min(cap(r.buffer), len(r.buffer)+firstBuffer)])
	r.buffer, r.ended = r.buffer[:len(r.buffer)+n], err
}
