package meta

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"runtime/debug"
	"testing"
	"time"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/internal/fuzzing"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/nvdeque"
	"github.com/nvstore/nvstore/pmem"
)

// FuzzRecords also lets a repair use the allocator checkpoint, on a heap whose table has been wiped.
func FuzzRecords(f *testing.F) {
	seeds, err := (&Records{
		Containers: []Container{{ID: 1, Name: []byte("\xff"), Kind: "ring", Parts: []Part{{op.RingCode, 2, 3}}}},
		Events:     []Event{{Number: 1, Time: time.Unix(1e9, 5), Kind: Recovery, Client: []byte("c"), Sequence: 7}},
		Totals:     []Totals{{Time: time.Unix(1e9, 0), Blocks: 2}},
		Allocator: Checkpoint{Chunks: []allocator.ChunkUse{
			{Start: pmem.DataStart.Plus(pmem.ChunkSize), BlockSize: 64, Blocks: 2}, {Start: pmem.DataStart.Plus(3 * pmem.ChunkSize), BlockSize: 2 * pmem.ChunkSize, Blocks: 1},
		}},
	}).encode()
	if err != nil {
		f.Fatal(err)
	}
	for key, value := range seeds {
		f.Add([]byte(key), value)
	}
	for _, size := range []pmem.Size{0, 1 << 40, ^pmem.Size(0) - pmem.ChunkSize} {
		f.Add([]byte(allocatorTable.key(0)), encodeChunks([]allocator.ChunkUse{{Start: pmem.DataStart.Plus(pmem.ChunkSize), BlockSize: size}}))
	}
	f.Add([]byte(containerTable.key(1)), []byte(`{}`))
	f.Add([]byte(containerTable.key(1)), []byte(`{"parts":[{"kind":6,"capacity":-3}]}`))
	h := testbed.Heap(f, 16<<20)
	f.Fuzz(func(t *testing.T, key, value []byte) {
		var r, again Records
		var err error
		if fuzzing.Bounded(t, len(value), fuzzing.Parser, func() { err = r.decode(key, value) }); err != nil {
			return
		}
		written, err := r.encode()
		for key, value := range written {
			err = errors.Join(err, again.decode([]byte(key), value))
		}
		if rewritten, _ := again.encode(); err != nil || !reflect.DeepEqual(rewritten, written) {
			t.Fatalf("%+v is read again as %+v, %v", r, again, err)
		}
		for _, c := range r.Containers {
			if e := c.Rebuild(op.Kinds{op.RingCode: nvdeque.Ring{}}); e != nil && (e.ID() != c.ID || uint(e.Parts[0].Capacity) > op.MaxCapacity) {
				t.Errorf("%+v is rebuilt as %+v", c, e)
			}
		}
		h.Reset()
		m, err := h.TakeNew()
		must(t, err)
		fuzzing.Bounded(t, len(value), fuzzing.Request, func() {
			defer op.Guard(debug.SetPanicOnFault(true), &err)
			allocator.Open(m).Restore(r.Allocator.Chunks)
		})
		must(t, err)
	})
}

// FuzzIndex gives any lines a sound checksum. They must name the files as they are, or be damage.
func FuzzIndex(f *testing.F) {
	contents := make([]byte, 64<<10)
	line := fmt.Sprintf("%08x data\n", crc.Sum(contents))
	for _, seed := range []string{line, "", "00000000 ..\n", "00000000 ../heap\n", "no space", line + " data\n data\n data\n data\n data\n data\n data\n data\n"} {
		f.Add(seed)
	}
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, lines string) {
		store := newStore(t, dir)
		must(t, os.MkdirAll(filepath.Join(dir, directoryName), 0o700))
		must(t, os.WriteFile(pathIn(store, "data"), contents, 0o600))
		must(t, os.WriteFile(pathIn(store, indexName), fmt.Appendf(nil, "%s%08x\n", lines, crc.Sum([]byte(lines))), 0o600))
		fuzzing.Bounded(t, len(lines), fuzzing.Parser, func() {
			found, err := directory{Folder: store}.readFiles()
			if err != nil && !errors.Is(err, ErrDamaged) || err == nil && lines != "" && len(found) == 0 || lines == line && err != nil {
				t.Errorf("%q gives %d files, %v", lines, len(found), err)
			}
		})
	})
}
