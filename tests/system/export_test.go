//go:build linux

package system

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/testbed"
)

func sizeOf(path string) int {
	info, err := os.Stat(path)
	if err != nil {
		return 0
	}
	return int(info.Size())
}

func TestPopToAFileIsExactlyOnceAcrossPowerCuts(t *testing.T) {
	testbed.NeedMounts(t)
	// On two filesystems, a sync of one does nothing for the other.
	for _, kinds := range [][]string{{"ext4"}, {"xfs"}, {"ext4", "xfs"}} {
		t.Run(fmt.Sprint(kinds), func(t *testing.T) {
			var disks []*testbed.Disk
			for _, kind := range kinds {
				disks = append(disks, testbed.NewDisk(t, kind, testbed.SmallestDisk))
			}
			dir, out := filepath.Join(disks[0].Dir, "store"), filepath.Join(disks[len(disks)-1].Dir, "out")
			pop := func() *testbed.Child {
				return command(t, "pop", dir, "d", "--all", "--client", "exporter", "--to", out)
			}
			var want []byte
			cuts, interrupted := sized(3, 30), 0
			for cut := 0; cut < cuts || interrupted == 0 && cut < 5*cuts; cut++ {
				want = topUp(t, dir, want)
				// The cut comes once the file has grown, at any stage of its sync and the store's.
				due := sizeOf(out) + rand.N(len(want)-sizeOf(out))/2
				child := pop()
				eventually(t, "the file grows", func() bool { return sizeOf(out) > due })
				time.Sleep(rand.N(3 * time.Millisecond))
				// A real cut takes the process and both disks at once. Without this it could act, on the
				// second disk, on a sync that overlapped the first one's shutdown and falsely succeeded.
				_ = child.Process.Signal(syscall.SIGSTOP) // it may have finished
				for _, i := range rand.Perm(len(disks)) {
					succeed(t, disks[i].Cut())
				}
				time.Sleep(rand.N(10 * time.Millisecond))
				child.End()
				for _, disk := range disks {
					disk.Remount()
				}
				if sizeOf(out) < len(want) {
					interrupted++
				}
			}
			pop().Wait()
			if got := must(os.ReadFile(out)); !bytes.Equal(got, want) {
				t.Errorf("the file has %d lines, and differs from the %d pushed", bytes.Count(got, []byte("\n")), bytes.Count(want, []byte("\n")))
			}
			if t.Logf("%d cuts left the file unfinished", interrupted); interrupted == 0 || must(must(open(t, dir, nil).Deque("d")).Len()) != 0 {
				t.Error("no cut interrupted the command, or it left values")
			}
		})
	}
}

// topUp durably pushes distinct lines, and appends them to a text.
func topUp(t *testing.T, dir string, text []byte) []byte {
	t.Helper()
	st := must(nvstore.Open(dir, nil))
	var lines [][]byte
	for range 20_000 {
		line := fmt.Appendf(nil, "the line at offset %d", len(text))
		lines, text = append(lines, line), append(append(text, line...), '\n')
	}
	succeed(t, errors.Join(must(st.Deque("d")).Back().PushAll(lines), st.Close()))
	return text
}
