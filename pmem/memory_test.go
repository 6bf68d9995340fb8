//go:build (linux || darwin) && (amd64 || arm64)

package pmem

import (
	"errors"
	"sync/atomic"
	"testing"

	"github.com/nvstore/nvstore/pmem/internal/cut"
	"github.com/nvstore/nvstore/pmem/internal/layout"
)

// A client with a step function never skips a mark. These have none, so they take
// the paths that real clients do, at each step of a cut that then ends or is killed.
func TestFastWritesAtEveryStepOfACut(t *testing.T) {
	const at = DataStart + Offset(LineSize)
	h := volatileHeap(t)
	for name, write := range map[string]func(m *Memory){
		"CAS":  func(m *Memory) { m.CAS(at, 0, 7) },
		"cell": func(m *Memory) { m.CASCell(at, Cell{}, Cell{7, 7}) },
		"bytes": func(m *Memory) {
			m.Words(at, 1)[0] = 7
			m.Flush(DataStart, 2*LineSize)
			m.Fence()
			m.SetOwn(0, 1)
		},
	} {
		for marks, prepare := range map[string]func(other *Memory){
			"none":          func(*Memory) {},
			"its own":       func(other *Memory) { other.Store(at+16, 1) },
			"a neighbour's": func(other *Memory) { other.Store(DataStart, 1) },
			// Another writer has stalled between a line's mark and its chunk's.
			"half a mark": func(*Memory) {
				atomic.StoreUint64(&h.region.Marks(at).Dirty, layout.LineOf(DataStart)|layout.LineOf(at))
			},
		} {
			for steps, more := 0, true; more; steps++ {
				for _, dies := range []bool{false, true} {
					m, other := get(h.TakeNew()), get(h.TakeNew())
					m.Load(at) // the first access is slow
					prepare(other)
					other.Store(RootsStart, 1)
					cutter := spawn(h, takeCheckpoint)
					more = cutter.run(steps)
					count := m.self.Count
					if write(m); m.self.Count == count {
						t.Fatalf("%s: the write was not announced", name)
					}
					m.Store(RootsStart, 2) // from now on only a mark can show the write
					if !dies {
						cutter.finish()
					}
					if cutter.kill(); checkpointed(t, h, at) != 7 {
						t.Fatalf("%s, with marks %q: the write at step %d is lost", name, marks, steps)
					}
					h.Reset()
				}
			}
		}
	}
}

// outrunningSink stands for writers that dirty many lines in each pass, unless the gate holds them.
type outrunningSink struct {
	m      *Memory
	passes uint64
}

func (s *outrunningSink) Pause(bool) error {
	if s.passes++; s.passes > 10 {
		return errors.New("the cut does not end")
	}
	return nil
}

func (s *outrunningSink) CopyLines(page Offset, _ uint64, _ []byte) error {
	if page == 0 && s.m.shared.Gate == 0 {
		fillChunks(s.m, Span{Start: DataStart, Size: 4 * cut.FewLines * LineSize}, LineSize, s.passes)
		s.m.Store(RootsStart, s.passes)
	}
	return nil
}

func TestWritersThatOutrunACutAreHeldBack(t *testing.T) {
	h := volatileHeap(t)
	c := cut.Cutter{Region: h.region, Guard: h.guard}
	c.Begin(&outrunningSink{m: get(h.TakeNew())})
	must(t, c.Run(background, false))
	wantEqual(t, "the gate", h.region.Control.Gate, 0)
}
