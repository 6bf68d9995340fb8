package pmem

import (
	"sync/atomic"
	"unsafe"

	"github.com/nvstore/nvstore/pmem/internal/checkpoint"
	"github.com/nvstore/nvstore/pmem/internal/cut"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/mapped"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// Memory is one client's access to the heap. One goroutine uses it at a time.
//
// There are three ways to write, and a checkpoint sees each of them:
//
//   - A word or cell operation announces itself, writes, and marks its line.
//   - SetOwn writes the slot's own page. A checkpoint copies the page of each
//     slot whose count has moved, so this needs neither a mark nor a fence.
//   - Plain bytes go to memory that nobody else can see yet: write through
//     Bytes, Flush, Fence, then publish with one of the other two.
//
// internal/cut/cut.pml checks the order of each, on the processors of machine.pml.
type Memory struct {
	base unsafe.Pointer
	// limit is the end of the heap as last seen. It stays 0 under a step
	// function, so that one comparison sends both cases to the slow path.
	limit Offset
	own   *[PageFields]uint64
	self  *mapped.SlotControl
	step  func()

	shared *mapped.Control
	lines  unsafe.Pointer // the marks of each page
	heap   *Heap
	slot   Slot

	flushed []Span // written, not yet marked
	fresh   int    // lines marked since the last call of pace
	barrier uint64
	viewed  [3]Cell
}

// Cell is a 16-byte word: a value, and a stamp that tells its versions apart.
type Cell struct {
	Value uint64
	Stamp uint64
}

// Heap returns the heap that m belongs to.
func (m *Memory) Heap() *Heap { return m.heap }

// Slot returns the slot that m writes as.
func (m *Memory) Slot() Slot { return m.slot }

// SetStep makes m call step before every access to shared memory, so that a
// simulator can switch, stall or kill the client there.
func (m *Memory) SetStep(step func()) { m.step, m.limit = step, 0 }

// Simulated reports whether a step function schedules this client.
func (m *Memory) Simulated() bool { return m.step != nil }

func (m *Memory) yield() { yieldTo(m.step) }

// The compiler counts a call of a parameter as cheap. So a function that makes its rare
// call through yieldTo or rarely can itself be inlined.
func yieldTo(step func()) {
	if step != nil {
		step()
	}
}

func rarely(slow func(*Memory, Offset, Offset), m *Memory, first, last Offset) { slow(m, first, last) }

// reach is the slow path of every access: the heap has grown, the offset is
// wild, or a simulator is running.
//
//go:noinline
func (m *Memory) reach(at Offset) {
	m.yield()
	extent := m.heap.Extent()
	if at >= extent {
		Damaged(at, "a link leads past the end of the heap")
	}
	if m.step == nil {
		m.limit = extent
	}
}

// reachRange is reach for a view. A simulated client can be killed between
// writing through the view and marking it, and Reset must still find the bytes.
//
//go:noinline
func (m *Memory) reachRange(first, last Offset) {
	m.reach(last)
	if m.step != nil && m.heap.volatile != nil {
		m.heap.volatile.Touch(first, last)
	}
}

func (m *Memory) word(at Offset) *uint64 { return (*uint64)(unsafe.Add(m.base, at)) }

// Load reads a word.
func (m *Memory) Load(at Offset) uint64 {
	if at >= m.limit {
		m.reach(at)
	}
	return atomic.LoadUint64((*uint64)(unsafe.Add(m.base, at)))
}

// LoadCell reads a cell whose stamp never recurs.
func (m *Memory) LoadCell(at Offset) Cell {
	if at >= m.limit {
		m.reach(at)
	}
	cell := (*Cell)(unsafe.Add(m.base, at))
	for {
		stamp := atomic.LoadUint64(&cell.Stamp)
		value := atomic.LoadUint64(&cell.Value)
		if atomic.LoadUint64(&cell.Stamp) == stamp {
			return Cell{value, stamp}
		}
	}
}

// announce tells the checkpointer which line the next write goes to.
func (m *Memory) announce(at Offset) {
	self := m.self
	system.StoreRelease(&self.At, uint64(at))
	system.StoreRelease(&self.Count, self.Count+2)
}

// marked reports whether a line is yet to be copied. That holds for a write only
// if the write and a full fence came first.
func (m *Memory) marked(at Offset) bool {
	lines := atomic.LoadUint64((*uint64)(unsafe.Add(m.lines, Size(at)/PageSize*mapped.MarksSize)))
	chunks := atomic.LoadUint64((*uint64)(unsafe.Add(unsafe.Pointer(&m.shared.DirtyChunks), Size(at)/(64*ChunkSize)*WordSize)))
	return lines>>(Size(at)/LineSize%64)&(chunks>>(Size(at)/ChunkSize%64))&1 != 0
}

// mark records a line as dirty.
func (m *Memory) mark(at Offset) {
	m.yield()
	line, chunk := uint64(at)/uint64(LineSize), uint64(at)/uint64(ChunkSize)
	if word := (*uint64)(unsafe.Add(m.lines, line/64*uint64(mapped.MarksSize))); atomic.LoadUint64(word)>>(line%64)&1 == 0 {
		atomic.OrUint64(word, 1<<(line%64))
		m.fresh++
	}
	mapped.SetBit(&m.shared.DirtyChunks[chunk/64], chunk)
	if m.fresh >= checkpoint.PaceLines {
		m.pace()
	}
}

// pace reports the lines that m has marked. Where the disk is short, that may hold it back for a checkpoint.
func (m *Memory) pace() {
	if m.heap.checkpointer != nil {
		m.heap.checkpointer.Pace(m.fresh)
	}
	m.fresh = 0
}

// write is the three parts of a tracked write, with a simulator's chance to stop
// after each. CAS and CASCell repeat them inline when there is none.
func (m *Memory) write(at Offset, change func() bool) bool {
	if at >= m.limit {
		m.reach(at)
	}
	m.announce(at)
	m.yield()
	if !change() {
		return false
	}
	m.mark(at)
	return true
}

// Store writes a word.
func (m *Memory) Store(at Offset, value uint64) {
	m.write(at, func() bool { atomic.StoreUint64(m.word(at), value); return true })
}

// Add adds to a word and returns the sum.
func (m *Memory) Add(at Offset, delta uint64) (sum uint64) {
	m.write(at, func() bool { sum = atomic.AddUint64(m.word(at), delta); return true })
	return sum
}

// CAS replaces a word if it holds old. The word may be the value half of a cell.
func (m *Memory) CAS(at Offset, old, value uint64) bool {
	if at >= m.limit {
		return m.write(at, func() bool { return atomic.CompareAndSwapUint64(m.word(at), old, value) })
	}
	m.announce(at)
	if !atomic.CompareAndSwapUint64(m.word(at), old, value) {
		return false
	}
	if !m.marked(at) {
		m.mark(at)
	}
	return true
}

// CASCell replaces a cell if it holds old.
func (m *Memory) CASCell(at Offset, old, cell Cell) bool {
	if at >= m.limit {
		return m.writeCell(at, old, cell)
	}
	m.announce(at)
	if !casCell(m.word(at), old.Value, old.Stamp, cell.Value, cell.Stamp) {
		return false
	}
	if !m.marked(at) {
		m.mark(at)
	}
	return true
}

//go:noinline
func (m *Memory) writeCell(at Offset, old, cell Cell) bool {
	return m.write(at, func() bool { return casCell(m.word(at), old.Value, old.Stamp, cell.Value, cell.Stamp) })
}

// Update sets and clears bits of a word, unless it already reads that way.
func (m *Memory) Update(at Offset, set, unset uint64) {
	for {
		old := m.Load(at)
		if want := old&^unset | set; want == old || m.CAS(at, old, want) {
			return
		}
	}
}

// Own reads a word of the slot's page that only its holder writes.
func (m *Memory) Own(f Field) uint64 { return m.own[f%PageFields] }

// SetOwn writes a word of the slot's page. It follows every earlier write, but
// is no fence: later loads may pass it.
func (m *Memory) SetOwn(f Field, value uint64) {
	m.yield()
	self := m.self
	system.StoreRelease(&self.Count, self.Count+1)
	system.StoreRelease(&m.own[f%PageFields], value)
	// The atomic load keeps the compiler from dropping the first store as dead.
	system.StoreRelease(&self.Count, atomic.LoadUint64(&self.Count)+1)
}

// Draft writes a word of the slot's page that means nothing until a later SetOwn.
func (m *Memory) Draft(f Field, value uint64) { system.StoreRelease(&m.own[f%PageFields], value) }

// Bytes returns a view of the heap. The caller must own or protect the memory,
// and must not let the slice reach a user.
func (m *Memory) Bytes(at Offset, size Size) []byte {
	if last := at.Plus(size) - 1; last >= m.limit {
		rarely((*Memory).reachRange, m, at, last)
	}
	return unsafe.Slice((*byte)(unsafe.Add(m.base, at)), size)
}

// Words is Bytes for memory that is read or prepared as words.
func (m *Memory) Words(at Offset, count int) []uint64 {
	if last := at.Plus(Size(count)*WordSize) - 1; last >= m.limit {
		rarely((*Memory).reachRange, m, at, last)
	}
	return unsafe.Slice(m.word(at), count)
}

// Block is Words and Bytes for one range. The words leave out any odd bytes at its end.
func (m *Memory) Block(at Offset, size Size) ([]uint64, []byte) {
	if last := at.Plus(size) - 1; last >= m.limit {
		rarely((*Memory).reachRange, m, at, last)
	}
	return unsafe.Slice(m.word(at), size/WordSize), unsafe.Slice((*byte)(unsafe.Add(m.base, at)), size)
}

// Flush names a range written through Bytes or Words. The next Fence makes it persistent.
func (m *Memory) Flush(at Offset, size Size) {
	m.flushed = append(m.flushed, Span{Start: at, Size: size})
}

// Fence orders all earlier writes before all later word and cell operations, and hands the
// flushed ranges to the next checkpoint.
func (m *Memory) Fence() {
	m.yield()
	atomic.AddUint64(&m.barrier, 1)
	for i := 0; i < len(m.flushed); {
		span := m.flushed[i]
		// A batch's nodes follow each other, and a page of them is marked with one locked instruction.
		// More than a page would escape the pacing, which comes between spans.
		for i++; i < len(m.flushed) && span.Size < PageSize && Size(m.flushed[i].Start-span.Start) < span.Size+LineSize; i++ {
			span.Size = max(span.Size, Size(m.flushed[i].End()-span.Start))
		}
		if !m.markedSpan(span) {
			m.markSpan(span)
		}
	}
	m.flushed = m.flushed[:0]
}

// Publish is Fence if there are flushed ranges, and otherwise costs nothing.
func (m *Memory) Publish() {
	if len(m.flushed) > 0 {
		m.Fence()
	}
}

// markedSpan is marked for all of a span. It only knows of one that lies within a page.
func (m *Memory) markedSpan(span Span) bool {
	first, last := Size(span.Start), Size(span.End())-1
	lines := atomic.LoadUint64((*uint64)(unsafe.Add(m.lines, first/PageSize*mapped.MarksSize)))
	wanted := uint64(2)<<(last/LineSize%64) - uint64(1)<<(first/LineSize%64)
	return first^last < PageSize && lines&wanted == wanted && m.shared.DirtyChunks.Has(layout.Chunk(first/ChunkSize))
}

func (m *Memory) markSpan(span Span) {
	line, end := uint64(span.Start)/uint64(LineSize), (uint64(span.End())+uint64(LineSize)-1)/uint64(LineSize)
	for line < end {
		count := min(end-line, 64-line%64)
		bits := ^uint64(0) >> (64 - count) << (line % 64)
		if word := (*uint64)(unsafe.Add(m.lines, line/64*uint64(mapped.MarksSize))); atomic.LoadUint64(word)&bits != bits {
			atomic.OrUint64(word, bits)
			m.fresh += int(count)
		}
		chunk := line / uint64(ChunkSize/LineSize)
		mapped.SetBit(&m.shared.DirtyChunks[chunk/64], chunk)
		line += count
	}
	if m.fresh >= checkpoint.PaceLines {
		m.pace()
	}
}

// Enter starts an operation. It waits, briefly, while a checkpointer has the gate up.
func (m *Memory) Enter() {
	if atomic.LoadUint64(&m.shared.Gate) != 0 {
		m.waitAtGate()
	}
}

func (m *Memory) waitAtGate() {
	if m.step != nil {
		m.step()
		return
	}
	cut.WaitAtGate(&m.shared.Gate)
}
