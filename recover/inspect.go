package recover

import (
	"cmp"
	"slices"

	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
)

// Life says whether a client has a process.
type Life string

// The states of a client.
const (
	Alive  Life = "alive"
	Dead   Life = "dead"   // its process ended without closing it
	Closed Life = "closed" // it has a name and an outcome, and no process
)

// Client is a slot as Inspect found it. The verdict is the one that recovery will
// give a dead client, and would give a live one that died now.
type Client struct {
	Verdict
	Life Life
}

// Inspection is what Inspect found.
type Inspection struct {
	Clients []Client // by slot
	// Names has the name of each container.
	Names map[op.ID]string
	// Err is damage that hid the containers' names.
	Err error
}

// Inspect predicts recovery by running it on a private copy. The dead are recovered
// first, as they would be, since that may decide a live client's operation.
func Inspect(private *pmem.Heap) *Inspection {
	var found Inspection
	// Recovering one operation can help another, so all progress is read before any verdict.
	progress := make([]op.Progress, private.Slots())
	memories := make([]*pmem.Memory, len(progress))
	for slot := range private.Slots() {
		memories[slot], _ = private.Take(slot, private.Holder(slot))
		if x, err := op.Open(memories[slot], kinds); err == nil {
			progress[slot] = x.Progress()
		}
	}
	for _, live := range [...]bool{false, true} {
		for _, m := range memories {
			if holder, alive := private.OriginalHolder(m.Slot()); alive == live {
				found.add(m, holder, alive, progress[m.Slot()])
			}
		}
	}
	slices.SortFunc(found.Clients, func(a, b Client) int { return cmp.Compare(a.Slot, b.Slot) })
	found.Names, found.Err = names(private)
	return &found
}

func (i *Inspection) add(m *pmem.Memory, holder pmem.Process, alive bool, progress op.Progress) {
	c := Client{Verdict: recoverSlot(m, holder)}
	c.Progress = progress
	switch {
	case alive:
		c.Life = Alive
	case c.Notable():
		c.Life = Dead
	case c.Client != "":
		c.Life = Closed
	default:
		return
	}
	i.Clients = append(i.Clients, c)
}

func names(h *pmem.Heap) (map[op.ID]string, error) {
	x, err := session.Examiner(h, kinds)
	if err != nil {
		return nil, err
	}
	defer x.M.Release()
	entries, err := catalog.List(x)
	all := map[op.ID]string{}
	for _, e := range entries {
		all[e.ID()] = e.Name
	}
	return all, err
}
