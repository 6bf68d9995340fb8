// qemu does not pass madvise on to the kernel.

//go:build (amd64 || arm64) && !emulated

package pmem

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
)

// It can fail only where the disk reads ahead by more than a chunk, and the filesystem has large folios.
func TestWritesToAColdHeapFillNoHole(t *testing.T) {
	t.Parallel()
	for name, read := range map[string]func(t *testing.T, path string){
		"at once": func(*testing.T, string) {},
		"after a check": func(t *testing.T, path string) {
			private, err := OpenPrivate(background, path, SourceCurrent)
			must(t, err)
			must(t, private.Close(background))
		},
		"after a backup": func(t *testing.T, path string) {
			_, err := os.ReadFile(filepath.Join(path, format.HeapName))
			must(t, err)
		},
	} {
		t.Run(name, func(t *testing.T) { writeColdHeap(t, read) })
	}
}

func writeColdHeap(t *testing.T, read func(t *testing.T, path string)) {
	const chunks = 160
	path := filepath.Join(t.TempDir(), "store")
	h := open(t, path, Options{})
	m := takeSlot(h)
	var kept []Span
	for index := range Size(chunks) {
		if span := (Span{Start: layout.InitialExtent.Plus(index * ChunkSize), Size: ChunkSize}); index%4 != 2 {
			must(t, m.Reserve(span))
			kept = append(kept, span)
		}
	}
	must(t, h.Close(background))
	heap, err := os.Open(filepath.Join(path, format.HeapName))
	must(t, err)
	must(t, unix.Fadvise(int(heap.Fd()), 0, 0, unix.FADV_DONTNEED))
	must(t, heap.Close())
	read(t, path)

	h = open(t, path, Options{})
	m, before := takeSlot(h), h.Stats().HeapDisk
	for _, span := range kept {
		for at := span.Start; at < span.End(); at = at.Plus(PageSize) {
			m.Store(at, 1)
		}
	}
	if after := h.Stats().HeapDisk; after >= before+ChunkSize {
		t.Errorf("the heap has grown from %d bytes of disk to %d", before, after)
	}
}
