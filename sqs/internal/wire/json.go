package wire

import (
	"bytes"
	"encoding/json"
	"errors"
	"net/http"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

const targetHeader = "X-Amz-Target"

type jsonProtocol struct{}

func (jsonProtocol) contentType() string { return "application/x-amz-json-1.0" }

func (jsonProtocol) Read(r *http.Request, body []byte) (Request, error) {
	target := r.Header.Get(targetHeader)
	action, ours := strings.CutPrefix(target, "AmazonSQS.")
	switch {
	case target == "":
		return Request{}, MissingAction.Errorf("The request must contain the header %s.", targetHeader)
	case !ours:
		return Request{}, UnknownAction(target)
	}
	return Request{action, func(shape any) error { return decodeJSON(body, shape) }}, nil
}

// UnknownAction returns the error for an action that SQS does not have.
func UnknownAction(name string) error {
	return InvalidAction.Errorf("The action %.100s is not valid for this endpoint.", name)
}

func decodeJSON(body []byte, shape any) error {
	if len(body) == 0 {
		return nil
	}
	err := json.Unmarshal(markInvalid(body), shape)
	if mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return MalformedInput.Errorf("The value of %.200q cannot be a JSON %.40s.", mismatch.Field, mismatch.Value)
	} else if err != nil {
		return MalformedInput.Errorf("The request is not valid JSON: %.200v.", err)
	}
	return nil
}

// markInvalid replaces bytes that are not UTF-8, and escapes of lone surrogates, with
// U+FFFF, which SQS refuses in all text. Package json would silently make them U+FFFD,
// which it accepts. It may change its argument.
func markInvalid(text []byte) []byte {
	if !utf8.Valid(text) {
		text = bytes.ToValidUTF8(text, []byte("\uffff"))
	}
	const escapeSize = len(`\uffff`)
	for rest := text; ; {
		at := bytes.IndexByte(rest, '\\')
		if at < 0 || at+2 > len(rest) {
			return text
		}
		rest = rest[at:]
		switch first := escapedRune(rest); {
		case !utf16.IsSurrogate(first):
			rest = rest[2:]
		case utf16.DecodeRune(first, escapedRune(rest[escapeSize:])) != unicode.ReplacementChar:
			rest = rest[2*escapeSize:]
		default:
			rest = rest[copy(rest, `\uffff`):]
		}
	}
}

// escapedRune reads the \uXXXX that text starts with, or returns 0.
func escapedRune(text []byte) rune {
	if len(text) < 6 || text[0] != '\\' || text[1] != 'u' {
		return 0
	}
	code, _ := strconv.ParseUint(string(text[2:6]), 16, 16) // 0 if it is no number
	return rune(code)
}

func (jsonProtocol) encodeResult(out *bytes.Buffer, _, _ string, result any) error {
	encoder := json.NewEncoder(out)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(result)
}

func (jsonProtocol) encodeError(out *bytes.Buffer, header http.Header, _ string, e *Error) error {
	// SDKs report this as the code, so that programs written for the query protocol keep working.
	header.Set("X-Amzn-Query-Error", e.Code+";"+e.party())
	return json.NewEncoder(out).Encode(struct {
		Shape   string `json:"__type"`
		Message string `json:"message"`
	}{e.shape, e.Message})
}
