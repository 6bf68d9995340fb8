// Package tally is a row of counters that change under the same decision as the
// removals and insertions of a composed operation. It is a part of a job queue.
// A [Tally] reads and plans; [Kind] lets the row be checked, dumped and rebuilt
// like any container. Read tally.go first.
package tally

import (
	"encoding/binary"
	"fmt"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// Counter is the index of a counter.
type Counter uint8

const (
	// Local is the one counter that is no element, so that it is 0 in a tally
	// that has been rebuilt from its elements.
	Local Counter = 0
	// Counters is the length of the row.
	Counters Counter = 40
)

// Each of the first 16 counters is the first cell of a line, so that producers and
// consumers stay apart. The rest fill the lines up, three to each, from the last line down.
//
//	bits 0-6 check | 7-62 count
const (
	lines     = 16
	rootSize  = lines * pmem.LineSize
	checkBits = 7
	maxCount  = 1<<56 - 1
)

// pack appends the remainder modulo a prime, which any one flipped bit changes.
func pack(count uint64) uint64 { return count<<checkBits | count%127 }

// Tally is a client's view of one row.
type Tally struct {
	x    *op.Client
	root pmem.Offset
}

// Of returns the view of a structure that the client has entered.
func Of(x *op.Client, c *op.Container) Tally { return Tally{x, c.Root} }

var offsets = func() (of [256]uint16) {
	for c := range pmem.Size(Counters) {
		if of[c] = uint16(c * pmem.LineSize); c >= lines {
			of[c] = uint16((lines-1-(c-lines)/3)*pmem.LineSize + (1+(c-lines)%3)*pmem.CellSize)
		}
	}
	return of
}()

func (t Tally) at(c Counter) pmem.Offset { return t.root + pmem.Offset(offsets[c]) }

// Read returns a count, as the client's plan would leave it.
func (t Tally) Read(c Counter) uint64 { return t.checked(c, t.x.Plan.Read(t.at(c))) }

func (t Tally) checked(c Counter, word uint64) uint64 {
	if pack(word>>checkBits) != word {
		t.damaged(c)
	}
	return word >> checkBits
}

//go:noinline
func (t Tally) damaged(c Counter) { pmem.Damaged(t.at(c), "a counter fails its check") }

// IsZero reports whether a count is 0, and no round holds it. It costs a sixth of Read, and does not see the plan.
func (t Tally) IsZero(c Counter) bool { return t.x.M.Load(t.at(c)) == 0 }

// AddAfter is Add that calls look after it has read the count, and makes the plan fail if any
// round has so much as acquired the counter since. The plan must not have changed it yet.
func (t Tally) AddAfter(c Counter, delta int, look func()) {
	cell := t.x.Plan.ReadCell(t.at(c))
	count := t.checked(c, cell.Value)
	look()
	t.x.Plan.ClaimExact(t.at(c), cell, pack((count+uint64(delta))&maxCount))
}

// Version changes whenever a counter does, even back to what it was.
func (t Tally) Version(c Counter) uint64 { return t.x.Plan.ReadCell(t.at(c)).Stamp }

// Set plans to change a count that is old. With the two equal, it only makes the plan depend on it.
func (t Tally) Set(c Counter, old, count uint64) {
	t.x.Plan.Claim(t.at(c), pack(old), pack(count&maxCount))
}

// Add plans to add to a count, and returns what it was.
func (t Tally) Add(c Counter, delta int) uint64 {
	old := t.Read(c)
	t.Set(c, old, old+uint64(delta))
	return old
}

// Kind is the tally as a kind. Its elements are the counters that are not zero:
// the index in one byte as the key, and the count, big-endian in eight, as the value.
type Kind struct{}

// Code implements op.Kind.
func (Kind) Code() op.KindCode { return op.TallyCode }

// Name implements op.Kind.
func (Kind) Name() string { return "tally" }

// Create implements op.Kind.
func (Kind) Create(x *op.Client, _ int) (pmem.Offset, error) { return x.NewZeroed(rootSize) }

// Walk implements op.Kind.
func (Kind) Walk(x *op.Client, c *op.Container, v op.Visitor) {
	v.Block(pmem.Span{Start: c.Root, Size: rootSize})
	for counter := range Counters {
		Of(x, c).Read(counter)
	}
}

// Len implements op.Kind.
func (k Kind) Len(x *op.Client, c *op.Container) (count int) {
	k.Scan(x, c, func(*op.Element) bool { count++; return true })
	return count
}

// Scan implements op.Kind.
func (Kind) Scan(x *op.Client, c *op.Container, yield func(*op.Element) bool) {
	for counter := Local + 1; counter < Counters; counter++ {
		count := Of(x, c).Read(counter)
		if count != 0 && !yield(&op.Element{Key: []byte{byte(counter)}, Value: op.Small(binary.BigEndian.AppendUint64(nil, count))}) {
			return
		}
	}
}

// Give implements op.Target.
func (Kind) Give(x *op.Client, to op.End, e *op.Element) error {
	key, value := to.Key, e.Value.Bytes
	if key == nil {
		key = e.Key
	}
	if len(key) != 1 || Counter(key[0]) == Local || Counter(key[0]) >= Counters || len(value) != 8 || value[0] != 0 {
		return fmt.Errorf("%w: a counter is an index from 1 to %d and a count under 2^56", pmem.ErrLimit, Counters-1)
	}
	t, counter := Of(x, to.Container), Counter(key[0])
	t.Set(counter, t.Read(counter), binary.BigEndian.Uint64(value))
	return nil
}
