package lines

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// ParseJSON reads a line that is one JSON object, and refuses what it would have to alter or
// ignore. What names such an object, for errors.
func ParseJSON[T any](line []byte, into *T, what string) error {
	line = bytes.TrimSpace(line)
	// Left to itself, encoding/json puts U+FFFD in place of what it cannot decode.
	if !utf8.Valid(line) {
		return errors.New("it is not UTF-8; other bytes go in base64, in the fields whose names end in 64")
	}
	if hasLoneSurrogate(line) {
		return errors.New(`a \u escape stands for half a character`)
	}
	if bytes.Contains(line, []byte("}\r{")) {
		return errors.New("it is several lines that end in CR; end them in LF or CRLF")
	}
	if string(line) == "[" || bytes.HasPrefix(line, []byte("[{")) {
		return errors.New("it begins an array; write one object on each line, as `jq -c '.[]'` does")
	}
	decoder := json.NewDecoder(bytes.NewReader(line))
	decoder.DisallowUnknownFields()
	err := decoder.Decode(into)
	if mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		if mismatch.Field == "" {
			return errors.New("it is not a JSON object")
		}
		return fmt.Errorf("%q cannot be a JSON %.20s", mismatch.Field[strings.LastIndexByte(mismatch.Field, '.')+1:], mismatch.Value)
	}
	if err != nil {
		return fmt.Errorf("it is not %s: %.200s", what, strings.TrimPrefix(err.Error(), "json: "))
	}
	if decoder.InputOffset() != int64(len(line)) {
		return errors.New("there is more after the JSON object")
	}
	return nil
}

func hasLoneSurrogate(line []byte) bool {
	const escapeSize = len(`\u0000`)
	escaped := func(b []byte) rune {
		if len(b) < escapeSize || b[0] != '\\' || b[1] != 'u' {
			return 0
		}
		unit, _ := strconv.ParseUint(string(b[2:escapeSize]), 16, 16) // the decoder reports a bad one
		return rune(unit)
	}
	for at := bytes.IndexByte(line, '\\'); at >= 0; at = bytes.IndexByte(line, '\\') {
		size := len(`\n`)
		if first := escaped(line[at:]); utf16.IsSurrogate(first) {
			if utf16.DecodeRune(first, escaped(line[at+escapeSize:])) == utf8.RuneError {
				return true
			}
			size = 2 * escapeSize
		}
		line = line[min(at+size, len(line)):]
	}
	return false
}
