package sqs

import (
	"strings"
	"time"
	"unicode/utf8"

	"github.com/nvstore/nvstore/sqs/internal/wire"
)

// The quotas of SQS. Times are in seconds.
const (
	maxBatch       = 10
	maxMessageSize = 1 << 20
	maxIdentifier  = 80
	maxToken       = 128
	maxDelay       = 900
	maxWait        = 20
	maxVisibility  = 43_200
	maxRetention   = 1_209_600

	deduplicationInterval = 5 * time.Minute
)

func seconds(n int) time.Duration { return time.Duration(n) * time.Second }

func missing(parameter string) error {
	return wire.MissingParameter.Errorf("The request must contain the parameter %s.", parameter)
}

func invalid[T string | int](parameter string, value T, reason string) error {
	if text, ok := any(value).(string); ok {
		return wire.InvalidParameterValue.Errorf("Value %.1024s for parameter %s is invalid. Reason: %s", text, parameter, reason)
	}
	return wire.InvalidParameterValue.Errorf("Value %v for parameter %s is invalid. Reason: %s", value, parameter, reason)
}

// optional is a parameter that is a number in a range.
type optional struct {
	name        string
	least, most int
	reason      string
}

// or returns the value that was given, or else a default.
func (o optional) or(given *int, fallback int) (int, error) {
	switch {
	case given == nil:
		return fallback, nil
	case *given < o.least || *given > o.most:
		return 0, invalid(o.name, *given, o.reason)
	}
	return *given, nil
}

func isWordRune(r rune) bool {
	return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || r == '-' || r == '_'
}

// isIdentifier reports whether text can name a queue, a batch's entry or a permission.
func isIdentifier(text string) bool {
	return text != "" && len(text) <= maxIdentifier && !strings.ContainsFunc(text, func(r rune) bool { return !isWordRune(r) })
}

// checkToken checks the id of a group, of a deduplication or of a receive, which may be absent.
func checkToken(parameter string, token *string) error {
	if token == nil || *token != "" && len(*token) <= maxToken && !strings.ContainsFunc(*token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return nil
	}
	return invalid(parameter, *token, parameter+" can only include alphanumeric and punctuation characters. 1 to 128 in length.")
}

const validCharacters = "Valid unicode characters are #x9 | #xA | #xD | #x20 to #xD7FF | #xE000 to #xFFFD | #x10000 to #x10FFFF"

// isText reports whether SQS can carry text: it is UTF-8, and has only characters that XML allows.
func isText(text string) bool {
	for i, r := range text {
		switch {
		case r < ' ' && r != '\t' && r != '\n' && r != '\r', r == 0xfffe, r == 0xffff:
			return false
		case r == utf8.RuneError && !strings.HasPrefix(text[i:], string(utf8.RuneError)):
			return false
		}
	}
	return true
}

// checkBatch checks what makes a whole batch fail, whatever it is a batch of.
func checkBatch[E interface{ ID() string }](action string, entries []E) error {
	switch {
	case len(entries) == 0:
		return wire.EmptyBatchRequest.Errorf("There should be at least one %sRequestEntry in the request.", action)
	case len(entries) > maxBatch:
		return wire.TooManyEntriesInBatchRequest.Errorf("Maximum number of entries per request are %d. You have sent %d.", maxBatch, len(entries))
	}
	for i, entry := range entries {
		if !isIdentifier(entry.ID()) {
			return wire.InvalidBatchEntryID.Errorf("A batch entry id can only contain alphanumeric characters, hyphens and underscores. It can be at most 80 letters long.")
		}
		for _, earlier := range entries[:i] {
			if earlier.ID() == entry.ID() {
				return wire.BatchEntryIdsNotDistinct.Errorf("Id %s repeated.", entry.ID())
			}
		}
	}
	return nil
}
