//go:build (linux || darwin) && (amd64 || arm64)

package pmem

import (
	"path/filepath"
	"testing"

	"github.com/nvstore/nvstore/pmem/internal/store"
)

func TestFoldKeepsTheLastWriteInEachWindow(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "store")
	h := open(t, dir, Options{})
	m := takeSlot(h)
	// Each span has more pages than a fold holds, and two of them lie across a window's edge.
	var spans []Span
	for _, start := range []Size{40 << 20, store.SmallestWindow - ChunkSize, 2*store.SmallestWindow - ChunkSize, 3 * store.SmallestWindow} {
		spans = append(spans, Span{Start: Offset(start), Size: 9 * ChunkSize})
		must(t, m.Reserve(spans[len(spans)-1]))
	}
	must(t, h.Sync(background))
	salts := make([]uint64, len(spans))
	for round, changed := range [][]int{{0, 1, 2, 3}, {3}, {3}, {1}, {0, 3}, {2}, {1, 2}} {
		for _, index := range changed {
			salts[index] = uint64(round)
			fillChunks(m, spans[index], PageSize, salts[index])
		}
		must(t, h.Sync(background))
	}
	must(t, h.Close(background))

	h = open(t, dir, Options{FromCheckpoint: true})
	for index, span := range spans {
		must(t, auditChunks(h, span, PageSize, salts[index]))
	}
}
