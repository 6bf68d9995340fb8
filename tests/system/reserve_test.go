//go:build linux

package system

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/testbed"
)

// Draining so many values from between as many others changes more than the journal holds.
const interleaved = 300_000

// tenantRole fills a store as an ordinary user. At an order it frees some chunks, and changes the others.
var tenantRole = testbed.NewRole("tenant", func(arguments []string) {
	check(syscall.Setuid(service))
	st := must(nvstore.Open(arguments[0], &nvstore.Options{SyncInterval: -1}))
	inbox, outbox, large := must(st.Deque("inbox")), must(st.Deque("outbox")), must(st.Deque("large"))
	for range interleaved {
		check(errors.Join(inbox.PushBack([]byte("in")), outbox.PushBack([]byte("out"))))
	}
	for range 8 {
		check(large.PushBack(make([]byte, miB)))
	}
	check(st.Sync(context.Background()))
	fmt.Println("filled")
	awaitOrder()
	for _, d := range []*nvstore.Deque{outbox, large} {
		for range must(d.Len()) {
			must(d.PopFront())
		}
	}
	fmt.Println(errors.Is(st.Sync(context.Background()), nvstore.ErrFull))
	awaitOrder()
})

// Blocks that the heap lent to the journal would go to root, and a restore could not get them back.
func TestRootsReserveSwallowsNothing(t *testing.T) {
	base, disk := sharedDirectory(t), testbed.NewDisk(t, "ext4", testbed.SmallestDisk)
	disk.KeepForRoot()
	succeed(t, os.Chown(disk.Dir, service, service))
	dir, filler := filepath.Join(disk.Dir, "store"), filepath.Join(disk.Dir, "filler")
	tenant := tenantRole.Start(t, dir)
	tenant.Hear()
	fill(disk.Dir)
	succeed(t, os.Truncate(filler, int64(sizeOf(filler))-4*miB))
	tenant.Tell("drain")
	if tenant.Hear() != "true" {
		t.Fatal("the checkpoint found room")
	}
	succeed(t, disk.Cut())
	tenant.Kill()
	disk.Remount()
	as(t, service, base, fmt.Sprintf(`test "$(nvstore pop %s outbox)" = out`, dir))
}
