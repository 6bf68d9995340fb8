package session

import (
	"cmp"
	"errors"
	"fmt"
	"runtime/debug"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// ErrInUse is returned when a live process holds a client's name.
var ErrInUse = fmt.Errorf("client name is %w", pmem.ErrInUse)

// ErrRecovering says that a name's slot awaits recovery, or is being recovered or bid for.
var ErrRecovering = errors.New("client is being recovered")

// Anonymous takes a slot that has no name and no holder.
func Anonymous(h *pmem.Heap, kinds op.Kinds) (*op.Client, error) {
	for slot := range h.Slots() {
		if h.Holder(slot) != 0 || backup.HasName(h, slot) {
			continue
		}
		m, ok := h.Take(slot, 0)
		if !ok {
			continue
		}
		if backup.HasName(h, slot) {
			m.Release()
		} else if x, err := op.Open(m, kinds); err == nil {
			return x, nil
		} // a damaged slot stays held, so that nobody works in it
	}
	for {
		m, err := h.TakeNew()
		if err != nil {
			return nil, err
		}
		// Between being counted and being taken, the slot may have been named and left by another.
		if !backup.HasName(h, m.Slot()) {
			return op.Open(m, kinds)
		}
		m.Release()
	}
}

// Examiner returns a client for reading a private copy. If names have taken every
// slot, as earlier releases let them, it borrows a named one.
func Examiner(private *pmem.Heap, kinds op.Kinds) (*op.Client, error) {
	x, err := Anonymous(private, kinds)
	for slot := pmem.Slot(0); errors.Is(err, pmem.ErrLimit) && slot < private.Slots(); slot++ {
		if m, ok := private.Take(slot, 0); ok {
			return op.Open(m, kinds)
		}
	}
	return x, err
}

// unnamedSlots is how many slots names must leave. A name keeps its slot while it
// is closed, and opening a container, draining it and checking all need one without.
const unnamedSlots = 16

// leaveUnnamed returns nil once unnamedSlots slots have disk and no name.
func leaveUnnamed(h *pmem.Heap) error {
	for {
		unnamed := 0
		for slot := pmem.Slot(0); slot < pmem.MaxSlots && unnamed < unnamedSlots && h.Backed(slot.Page()); slot++ {
			if !backup.HasName(h, slot) {
				unnamed++
			}
		}
		if unnamed == unnamedSlots {
			return nil
		}
		m, err := h.TakeNew() // slots get their disk as they are reached
		if errors.Is(err, pmem.ErrLimit) {
			return fmt.Errorf("%w: a store has at most %d clients, and %d named clients; forget those that will not return",
				pmem.ErrLimit, pmem.MaxSlots, pmem.MaxSlots-unnamedSlots)
		} else if err != nil {
			return err
		}
		m.Release()
	}
}

// giveName gives a name a slot. It counts the slots that are left only afterwards, so that racing callers see each other.
func giveName(h *pmem.Heap, kinds op.Kinds, name string) (*op.Client, error) {
	x, err := Anonymous(h, kinds)
	if err != nil {
		return nil, err
	}
	if !x.Record.Claim(name) {
		err = ErrRecovering
	} else if err = leaveUnnamed(h); err == nil {
		return x, nil
	} else {
		x.Record.Forget()
	}
	x.M.Release()
	return nil, err
}

// Named makes one try at taking a name's slot, or with create at giving the name a new one.
// The holder that it returns explains ErrInUse and ErrRecovering.
func Named(h *pmem.Heap, kinds op.Kinds, name string, create bool) (x *op.Client, holder pmem.Process, err error) {
	if slot, found := backup.Find(h, name, pmem.MaxSlots); found {
		x, holder, err = reopen(h, kinds, name, slot)
	} else if err = VerifySlotCount(h); err != nil {
		return nil, 0, err
	} else if !create {
		err = op.ErrNotFound
	} else {
		x, err = giveName(h, kinds, name)
	}
	if err != nil {
		return nil, holder, err
	}
	x.Record.SetOpener(h.Process())
	return x, 0, nil
}

func reopen(h *pmem.Heap, kinds op.Kinds, name string, slot pmem.Slot) (*op.Client, pmem.Process, error) {
	m, ok := h.Take(slot, 0)
	if !ok {
		holder := h.Holder(slot)
		if holder != 0 && backup.Opener(h, slot) == holder && (holder == h.Process() || h.Alive(holder)) {
			return nil, holder, ErrInUse
		}
		return nil, holder, ErrRecovering
	}
	x, err := op.Open(m, kinds)
	err = cmp.Or(backup.VerifyName(h, slot), err)
	if found, firm := backup.Name(h, slot); err == nil && (found != name || !firm) {
		if err = ErrRecovering; !firm {
			x.Record.Forget() // only damage leaves a bid in a slot that nobody holds
		}
	}
	if err != nil {
		m.Release()
		return nil, 0, err
	}
	return x, 0, nil
}

// VerifySlotCount returns damage if the slots just past the heap's count have been
// used. A count that is too low would make their named clients seem new.
func VerifySlotCount(h *pmem.Heap) error {
	const looks = 32
	count := h.Slots()
	for slot := count; slot < min(count+looks, pmem.MaxSlots) && h.Backed(slot.Page()); slot++ {
		// A slot is counted before it is written, so the count is read again afterwards.
		if (backup.HasName(h, slot) || backup.Sequence(h, slot) != 0) && slot >= h.Slots() {
			return &pmem.Damage{At: slot.Page(), What: "a client lies past the number of slots"}
		}
	}
	return nil
}

// Leave frees what a client keeps and gives its slot up. A named client's outcome stays.
func Leave(x *op.Client) (err error) {
	defer op.Guard(debug.SetPanicOnFault(true), &err)
	err = freeKeptBlocks(x)
	x.Record.SetOpener(0)
	x.M.Release()
	return err
}

func freeKeptBlocks(x *op.Client) error {
	return x.Do(func() error {
		x.Arena.Flush()
		return nil
	})
}
