package op

import (
	"github.com/nvstore/nvstore/pmem"
)

// ID identifies a container. It never recurs.
type ID uint64

// KindCode is a kind's number in the format.
type KindCode uint8

// The kinds.
const (
	DequeCode KindCode = iota + 1
	ListCode
	PriorityCode
	FIFOCode
	StackCode
	RingCode
	MapCode
	SetCode
	SortedCode
	MultisetCode
	CellsCode
	TallyCode
)

// streams reports whether a kind's nodes are written in order. See allocator.Arena.Stream.
func (c KindCode) streams() bool { return c == DequeCode || c == FIFOCode || c == StackCode }

// Container locates one structure. A catalog entry has one, or for a job queue several.
type Container struct {
	Kind Kind
	Root pmem.Offset
	ID   ID

	// The container exists while the directory's Cell holds Listing, which points to Entry.
	Cell    pmem.Offset
	Listing uint64
	Entry   pmem.Offset
}

// Salt differs between any two structures. It keys checksums and hashes.
func (c *Container) Salt() uint64 { return uint64(c.ID) ^ uint64(c.Root) }

// Channel is where waiters learn that the structure may have a value, or room for one.
func (c *Container) Channel() pmem.Channel { return pmem.Channel(c.Salt()) }

// Kind is an algorithm. Its methods run with the container entered, and raise
// damage with pmem.Damaged.
type Kind interface {
	Code() KindCode
	Name() string
	// Create allocates and flushes an empty structure, and returns its root.
	// Capacity is 0 for kinds that have none.
	Create(x *Client, capacity int) (pmem.Offset, error)
	// Walk verifies a structure that nobody is changing. It reports each block,
	// the root too, before it reads the block, and each item in order.
	Walk(x *Client, c *Container, v Visitor)
	// Len counts the items.
	Len(x *Client, c *Container) int
	// Scan yields the elements of a live structure in order. It yields, once, each
	// element that is present throughout. An element is valid until yield returns.
	Scan(x *Client, c *Container, yield func(*Element) bool)
}

// ScanFunc is a Scan, or one over a part of a structure.
type ScanFunc func(x *Client, c *Container, yield func(*Element) bool)

// Visitor receives what Walk finds.
type Visitor interface {
	// Block reports a block, and how much of it is in use.
	Block(span pmem.Span)
	// Item reports the item of a node that is in the container, and so its value's block.
	Item(at pmem.Offset)
}

// Side is an end of an ordered container.
type Side uint8

// The sides.
const (
	Front Side = iota
	Back
)

// End is a place in a container, to take an element from or to give one to.
type End struct {
	*Container
	Side Side
	// Key addresses a keyed container, if it is not nil. Otherwise a source is
	// taken from Side, and a target uses the element's own key.
	Key []byte
	// KeepKey makes a move's target receive the key that the element had in the source.
	KeepKey bool
}

// Source is a kind whose removal can be part of a composed operation. Take is the
// init-phase of Cederman and Tsigas: it puts in the plan the changes that would
// remove an element, and changes nothing that an observer could notice.
//
// Take and Give read through the plan, so they see earlier parts' changes. They
// protect each node that they plan to change or to link to, with hazard pointers
// of their own, and return ErrRetry on contention.
type Source interface {
	// Take fills in e with LoadElement, and calls Removes for each node that goes.
	Take(x *Client, from End, e *Element) error
}

// Target is a kind whose insertion can be part of a composed operation.
type Target interface {
	// Give makes a node with NewNode and plans to link it.
	Give(x *Client, to End, e *Element) error
}

// Recoverer is a kind that commits some operations with a CAS of its own instead of a plan.
type Recoverer interface {
	// Recover finishes or abandons the pending operation, from the record's
	// witnesses, and reports whether it took effect. It may be run again.
	// Of c, only Kind, Root and ID are set.
	Recover(x *Client, c *Container) bool
}

// Maintainer is a kind with upkeep to do after an operation. See Planner.AfterCommit.
type Maintainer interface {
	// Maintain may run chores. A crash may skip it, so only speed can depend on it.
	Maintain(x *Client, c *Container, note uint64)
}

// Preparer is a kind with work that must come before a commit, and that an
// attempt which is refused should be spared. See Planner.BeforeCommit.
type Preparer interface {
	// Prepare changes nothing that an observer could notice, and no cell of the plan.
	Prepare(x *Client, c *Container, note uint64)
}

// Measured is a kind whose Len takes constant time. Any other kind's walks.
type Measured interface{ Measured() }

// Kinds is the table of kinds, indexed by code.
type Kinds []Kind

// ByCode returns a kind, or nil.
func (kinds Kinds) ByCode(code KindCode) Kind {
	if int(code) >= len(kinds) {
		return nil
	}
	return kinds[code]
}

// ByName returns a kind, or nil.
func (kinds Kinds) ByName(name string) Kind {
	for _, kind := range kinds {
		if kind != nil && kind.Name() == name {
			return kind
		}
	}
	return nil
}
