package dump

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/lines"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/nvdeque"
	recovery "github.com/nvstore/nvstore/recover"
)

// ErrTruncated is returned for a dump that lacks lines.
var ErrTruncated = errors.New("the dump is not whole")

// Reader parses a dump.
type Reader struct {
	lines *lines.Reader
	// ahead is a record that has been read and not yet used, if pending.
	ahead    record
	lineType lineType
	pending  bool

	began, headed, ended bool
	totals               Totals
}

// NewReader reads up to the first container, so that input which is no dump is
// refused before a store is made for it.
func NewReader(in io.Reader) (*Reader, error) {
	r := &Reader{lines: lines.NewReader(in, lines.Text, maxLine)}
	if _, err := r.peek(); err != nil {
		return nil, err
	}
	if !r.began {
		return nil, errors.New("the input is empty")
	}
	if r.pending && r.lineType != containerLine {
		return nil, r.at(errors.New(`no container comes before this; begin with a line such as {"container":"inbox","kind":"deque"}`))
	}
	return r, nil
}

// at names the line that was read last.
func (r *Reader) at(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("line %d: %w", r.lines.Line(), err)
}

// peek makes the next container, part or element pending, and reports whether there is one.
func (r *Reader) peek() (bool, error) {
	for !r.pending {
		line, err := r.lines.Next()
		if errors.Is(err, io.EOF) {
			if r.headed && !r.ended {
				return false, fmt.Errorf("%w: it stops after line %d, with no end line", ErrTruncated, r.lines.Line())
			}
			return false, nil
		} else if err != nil {
			return false, err
		}
		if line = bytes.TrimSpace(line); len(line) == 0 {
			continue
		}
		if err := r.accept(line); err != nil {
			return false, r.at(err)
		}
	}
	return true, nil
}

func (r *Reader) accept(line []byte) (err error) {
	if r.ended {
		return errors.New("the dump has already ended")
	}
	r.ahead = record{}
	if err = lines.ParseJSON(line, &r.ahead, "a line of a dump"); err != nil {
		return err
	}
	if r.lineType, err = r.ahead.lineType(); err != nil {
		return err
	}
	first := !r.began
	r.began = true
	switch r.lineType {
	case headerLine:
		if r.headed = true; !first {
			return fmt.Errorf("%w: another begins here", ErrTruncated)
		}
		if *r.ahead.Version < 1 || *r.ahead.Version > version {
			return fmt.Errorf("the dump has format %d, and this release reads formats 1 to %d", *r.ahead.Version, version)
		}
		return nil
	case trailerLine:
		want := *r.ahead.End
		if r.ended, r.totals.Damaged = true, want.Damaged; want != r.totals {
			return fmt.Errorf("%w: its end line counts %d containers and %d values, but it has %d and %d",
				ErrTruncated, want.Containers, want.Values, r.totals.Containers, r.totals.Values)
		}
		return nil
	case containerLine:
		r.totals.Containers++
	case elementLine:
		r.totals.Values++
	}
	r.pending = true
	return nil
}

// take returns the next record if it is of a type, and otherwise nil.
func (r *Reader) take(wanted lineType) (*record, error) {
	if more, err := r.peek(); !more || r.lineType != wanted {
		return nil, err
	}
	r.pending = false
	return &r.ahead, nil
}

func (r *record) spec() (spec catalog.Spec, err error) {
	name, err := join("container", r.Container, r.Container64)
	if err != nil {
		return spec, err
	}
	spec = catalog.Spec{Name: string(name), Kind: r.Kind, Settings: r.Settings64}
	if r.Settings != nil {
		var compact bytes.Buffer
		if r.Settings64 != nil || json.Compact(&compact, r.Settings) != nil {
			return spec, errors.New("there is both settings and settings64")
		}
		spec.Settings = compact.Bytes()
	}
	parts := r.Parts
	if len(parts) == 0 {
		parts = []part{{r.Kind, r.Capacity}}
	} else if r.Capacity != 0 || len(parts) > math.MaxUint8 || recovery.Kinds().ByName(r.Kind) != nil {
		return spec, fmt.Errorf("these cannot be the parts of a %.40q", r.Kind)
	}
	for _, p := range parts {
		kind := recovery.Kinds().ByName(p.Kind)
		if kind == nil {
			return spec, fmt.Errorf("there is no kind %.40q, or it lacks its parts", p.Kind)
		}
		spec.Parts = append(spec.Parts, catalog.Part{Kind: kind, Capacity: p.Capacity})
	}
	return spec, backup.CheckName(spec.Name)
}

// pair returns an element. Its key is nil if it has none.
func (r *record) pair() (pair op.Pair, err error) {
	if pair.Key, err = join("key", r.Key, r.Key64); err != nil {
		return pair, err
	}
	if r.Priority != nil {
		if pair.Key != nil {
			return pair, errors.New("there is both a key and a priority")
		}
		pair.Key = nvdeque.PriorityKey(*r.Priority)
	}
	pair.Value, err = join("value", r.Value, r.Value64)
	return pair, err
}
