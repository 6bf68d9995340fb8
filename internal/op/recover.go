package op

import (
	"cmp"
	"runtime/debug"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/multi"
	"github.com/nvstore/nvstore/pmem"
)

// Progress is how far a slot's holder had come when it stopped.
type Progress struct {
	// Pending says that an operation had begun and had no verdict. Chores do not count.
	Pending bool
	// Planned says that the operation's round was published, and Phase is then that round's.
	Planned bool
	Phase   multi.Phase
	// Subject and Victim are the nodes that a Recoverer had named.
	Subject, Victim pmem.Offset
}

// Progress reads the slot's record and descriptor, and changes nothing.
func (x *Client) Progress() Progress {
	if x.Record.State() != backup.Pending || x.Record.IsChore() {
		return Progress{}
	}
	round, phase := x.Descriptor.Status()
	return Progress{
		Pending: true, Planned: x.decides(round) && phase != multi.Initial, Phase: phase,
		Subject: pmem.Offset(x.Record.Witness(backup.Subject)), Victim: pmem.Offset(x.Record.Witness(backup.Victim)),
	}
}

func (x *Client) decides(round multi.Round) bool {
	return round != 0 && uint64(round) == x.Record.Witness(backup.Round)
}

// Recover settles what the slot's last holder left, and frees what it held. Each
// step can be repeated, so a crash during recovery is harmless. It returns the
// progress that it found; the record then has the verdict.
//
// If damage hides the verdict, the operation is taken to have failed.
func (x *Client) Recover() (found Progress, err error) {
	defer Guard(debug.SetPanicOnFault(true), &err) // the slot's own page may be what is lost
	defer func() { x.nextHazard, x.endHazard = firstHazard, recoveryHazard }()
	x.nextHazard, x.endHazard, x.entered, x.begun = recoveryHazard, pmem.MaxHazards, 0, false
	tookEffect := false
	err = Guarded(func() {
		found = x.Progress()
		x.Descriptor.Resume()
		tookEffect = x.Record.State() == backup.Pending && x.verdict()
	})
	if x.Record.State() == backup.Pending {
		x.Record.DecideInterrupted(tookEffect)
	}
	err = cmp.Or(err, Guarded(x.Record.Settle))
	x.M.ClearHazards(0)
	err = cmp.Or(err, Guarded(x.Arena.Flush))
	if !x.Record.Named() {
		x.Record.Forget()
	}
	x.M.Heap().WakeAll()
	return found, err
}

func (x *Client) verdict() bool {
	if round, phase := x.Descriptor.Status(); x.decides(round) && phase == multi.Succeeded {
		return true
	}
	if x.Record.IsChore() {
		return false
	}
	// The holder may have died after naming its round and before starting it. A round that
	// the Recoverer runs would then get that number, and if this recovery were killed too,
	// the next would take that round's success for the operation's.
	x.Record.SetWitness(backup.Round, 0)
	pending, _ := x.Record.Latest()
	kind := x.kinds.ByCode(KindCode(pending.Kind))
	recoverer, ok := kind.(Recoverer)
	return ok && recoverer.Recover(x, &Container{Kind: kind, Root: pending.Root, ID: ID(pending.Container)})
}

// Result returns a copy of the element that an outcome of this client names.
func (x *Client) Result(outcome *backup.Outcome) (result Pair, err error) {
	if outcome.Damaged != 0 {
		return Pair{}, &pmem.Damage{At: outcome.Damaged, What: "a client's outcome or bookmark fails its checksum"}
	}
	if outcome.Item == 0 {
		return Pair{}, nil
	}
	defer Guard(debug.SetPanicOnFault(true), &err)
	x.LoadElement(outcome.Item, outcome.Salt, &x.taken)
	return x.taken.AppendPair(Pair{Value: []byte{}})
}
