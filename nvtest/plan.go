package nvtest

import (
	"fmt"
	"strconv"
	"strings"
)

// point numbers the crash points that a process passes, from 1.
type point int

// crash is how one process is to end. The zero value lets it finish.
type crash struct {
	at       point
	powerCut bool
	// checkpoint is where a background checkpoint comes before a power cut, or 0.
	checkpoint point
}

// String returns "kill7" or "power7", or "power7after5" if there is a checkpoint.
func (c crash) String() string {
	switch {
	case !c.powerCut:
		return fmt.Sprintf("kill%d", c.at)
	case c.checkpoint == 0:
		return fmt.Sprintf("power%d", c.at)
	}
	return fmt.Sprintf("power%dafter%d", c.at, c.checkpoint)
}

func (c crash) describe() string {
	switch {
	case !c.powerCut:
		return fmt.Sprintf("was killed at crash point %d", c.at)
	case c.checkpoint == 0:
		return fmt.Sprintf("lost power at crash point %d, and with it all since the last Sync", c.at)
	case c.checkpoint == c.at:
		return fmt.Sprintf("lost power at crash point %d, just after a background checkpoint", c.at)
	}
	return fmt.Sprintf("lost power at crash point %d, after a background checkpoint at %d", c.at, c.checkpoint)
}

// plan is a trial's crashes, one for each process but the last.
type plan []crash

const noCrash = "none"

func (p plan) String() string {
	if len(p) == 0 {
		return noCrash
	}
	words := make([]string, len(p))
	for i, c := range p {
		words[i] = c.String()
	}
	return strings.Join(words, ",")
}

// parsePlan is the inverse of String.
func parsePlan(text string) (p plan, err error) {
	if text == noCrash {
		return nil, nil
	}
	for word := range strings.SplitSeq(text, ",") {
		numbers, powerCut := strings.CutPrefix(word, "power")
		first, second, _ := strings.Cut(strings.TrimPrefix(numbers, "kill"), "after")
		at, _ := strconv.Atoi(first) // a word that is not valid does not print the same again
		checkpoint, _ := strconv.Atoi(second)
		c := crash{point(at), powerCut, point(checkpoint)}
		if c.String() != word || at < 1 || checkpoint < 0 || checkpoint > at {
			return nil, fmt.Errorf("%s=%q is not a list of crashes such as kill7,power9after5", replayVariable, text)
		}
		p = append(p, c)
	}
	return p, nil
}
