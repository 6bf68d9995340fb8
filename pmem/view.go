package pmem

import (
	"sync/atomic"
	"unsafe"

	"github.com/nvstore/nvstore/pmem/internal/system"
)

// View reads three adjacent cells, with one test of their offset for all its loads.
// Read each at most once, in order, and before the next View is made.
type View struct{ cells *[3]Cell }

// View returns the view of the cells at an offset, which the caller protects.
func (m *Memory) View(at Offset) View {
	if at+Offset(2*CellSize) >= m.limit {
		return m.copyView(at)
	}
	return View{(*[3]Cell)(unsafe.Add(m.base, at))}
}

// copyView makes the loads one at a time, so that a simulator can come between them.
//
//go:noinline
func (m *Memory) copyView(at Offset) View {
	for i := range m.viewed {
		m.viewed[i].Stamp, m.viewed[i].Value = m.Load(at.Plus(WordSize)), m.Load(at)
		at = at.Plus(CellSize)
	}
	return View{&m.viewed}
}

// Cell reads a cell's stamp and then its value, so a torn cell is one that is out of date.
func (v View) Cell(index int) Cell {
	stamp := atomic.LoadUint64(&v.cells[index].Stamp)
	return Cell{atomic.LoadUint64(&v.cells[index].Value), stamp}
}

// Prefetch starts to fetch three lines into the processor's cache. Any offset is safe.
func (m *Memory) Prefetch(at Offset) { prefetchLines(uintptr(m.base) + uintptr(at)) }

// Drafts is Memory.Draft for many words.
type Drafts struct{ own *[PageFields]uint64 }

// Drafts returns the slot's page, for drafts.
func (m *Memory) Drafts() Drafts { return Drafts{m.own} }

// Set drafts a word.
func (d Drafts) Set(f Field, value uint64) { system.StoreRelease(&d.own[f%PageFields], value) }

// SetFour drafts four words, the first at a multiple of four.
func (d Drafts) SetFour(f Field, first, second, third, fourth uint64) {
	words := (*[4]uint64)(unsafe.Add(unsafe.Pointer(d.own), Size(f%PageFields&^3)*WordSize))
	system.StoreRelease(&words[0], first)
	system.StoreRelease(&words[1], second)
	system.StoreRelease(&words[2], third)
	system.StoreRelease(&words[3], fourth)
}
