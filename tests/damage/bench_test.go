package damage

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"testing"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

// BenchmarkProportion shows how the time for a value changes with the size of the store.
func BenchmarkProportion(b *testing.B) {
	program := get(testbed.BuildCommand(b.TempDir()))
	for _, count := range []int{1_000_000, 10_000_000} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			dir := b.TempDir()
			st := get(nvstore.Open(dir, nil))
			deque := get(st.Deque("deque"))
			for range count / 1000 {
				must(b, deque.Back().PushAll(slices.Repeat([][]byte{[]byte("sixteen bytes...")}, 1000)))
			}
			must(b, st.Close())
			measure := func(name string, run func(*testing.B)) {
				b.Run(name, func(b *testing.B) {
					for b.Loop() {
						run(b)
					}
					b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*count), "ns/value")
				})
			}
			repair := func(b *testing.B) {
				dest := b.TempDir()
				get(recovery.Repair(b.Context(), dir, dest, recovery.RepairOptions{}))
				must(b, os.RemoveAll(dest))
			}
			measure("inspect", func(b *testing.B) {
				must(b, pmem.Glance(b.Context(), dir, func(h *pmem.Heap) { recovery.Inspect(h) }))
			})
			measure("check", func(b *testing.B) { must(b, checkStore(b, dir)) })
			measure("dump", func(b *testing.B) { must(b, exec.CommandContext(b.Context(), program, "dump", dir).Run()) })
			measure("repair", repair)
			var anchor pmem.Offset
			withCopy(b, dir, func(x *op.Client) { anchor = get(catalog.Find(x, "deque")).Structures[0].Root })
			harm{files: both, apply: setWord(anchor+rightAt, 0)}.inflict(b, dir)
			measure("relink", repair)
		})
	}
}
