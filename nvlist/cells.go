package nvlist

import (
	"fmt"
	"strconv"

	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/kcss"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// Cells is an array of the locations of package kcss. Its methods with an error
// result are each one whole Do. A write records the cell's new value and its index
// as the outcome's numbers. In an element, both are decimal text. It is plumbing: programs use nvstore.Cells.
//
//	0   capacity  and its check; see op.NewArray
//	64  array     a location for each cell
type Cells struct{}

const cellsHeader = pmem.LineSize

// CellValue is a cell and its value. It is plumbing for package nvstore.
type CellValue struct {
	Index int
	Value uint64
}

func cellAt(root pmem.Offset, index int) pmem.Offset {
	return root.Plus(cellsHeader + pmem.Size(index)*pmem.CellSize)
}

func findCell(x *op.Client, c *op.Container, index int) (pmem.Offset, error) {
	if count := x.Capacity(c.Root); index < 0 || index >= count {
		return 0, fmt.Errorf("%w: the cells are numbered from 0 to %d, so there is no cell %d", pmem.ErrLimit, count-1, index)
	}
	return cellAt(c.Root, index), nil
}

var errCellRange = fmt.Errorf("%w: a cell holds a whole number from 0 to %d", pmem.ErrLimit, kcss.MaxValue)

// Code implements op.Kind.
func (Cells) Code() op.KindCode { return op.CellsCode }

// Name implements op.Kind.
func (Cells) Name() string { return "cells" }

// Create implements op.Kind. Every cell starts at 0.
func (kind Cells) Create(x *op.Client, capacity int) (pmem.Offset, error) {
	root, err := x.NewArray(kind, cellsHeader, capacity)
	if err != nil {
		return 0, err
	}
	for words := x.M.Words(cellAt(root, 0), 2*capacity); len(words) > 0; words = words[2:] {
		kcss.Initialize(words, 0)
	}
	return root, nil
}

// Snapshot fills in words with some cells as they were at one instant. Each can be
// given to StoreConditional.
func (Cells) Snapshot(x *op.Client, c *op.Container, indexes []int, words []kcss.Word) error {
	return x.Do(func() (err error) {
		if err = x.Enter(c); err != nil {
			return err
		}
		for i, index := range indexes {
			if words[i].At, err = findCell(x, c, index); err != nil {
				return err
			}
		}
		kcss.Snapshot(&x.Planner, words)
		return nil
	})
}

// Load reads one cell.
func (kind Cells) Load(x *op.Client, c *op.Container, index int) (kcss.Word, error) {
	var word [1]kcss.Word
	err := kind.Snapshot(x, c, []int{index}, word[:])
	return word[0], err
}

// writeCell runs an operation on one cell.
func writeCell(x *op.Client, c *op.Container, action backup.Action, index int, body func(at pmem.Offset) error) error {
	return x.Do(func() error {
		if err := x.Begin(action, c); err != nil {
			return err
		}
		at, err := findCell(x, c, index)
		if err != nil {
			return err
		}
		return body(at)
	})
}

// intend records the value that the pending operation is about to store.
func intend(x *op.Client, cell CellValue) error {
	if cell.Value > kcss.MaxValue {
		return errCellRange
	}
	x.Record.SetNumbers(cell.Value, uint64(cell.Index))
	return nil
}

// updateCell replaces a cell's value with a function of it, by LL and SC.
func updateCell(x *op.Client, c *op.Container, action backup.Action, index int, change func(uint64) uint64) (uint64, error) {
	var stored uint64
	err := writeCell(x, c, action, index, func(at pmem.Offset) error {
		for ; ; x.Pause() {
			seen := kcss.Read(&x.Reader, at)
			value := change(seen.Value)
			if err := intend(x, CellValue{index, value}); err != nil {
				return err
			}
			if kcss.StoreConditional(&x.Planner, seen, value) {
				stored = value
				return nil
			}
		}
	})
	return stored, err
}

// Store sets a cell.
func (Cells) Store(x *op.Client, c *op.Container, cell CellValue) error {
	_, err := updateCell(x, c, backup.Put, cell.Index, func(uint64) uint64 { return cell.Value })
	return err
}

// Add adds to a cell and returns the sum. One below zero wraps past kcss.MaxValue, and so is refused too.
func (Cells) Add(x *op.Client, c *op.Container, index int, delta int64) (uint64, error) {
	return updateCell(x, c, backup.Add, index, func(old uint64) uint64 { return old + uint64(delta) })
}

// StoreConditional sets a cell if nobody has written it, or begun to, since it was read as seen.
func (Cells) StoreConditional(x *op.Client, c *op.Container, seen kcss.Word, cell CellValue) error {
	return writeCell(x, c, backup.StoreConditional, cell.Index, func(at pmem.Offset) error {
		if err := intend(x, cell); err != nil {
			return err
		}
		if seen.At != at || !kcss.StoreConditional(&x.Planner, seen, cell.Value) {
			return op.ErrChanged
		}
		return nil
	})
}

// Swap is KCSS: it sets the target if it and the others all have their expected values.
func (Cells) Swap(x *op.Client, c *op.Container, target CellValue, value uint64, others []CellValue) error {
	return writeCell(x, c, backup.KCSS, target.Index, func(at pmem.Offset) error {
		if err := intend(x, CellValue{target.Index, value}); err != nil {
			return err
		}
		var buffer [4]kcss.Word
		expected, possible := buffer[:0], true
		for _, other := range others {
			otherAt, err := findCell(x, c, other.Index)
			if err != nil {
				return err
			}
			if otherAt != at {
				expected = append(expected, kcss.Word{At: otherAt, Value: other.Value})
			} else if other != target {
				possible = false
			}
		}
		if !possible || !kcss.Swap(&x.Planner, kcss.Commits, kcss.Word{At: at, Value: target.Value}, value, expected...) {
			return op.ErrChanged
		}
		return nil
	})
}

func parseIndex(key []byte) (int, error) {
	index, err := strconv.Atoi(string(key))
	if err != nil {
		return 0, fmt.Errorf("%w: a cell's key is its index, in decimal, not %.40q", pmem.ErrLimit, key)
	}
	return index, nil
}

// Get implements op.Table.
func (kind Cells) Get(x *op.Client, c *op.Container, key, buffer []byte) ([]byte, error) {
	index, err := parseIndex(key)
	if err != nil {
		return buffer, err
	}
	word, err := kind.Load(x, c, index)
	if err != nil {
		return buffer, err
	}
	return strconv.AppendUint(buffer, word.Value, 10), nil
}

// Put implements op.Table.
func (kind Cells) Put(x *op.Client, c *op.Container, key, value []byte) error {
	index, err := parseIndex(key)
	if err != nil {
		return err
	}
	number, err := strconv.ParseUint(string(value), 10, 64)
	if err != nil {
		return fmt.Errorf("%w, not %.40q", errCellRange, value)
	}
	return kind.Store(x, c, CellValue{index, number})
}

// Delete implements op.Table. It sets the cell to 0.
func (kind Cells) Delete(x *op.Client, c *op.Container, key []byte) error {
	return kind.Put(x, c, key, []byte("0"))
}

// Recover implements op.Recoverer. Every write commits by a round, so this one did not.
func (Cells) Recover(x *op.Client, _ *op.Container) bool {
	kcss.Recover(&x.Planner)
	return false
}

// Len implements op.Kind. It is the capacity.
func (Cells) Len(x *op.Client, c *op.Container) int { return x.Capacity(c.Root) }

// Measured implements op.Measured.
func (Cells) Measured() {}

// Walk implements op.Kind. Cells have no items.
func (Cells) Walk(x *op.Client, c *op.Container, v op.Visitor) {
	count := x.Capacity(c.Root)
	v.Block(pmem.Span{Start: c.Root, Size: cellsHeader + pmem.Size(count)*pmem.CellSize})
	for index := range count {
		kcss.ReadQuiescent(&x.Reader, cellAt(c.Root, index))
	}
}

// Scan implements op.Kind.
func (Cells) Scan(x *op.Client, c *op.Container, yield func(*op.Element) bool) {
	var e op.Element
	for index := range x.Capacity(c.Root) {
		e.Key = strconv.AppendInt(e.Key[:0], int64(index), 10)
		e.Value = op.Small(strconv.AppendUint(e.Value.Bytes[:0], kcss.Read(&x.Reader, cellAt(c.Root, index)).Value, 10))
		if !yield(&e) {
			return
		}
	}
}
