package crashtest

import (
	"errors"
	"strings"
	"testing"
)

func TestAuditRules(t *testing.T) {
	const here, there place = 1, 2
	type call struct {
		intent
		result     result
		start, end tick
	}
	give := func(to spot, t token, start, end tick) call {
		return call{intent{to: [2]spot{to}, gives: t}, changed, start, end}
	}
	take := func(from spot, t token, start, end tick) call {
		return call{intent{from: from, took: t}, changed, start, end}
	}
	read := func(from spot, t token, start, end tick) call {
		return call{intent{from: from, took: t}, saw, start, end}
	}
	miss := func(from spot, start, end tick) call { return call{intent{from: from}, missed, start, end} }
	head, tail, key := here.at(front), here.at(back), here.key(7)
	urgent, lazy := tail, tail
	lazy.rank = 1
	move := call{intent{from: head, to: [2]spot{there.at(back)}, took: 1}, changed, 3, 4}

	for name, test := range map[string]struct {
		verdict string
		calls   []call
	}{
		"queue":               {"", []call{give(tail, 1, 1, 2), give(tail, 2, 3, 4), take(head, 1, 5, 6), take(head, 2, 7, 8)}},
		"racing pushes":       {"", []call{give(tail, 1, 1, 4), give(tail, 2, 2, 3), take(head, 2, 5, 6), take(head, 1, 7, 8)}},
		"racing pops":         {"", []call{give(tail, 1, 1, 2), give(tail, 2, 3, 4), take(head, 2, 5, 7), take(head, 1, 6, 8)}},
		"pop inside its push": {"", []call{give(tail, 1, 1, 6), miss(head, 2, 3), take(head, 1, 4, 5)}},
		"moved":               {"", []call{give(tail, 1, 1, 2), move, take(there.at(front), 1, 5, 6)}},
		"never out":           {"lost", []call{give(tail, 1, 1, 2)}},
		"false empty":         {"lost", []call{give(tail, 1, 1, 2), miss(head, 3, 4), take(head, 1, 5, 6)}},
		"two at a key":        {"lost", []call{give(key, 1, 1, 2), give(key, 2, 3, 4), take(key, 1, 5, 6), take(key, 2, 7, 8)}},
		"moved nowhere":       {"lost", []call{give(tail, 1, 1, 2), move}},
		"left by a move":      {"repeated", []call{give(tail, 1, 1, 2), move, take(head, 1, 5, 6)}},
		"two deleters":        {"repeated", []call{give(key, 1, 1, 2), take(key, 1, 3, 6), take(key, 1, 4, 5)}},
		"out before in":       {"repeated", []call{take(head, 1, 1, 2), give(tail, 1, 3, 4)}},
		"stale read":          {"repeated", []call{give(key, 1, 1, 2), take(key, 1, 3, 4), read(key, 1, 5, 6)}},
		"overtaken":           {"reordered", []call{give(tail, 1, 1, 2), give(tail, 2, 3, 4), take(head, 2, 5, 6), take(head, 1, 7, 8)}},
		"not a stack":         {"reordered", []call{give(head, 1, 1, 2), give(head, 2, 3, 4), take(head, 1, 5, 6), take(head, 2, 7, 8)}},
		"wrong end":           {"reordered", []call{give(tail, 1, 1, 2), give(head, 2, 3, 4), take(tail, 2, 5, 6), take(tail, 1, 7, 8)}},
		"half a batch":        {"lost", []call{{intent{to: [2]spot{tail}, gives: 1, also: [2]token{2}}, changed, 1, 2}, take(head, 1, 3, 4)}},
		"rank ignored":        {"reordered", []call{give(lazy, 1, 1, 2), give(urgent, 2, 3, 4), take(head, 1, 5, 6), take(head, 2, 7, 8)}},
	} {
		var logs [][]event
		for _, c := range test.calls {
			log := []event{{intent: c.intent, start: c.start}}
			log[0].finish(c.result, c.end)
			logs = append(logs, log)
		}
		err := auditLogs(logs, []string{"", "here", "there"})
		if (test.verdict == "") != (err == nil) || err != nil && !strings.Contains(err.Error(), ": "+test.verdict+": ") {
			t.Errorf("%s: got %v, want %q", name, err, test.verdict)
		}
	}
}

func TestGarbledValues(t *testing.T) {
	for original := firstFresh; original < firstFresh+1000; original++ {
		value := original.appendValue(nil)
		if got, err := tokenOf(value); got != original || err != nil {
			t.Fatalf("token %d reads as %d, %v", original, got, err)
		}
		if _, err := tokenOf(value[:len(value)-1]); !errors.Is(err, ErrViolation) {
			t.Fatalf("token %d passes without its last byte", original)
		}
	}
}
