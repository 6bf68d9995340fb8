//go:build (linux || darwin) && (amd64 || arm64)

package pmem

import (
	"context"
	"errors"
	"os"
	"testing"
	"time"

	"github.com/nvstore/nvstore/pmem/internal/system"
)

// A process stalls before each I/O call of creating and growing a store, and then dies or
// goes on. Meanwhile a rival opens the store, unless it has to wait, and grows it further.
func TestRivalsAtEveryCallOfCreationAndGrowth(t *testing.T) {
	dir, wider := storePath(t), Span{Start: bulk.Start, Size: bulk.Size + ChunkSize}
	grow := func(h *Heap) {
		m := takeSlot(h)
		must(t, m.Reserve(wider))
		fillChunks(m, wider, bulkStride, 1)
	}
	waited, overtook := 0, 0
	for stop, reached := 1, true; reached; stop++ {
		for _, dies := range []bool{false, true} {
			must(t, os.RemoveAll(dir))
			var victim, rival *Heap
			calls, options := 0, Options{Create: true, CheckpointInterval: -1}
			plain := options
			options.machine.Disk = func(call system.Call) (err error) {
				if calls++; calls != stop {
					return call.Perform()
				}
				if rival, err = Open(WithPatience(background, time.Nanosecond), dir, plain); errors.Is(err, context.DeadlineExceeded) {
					waited++
				} else if must(t, err); victim != nil {
					grow(rival)
					overtook++
				}
				if dies {
					panic(killed{})
				}
				return call.Perform()
			}
			func() {
				defer surviveKill()
				victim = get(Open(background, dir, options))
				must(t, takeSlot(victim).Reserve(bulk))
			}()
			if reached = calls >= stop; victim != nil {
				crash(victim)
			}
			if rival == nil {
				rival = get(Open(background, dir, plain))
				grow(rival)
			}
			must(t, errors.Join(auditChunks(rival, wider, bulkStride, 1), rival.Sync(background)))
			if stats := rival.Stats(); min(stats.HeapDisk, stats.ImageDisk, stats.JournalDisk) < stats.Backed {
				t.Fatalf("stopped at call %d: blocks are missing: %+v", stop, stats)
			}
			again := restored(t, rival)
			must(t, errors.Join(auditChunks(again, wider, bulkStride, 1), again.Close(background)))
		}
	}
	if t.Logf("the rival waited %d times and overtook %d", waited, overtook); waited == 0 || overtook == 0 {
		t.Error("the rival missed creation or growth")
	}
}
