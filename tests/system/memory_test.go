//go:build linux

package system

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/testbed"
)

// newCgroup makes a memory cgroup inside the test's own, so that the outer limits still hold.
func newCgroup(t *testing.T, limit int) string {
	t.Helper()
	parent, setting := "", "memory.max"
	for line := range strings.Lines(string(must(os.ReadFile("/proc/self/cgroup")))) {
		switch fields := strings.SplitN(strings.TrimSpace(line), ":", 3); {
		case fields[1] == "memory":
			parent, setting = "/sys/fs/cgroup/memory"+fields[2], "memory.limit_in_bytes"
		case fields[1] == "" && parent == "":
			parent = "/sys/fs/cgroup" + fields[2]
		}
	}
	if _, err := os.Stat(filepath.Join(parent, "cgroup.procs")); err != nil {
		t.Skipf("there are no cgroups here: %v", err)
	}
	group := filepath.Join(parent, fmt.Sprintf("nvstore-test-%d", os.Getpid()))
	if err := os.Mkdir(group, 0o755); err != nil {
		t.Skipf("making a cgroup is not allowed here: %v", err)
	}
	t.Cleanup(func() { succeed(t, os.Remove(group)) })
	if err := os.WriteFile(filepath.Join(group, setting), []byte(strconv.Itoa(limit)), 0); err != nil {
		t.Skipf("limiting memory is not allowed here: %v", err)
	}
	return group
}

// bulkRole fills, checkpoints and drains a store. It prints the count, and the most that its Go heap took.
var bulkRole = testbed.NewRole("bulk", func(arguments []string) {
	awaitOrder()
	st := must(nvstore.Open(arguments[0], nil))
	counts := tally{}
	check(produce(st, must(st.Client("a")), number(arguments[1]), number(arguments[2]), func() {}))
	check(st.Sync(context.Background()))
	check(errors.Join(counts.drain(must(st.Deque("inbox"))), st.Close()))
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	fmt.Printf("%d\n%d\n", counts['a'], stats.HeapSys)
})

func TestStoreLargerThanMemory(t *testing.T) {
	const limit, size = 96 * miB, 4000
	dir, count := t.TempDir(), sized(2*limit, 10*limit)/size
	var filesystem unix.Statfs_t
	if succeed(t, unix.Statfs(dir, &filesystem)); filesystem.Type == unix.TMPFS_MAGIC {
		dir = testbed.NewDisk(t, "ext4", int64(4*count*size)).Dir
	}
	group := newCgroup(t, limit)
	child := bulkRole.Start(t, dir, strconv.Itoa(count), strconv.Itoa(size))
	succeed(t, os.WriteFile(filepath.Join(group, "cgroup.procs"), []byte(strconv.Itoa(child.Process.Pid)), 0))
	child.Tell("go")
	drained, goHeap := number(child.Hear()), number(child.Hear())
	child.Wait()
	if t.Logf("%d MiB went through a Go heap of %d MiB", count*size/miB, goHeap/miB); drained != count || goHeap > 24*miB {
		t.Errorf("drained %d of %d values", drained, count)
	}
	if !limitWasMet(group) {
		t.Error("the process never met its memory limit")
	}
	open(t, dir, nil)
}

func limitWasMet(group string) bool {
	if failures, err := os.ReadFile(filepath.Join(group, "memory.failcnt")); err == nil {
		return number(strings.TrimSpace(string(failures))) > 0
	}
	return !strings.Contains(string(must(os.ReadFile(filepath.Join(group, "memory.events")))), "\nmax 0\n")
}
