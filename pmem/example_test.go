package pmem_test

import (
	"context"
	"fmt"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/pmem"
)

// Plain bytes are written, flushed and fenced, and only then published in a root.
// To survive a crash between Store and Settle, this also needs a record: see package backup.
func ExampleMemory() {
	heap, _ := pmem.NewVolatile(16 << 20)
	defer heap.Close(context.Background())
	m, _ := heap.TakeNew()
	arena := allocator.Open(m)

	block, _ := arena.Allocate(5, allocator.Growing)
	copy(m.Bytes(block, 5), "hello")
	m.Flush(block, 5)
	m.Fence()
	m.Store(pmem.Root(0), uint64(block))
	arena.Settle(true)

	cut, _ := heap.Cut(context.Background())
	defer cut.Close(context.Background())
	reader, _ := cut.TakeNew()
	fmt.Printf("%s\n", reader.Bytes(pmem.Offset(reader.Load(pmem.Root(0))), 5))
	// Output: hello
}
