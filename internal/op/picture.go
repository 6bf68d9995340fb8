package op

import (
	"github.com/nvstore/nvstore/internal/multi"
	"github.com/nvstore/nvstore/pmem"
)

// Pictured is a kind that can show its nodes as they lie, in mid-operation too. It
// is used on a private copy that has not been recovered, with no container entered.
type Pictured interface {
	// Picture reports the nodes in the order of their links. It writes nothing and
	// helps no round. It raises damage, and leaves it to add to end a cycle by doing so.
	Picture(x *Client, c *Container, add func(Figure))
}

// Figure is a node, or a cell of a root or an array.
type Figure struct {
	At pmem.Offset
	// Next and Previous are the At of the figures that it links to, or 0.
	Next, Previous pmem.Offset
	// Role is what it is, besides any item: "front anchor", "count 3".
	Role   string
	Colour string
	// Mark says how it was deleted, or is "".
	Mark           string
	Owner, Deleter Actor
	// Detached says that only a link from behind leads to it.
	Detached bool

	// Key and Value are views of the heap that have passed their checksums. They
	// are nil if there is no item, or with Damage.
	Key, Value []byte
	Damage     error
}

// Notable reports whether a figure shows an unfinished operation.
func (f *Figure) Notable() bool {
	return f.Owner != Nobody || f.Deleter != Nobody || f.Mark != "" || f.Detached
}

// Actor is Nobody, or one more than a client's slot.
type Actor uint32

// Nobody is no client.
const Nobody Actor = 0

// ActorIn returns the client of a slot.
func ActorIn(slot pmem.Slot) Actor { return Actor(slot) + 1 }

// Slot is the inverse of ActorIn.
func (a Actor) Slot() pmem.Slot { return pmem.Slot(a - 1) }

// Look returns the value of one of a figure's cells, and notes whose round holds it.
func (f *Figure) Look(x *Reader, at pmem.Offset) uint64 {
	cell := x.M.LoadCell(at)
	if slot, held := multi.Owner(cell); held {
		f.Owner = ActorIn(slot)
	}
	return multi.Value(cell)
}

// Load gives a figure its item.
func (f *Figure) Load(x *Reader, c *Container, item pmem.Offset) {
	var e Element
	x.LoadElement(item, c.Salt(), &e)
	if f.Damage = e.Verify(); f.Damage == nil {
		f.Key, f.Value = e.Key, e.Value.Bytes
	}
}
