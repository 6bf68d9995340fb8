//go:build linux

package system

import (
	"bufio"
	"context"
	"errors"
	"flag"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/pmem"
)

var soak = flag.Bool("soak", false, "run the tests at their full sizes")

func TestMain(m *testing.M) {
	testbed.Play()
	testbed.Isolate()
	dir := must(os.MkdirTemp("", "nvstore-system-"))
	defer os.RemoveAll(dir)
	program = sync.OnceValues(func() (string, error) { return testbed.BuildCommand(dir) })
	m.Run()
}

var program func() (string, error)

// command starts nvstore.
func command(t *testing.T, arguments ...string) *testbed.Child {
	t.Helper()
	path, err := program()
	succeed(t, err)
	return testbed.Start(t, exec.Command(path, arguments...))
}

const (
	kiB = 1 << 10
	miB = 1 << 20
)

// sized returns the size of a test's ordinary run, or of its soak.
func sized(slice, full int) int {
	if *soak {
		return full
	}
	return slice
}

// check and must are for roles too, which fail by panicking.
func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func succeed(t *testing.T, err error) {
	t.Helper()
	testbed.Succeed(t, err)
}

func fail(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func number(text string) int { return must(strconv.Atoi(text)) }

var orders = bufio.NewReader(os.Stdin)

// awaitOrder blocks a role until its test tells it something.
func awaitOrder() { must(orders.ReadString('\n')) }

// open returns a store that is checked and closed when the test ends, unless the test closes it.
func open(t *testing.T, dir string, options *nvstore.Options) *nvstore.Store {
	t.Helper()
	st, err := nvstore.Open(dir, options)
	succeed(t, err)
	t.Cleanup(func() {
		if err := errors.Join(st.Check(context.Background()), st.Close()); !errors.Is(err, nvstore.ErrClosed) {
			succeed(t, err)
		}
	})
	return st
}

func heapOf(st *nvstore.Store) *pmem.Heap { return (*session.Store)(st).Heap() }

// diskUsage returns the bytes of disk that a directory takes.
func diskUsage(t *testing.T, dir string) (total int) {
	t.Helper()
	succeed(t, filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			total += int(info.Sys().(*syscall.Stat_t).Blocks) * 512
		} else if !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	}))
	return total
}

// eventually polls a condition, for far longer than it should need.
func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
