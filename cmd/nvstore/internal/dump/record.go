// Package dump writes containers as JSON Lines, and reads them back.
//
//	{"nvstore":2}                                 the format's version
//	{"container":"inbox","kind":"deque"}          and capacity, settings, parts
//	{"value":"first"}                             an element of that container
//	{"key":"k","value64":"/w=="}                  bytes that are not text are base64
//	{"part":1}                                    the elements below are that part's
//	{"end":{"containers":1,"values":2}}           so that a truncated dump is noticed
//
// Input that was written by hand may leave out both the first line and the last.
//
// Read record.go first, which is one line. A [Writer] prints them, a [Reader] checks them, and
// a [Loader] builds hidden containers from them and publishes all at once.
package dump

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/nvstore/nvstore"
)

// version 2 has the same lines as 1, but queues whose parts a reader of 1 would misread.
const version = 2

// maxLine has room for the largest value in base64. Text is written only where it is no longer.
const maxLine = nvstore.MaxValueSize/3*4 + 64<<10

// record is one line. The fields that are set say which type it is.
type record struct {
	Version *int `json:"nvstore,omitempty"`

	Container   *string         `json:"container,omitempty"`
	Container64 []byte          `json:"container64,omitempty"`
	Kind        string          `json:"kind,omitempty"`
	Capacity    int             `json:"capacity,omitempty"`
	Settings    json.RawMessage `json:"settings,omitempty"`
	Settings64  []byte          `json:"settings64,omitempty"`
	Parts       []part          `json:"parts,omitempty"`

	Part *int `json:"part,omitempty"`

	Key      *string `json:"key,omitempty"`
	Key64    []byte  `json:"key64,omitempty"`
	Priority *int64  `json:"priority,omitempty"`
	Value    *string `json:"value,omitempty"`
	Value64  []byte  `json:"value64,omitempty"`

	End *Totals `json:"end,omitempty"`
}

type part struct {
	Kind     string `json:"kind"`
	Capacity int    `json:"capacity,omitempty"`
}

// Totals counts what a dump holds.
type Totals struct {
	Containers int64 `json:"containers"`
	Values     int64 `json:"values"`
	// Damaged counts the places where damage kept something out of it.
	Damaged int64 `json:"damaged,omitempty"`
}

type lineType uint8

const (
	headerLine lineType = iota
	containerLine
	partLine
	elementLine
	trailerLine
	lineTypes
)

func (r *record) lineType() (found lineType, err error) {
	count := 0
	for s, present := range [lineTypes]bool{
		headerLine: r.Version != nil,
		containerLine: r.Container != nil || r.Container64 != nil || r.Kind != "" || r.Capacity != 0 ||
			r.Settings != nil || r.Settings64 != nil || r.Parts != nil,
		partLine:    r.Part != nil,
		elementLine: r.Key != nil || r.Key64 != nil || r.Priority != nil || r.Value != nil || r.Value64 != nil,
		trailerLine: r.End != nil,
	} {
		if present {
			found, count = lineType(s), count+1
		}
	}
	if count != 1 {
		return 0, errors.New(`want either a container, such as {"container":"inbox","kind":"deque"}, or a value, such as {"value":"hello"}`)
	}
	return found, nil
}

// split returns bytes for one of a pair of fields: as text if a person could read them.
func split(b []byte) (text *string, base64 []byte) {
	const short = 4 << 10
	escapes := 0
	for _, c := range b {
		switch {
		case c == '"' || c == '\\' || c == '\n' || c == '\r' || c == '\t':
			escapes++
		case c < ' ' || c == 0x7f:
			return nil, b
		}
	}
	if len(b) > short {
		escapes += 3 * (bytes.Count(b, []byte("\u2028")) + bytes.Count(b, []byte("\u2029")))
	}
	if !utf8.Valid(b) || len(b)+escapes > maxLine-16*short {
		return nil, b
	}
	return new(string(b)), nil
}

// join is the inverse of split. It returns nil if neither field is set.
func join(field string, text *string, base64 []byte) ([]byte, error) {
	if text == nil {
		return base64, nil
	}
	if base64 != nil {
		return nil, fmt.Errorf("there is both %s and %s64", field, field)
	}
	return append([]byte{}, *text...), nil
}

// splitSettings keeps settings readable if they are a JSON object that would come back byte for byte.
func splitSettings(settings []byte) (object json.RawMessage, base64 []byte) {
	var compact bytes.Buffer
	if bytes.HasPrefix(settings, []byte("{")) && utf8.Valid(settings) &&
		json.Compact(&compact, settings) == nil && bytes.Equal(compact.Bytes(), settings) {
		return settings, nil
	}
	return nil, settings
}
