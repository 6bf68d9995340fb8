package recover

import (
	"cmp"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// Verdict is what recovery found in a dead process's slot, and what it decided.
type Verdict struct {
	Slot    pmem.Slot
	Process pmem.Process
	Client  string // "" if anonymous
	// open says that a named client had not been closed.
	open bool
	op.Progress
	// Outcome is the client's latest operation: the interrupted one, if Pending.
	Outcome    backup.Outcome
	TookEffect bool
	// Last is its last operation that took effect.
	Last backup.Outcome
	// Err is the damage that recovery met, if any.
	Err error
}

// Sweep recovers every slot whose holder is dead, and frees what it held. Any
// number of processes may sweep at once, and be killed doing so.
func Sweep(h *pmem.Heap) []Verdict {
	var verdicts []Verdict
	alive := map[pmem.Process]bool{0: true, h.Process(): true}
	for slot := range h.Slots() {
		holder := h.Holder(slot)
		if _, known := alive[holder]; !known {
			alive[holder] = h.Alive(holder)
		}
		if alive[holder] {
			continue
		}
		if m, ok := h.Take(slot, holder); ok {
			verdicts = append(verdicts, recoverSlot(m, holder))
		}
	}
	return verdicts
}

func recoverSlot(m *pmem.Memory, holder pmem.Process) Verdict {
	v := Verdict{Slot: m.Slot(), Process: holder}
	if name, firm := backup.Name(m.Heap(), m.Slot()); firm {
		v.Client, v.open = name, backup.Opener(m.Heap(), m.Slot()) != 0
	}
	misnamed := backup.VerifyName(m.Heap(), m.Slot())
	x, err := op.Open(m, kinds)
	if err != nil {
		v.Err = err
		// An anonymous slot stays held, so that nobody works in it. A named one is
		// taken only by its name, and whoever asks for that must meet the damage too.
		if v.Client != "" {
			m.Release()
		}
		return v
	}
	v.Progress, err = x.Recover()
	v.Err = cmp.Or(err, misnamed)
	v.Outcome, v.TookEffect = x.Record.Latest()
	v.Last = x.Record.Last()
	x.Record.SetOpener(0)
	m.Release()
	return v
}
