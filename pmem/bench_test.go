//go:build (linux || darwin) && (amd64 || arm64)

package pmem

import (
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// BenchmarkSync reports its rate as a multiple of a bare overwrite and sync, taking turns with it.
func BenchmarkSync(b *testing.B) {
	for name, writers := range map[string]int{"1": 1, "64": 64} {
		b.Run(name, func(b *testing.B) {
			dir := b.TempDir()
			bare := &system.File{OS: get(os.Create(filepath.Join(dir, "bare")))}
			defer func() { must(b, bare.Close()) }()
			must(b, bare.Write(0, layout.Zeros[:PageSize]))
			h := open(b, filepath.Join(dir, "store"), Options{CheckpointInterval: defaultCheckpointInterval})
			var ledgers []*ledger
			for range writers {
				ledgers = append(ledgers, resumeLedger(takeSlot(h)))
			}
			const batch = 100
			var theirs, ours time.Duration
			for b.Loop() {
				start := time.Now()
				for range batch {
					must(b, bare.Write(0, layout.Zeros[:128]))
					must(b, bare.Sync())
				}
				theirs += time.Since(start)
				start = time.Now()
				var group sync.WaitGroup
				for _, l := range ledgers {
					group.Go(func() {
						for range batch {
							l.write(8)
							get(0, h.Sync(background))
						}
					})
				}
				group.Wait()
				ours += time.Since(start)
			}
			b.ReportMetric(float64(writers)*float64(theirs)/float64(ours), "x-bare")
		})
	}
}

// BenchmarkFill appends values of 192 bytes while checkpoints run.
func BenchmarkFill(b *testing.B) {
	const size = 3 * LineSize
	h := open(b, filepath.Join(b.TempDir(), "store"), Options{CheckpointInterval: defaultCheckpointInterval})
	m, reserved := takeSlot(h), layout.InitialExtent
	b.SetBytes(int64(size))
	b.ReportAllocs()
	for at := DataStart; b.Loop(); at = at.Plus(size) {
		m.Enter()
		if at.Plus(size) > reserved {
			must(b, m.Reserve(Span{Start: reserved, Size: ChunkSize}))
			reserved = reserved.Plus(ChunkSize)
		}
		copy(m.Bytes(at, size), layout.Zeros[:])
		m.Flush(at, size)
		m.Fence()
		m.Store(RootsStart, uint64(at))
	}
	b.ReportMetric(float64(h.Stats().Checkpoint), "checkpoints")
}

// BenchmarkWake is one hand-over between two attachments.
func BenchmarkWake(b *testing.B) { handOver(b, func(testing.TB, *Heap) {}) }

// BenchmarkWakeInACrowd is the same through their bells.
func BenchmarkWakeInACrowd(b *testing.B) { handOver(b, crowd) }

func handOver(b *testing.B, prepare func(testing.TB, *Heap)) {
	dir := storePath(b)
	var turn atomic.Int64
	var group sync.WaitGroup
	heaps := []*Heap{open(b, dir, Options{}), open(b, dir, Options{})}
	prepare(b, heaps[0])
	prepare(b, heaps[1])
	b.ResetTimer()
	for player, h := range heaps {
		group.Go(func() {
			for mine := player; mine < b.N; mine += 2 {
				get(0, await(background, h, Channel(player), func() bool { return turn.Load() == int64(mine) }))
				turn.Add(1)
				h.Wake(Channel(1 - player))
			}
		})
	}
	group.Wait()
}

func BenchmarkResetAndCut(b *testing.B) {
	h := volatileHeap(b)
	for name, cut := range map[string]bool{"reset": false, "cut and reset": true} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				resumeLedger(takeSlot(h.Attach(nil))).write(8)
				if cut {
					must(b, get(h.Cut(background)).Close(background))
				}
				h.Reset()
			}
		})
	}
}
