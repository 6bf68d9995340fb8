package recover

import (
	"github.com/nvstore/nvstore/internal/meta"
	"github.com/nvstore/nvstore/internal/multi"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// Notable reports whether a verdict belongs in the history. That of an anonymous
// client between operations, or of a closed one, does not.
func (v *Verdict) Notable() bool { return v.Pending || v.open || v.Err != nil }

// Event returns a verdict as a line of the history.
func (v *Verdict) Event(h *pmem.Heap) meta.Event {
	event := meta.Event{Kind: meta.Recovery, Slot: v.Slot, Client: []byte(v.Client), Process: h.Describe(v.Process)}
	if v.Pending {
		event.Operation, event.Sequence, event.ContainerID = v.Outcome.Action.String(), v.Outcome.Sequence, op.ID(v.Outcome.Container)
		event.Detail, event.TookEffect = v.Step(), v.TookEffect
	}
	if v.Err != nil {
		event.Damage = v.Err.Error()
	}
	return event
}

var phaseWords = map[multi.Phase]string{
	multi.Acquire:   "had published its plan and was acquiring its nodes",
	multi.Solo:      "had prepared its change and was committing it",
	multi.Apply:     "had committed and was applying its changes",
	multi.Release:   "had lost a race and was releasing its nodes",
	multi.Succeeded: "had applied its changes but not recorded the outcome",
	multi.Contended: "had lost a race and was about to try again",
}

// Step says how far a pending operation had come, as the end of a sentence that starts with "It".
func (v *Verdict) Step() string {
	switch {
	case !v.Pending:
		return ""
	case v.Planned && phaseWords[v.Phase] != "":
		return phaseWords[v.Phase]
	case v.Subject != 0 && v.Victim != 0:
		return "had built a node and was swapping it for the old one"
	case v.Subject != 0:
		return "had built its node and was linking it"
	case v.Victim != 0:
		return "had found its node and was claiming it"
	}
	return "had begun and was preparing its changes"
}
