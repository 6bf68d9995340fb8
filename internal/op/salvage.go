package op

import "github.com/nvstore/nvstore/pmem"

// Salvager is a kind whose nodes can be read one at a time, so that a repair can
// find them past damaged links and put them back in order. It is used on a private
// copy, with no container entered.
type Salvager interface {
	Salvage(x *Client, c *Container, capacity int) Salvage
}

// Salvage reads one damaged structure. Its functions may raise damage.
type Salvage struct {
	// Trace reads the links of an item's node. If Scan would yield another value
	// than the item's, it puts that in e.
	Trace func(item pmem.Offset, e *Element) Trace
	// Length returns the number of items that the root claims. It may be nil.
	Length func() int
	// Dummy reports whether the first node in order holds no element. It may be nil.
	Dummy func(first pmem.Offset) bool
	// Unmarked says that a removed node looks like any other, and that no damage can hide
	// a node from Walk. A node that a whole Walk has not met is then a removed one.
	Unmarked bool
	// ByKey says that rebuilding needs no order, since keys decide it.
	ByKey bool
}

// Trace is what a node says of its place in Scan's order. Any of it may be wrong.
type Trace struct {
	// Previous and Next are the items of its neighbours, or 0.
	Previous, Next pmem.Offset
	First, Last    bool
	// Number, unless it is 0, is one more than that of the node before.
	Number  uint64
	Removed bool
}

// Array is a kind that has no items, and whose places are damaged one at a time.
type Array interface {
	Places(capacity int) int
	// ReadPlace fills in the element that Scan yields for a place, and reports
	// whether there is one. It sets the key before it raises damage.
	ReadPlace(x *Client, c *Container, place int, e *Element) bool
}

// MaxLinks is the furthest that an item lies from the start of its block.
const MaxLinks pmem.Size = 320

// HasItem reports whether an item of the structure with a salt starts at an offset
// and ends within some room. The item's check makes a false answer rare, and
// verifying its value makes one negligible.
func (x *Reader) HasItem(at pmem.Offset, room pmem.Size, salt uint64, e *Element) bool {
	if room < itemHeader {
		return false
	}
	header := x.M.Words(at, 2)
	keySize, valueSize := pmem.Size(header[0]>>32), pmem.Size(uint32(header[1]))
	if keySize&largeBit != 0 {
		keySize, valueSize = keySize&^largeBit, pmem.WordSize
	}
	if keySize > MaxKey || itemHeader+keySize+valueSize > room {
		return false
	}
	x.LoadElement(at, salt, e)
	return !e.broken
}

// SameItem reports whether two elements, each from its own copy of a heap, have one key and one checksum.
func (e *Element) SameItem(other *Element) bool {
	return !e.broken && !other.broken && e.Value.sum == other.Value.sum &&
		len(e.Value.Bytes) == len(other.Value.Bytes) && string(e.Key) == string(other.Key)
}
