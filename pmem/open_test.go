//go:build (linux || darwin) && (amd64 || arm64)

package pmem

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/peers"
	"github.com/nvstore/nvstore/pmem/internal/store"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// fingerprint changes if anything in a directory does.
func fingerprint(t *testing.T, dir string) string {
	t.Helper()
	var text strings.Builder
	for _, entry := range get(os.ReadDir(dir)) {
		if entry.IsDir() {
			fmt.Fprintln(&text, entry.Name())
			continue
		}
		p, sum := readPlatter(filepath.Join(dir, entry.Name()), Offset(MaxHeapSize)), uint32(0)
		for _, at := range slices.Sorted(maps.Keys(p.pages)) {
			sum = crc.Extend(sum+uint32(at), p.pages[at][:])
		}
		fmt.Fprintln(&text, entry.Name(), p.length, sum)
	}
	return text.String()
}

func overwrite(t *testing.T, dir, name string, at Offset, data []byte) {
	t.Helper()
	f := get(os.OpenFile(filepath.Join(dir, name), os.O_WRONLY, 0))
	get(f.WriteAt(data, int64(at)))
	must(t, f.Close())
}

// killedStore has 30 synced writes and 10 more.
func killedStore(t *testing.T, options Options) string {
	dir := storePath(t)
	h := open(t, dir, options)
	l := resumeLedger(takeSlot(h))
	l.write(30)
	must(t, h.Sync(background))
	l.write(10)
	crash(h)
	return dir
}

func briefly(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(background, 20*time.Millisecond)
	t.Cleanup(cancel)
	return ctx
}

func wantHolderNamed(t *testing.T, err error) {
	t.Helper()
	wantError(t, err, context.DeadlineExceeded)
	if !strings.Contains(err.Error(), fmt.Sprint("pid ", os.Getpid())) {
		t.Fatalf("%q does not name the holder", err)
	}
}

func TestRefusalsChangeNothing(t *testing.T) {
	write := func(dir, name string) {
		must(t, os.MkdirAll(dir, 0o700))
		must(t, os.WriteFile(filepath.Join(dir, name), []byte("mine"), 0o600))
	}
	closed := func(dir string) { must(t, open(t, dir, Options{}).Close(background)) }
	for name, each := range map[string]struct {
		prepare func(dir string)
		options Options
		want    error
	}{
		"empty":           {func(dir string) { must(t, os.Mkdir(dir, 0o700)) }, Options{}, ErrNoStore},
		"foreign":         {func(dir string) { write(dir, "notes") }, Options{Create: true}, ErrForeign},
		"foreign heap":    {func(dir string) { write(dir, format.HeapName) }, Options{Create: true}, ErrForeign},
		"foreign journal": {func(dir string) { write(dir, format.JournalName) }, Options{Create: true}, ErrForeign},
		"newer": {func(dir string) {
			closed(dir)
			record := (&format.Superblock{}).Encode()
			record[8]++
			binary.LittleEndian.PutUint32(record[12:], crc.Extend(crc.Sum(record[:12]), record[16:]))
			overwrite(t, dir, format.JournalName, 0, record)
		}, Options{Create: true}, ErrNewerFormat},
		"other layout": {func(dir string) { open(t, dir, Options{}).region.Control.Layout++ }, Options{}, ErrIncompatible},
		"in use":       {func(dir string) { open(t, dir, Options{}) }, Options{FromCheckpoint: true}, ErrInUse},
		"no journal":   {func(dir string) { closed(dir); must(t, os.Remove(filepath.Join(dir, format.JournalName))) }, Options{Create: true}, ErrCorrupt},
		"no image":     {func(dir string) { closed(dir); must(t, os.Remove(filepath.Join(dir, format.ImageName))) }, Options{Create: true}, ErrCorrupt},
		"short image":  {func(dir string) { closed(dir); must(t, os.Truncate(filepath.Join(dir, format.ImageName), 8192)) }, Options{}, ErrCorrupt},
		"short heap":   {func(dir string) { closed(dir); must(t, os.Truncate(filepath.Join(dir, format.HeapName), 8192)) }, Options{}, ErrCorrupt},
		"rotten heap":  {func(dir string) { closed(dir); overwrite(t, dir, format.HeapName, 8, []byte{9}) }, Options{}, ErrCorrupt},
	} {
		dir := storePath(t)
		each.prepare(dir)
		before := fingerprint(t, dir)
		if _, err := Open(background, dir, each.options); !errors.Is(err, each.want) {
			t.Errorf("%s: got %v, want %v", name, err, each.want)
		}
		wantEqual(t, name, fingerprint(t, dir), before)
	}
	absent := storePath(t)
	_, err := Open(background, absent, Options{})
	wantError(t, err, ErrNoStore)
	_, err = os.Stat(absent)
	wantError(t, err, fs.ErrNotExist)
}

func TestNewStoreIsPrivateAndSmall(t *testing.T) {
	for mode, want := range map[fs.FileMode]fs.FileMode{0: 0o600, 0o660: 0o660} {
		dir := filepath.Join(t.TempDir(), "a", "store")
		stats := open(t, dir, Options{Mode: mode}).Stats()
		for _, name := range []string{format.HeapName, format.ImageName, format.JournalName, format.ControlName} {
			wantEqual(t, name, get(os.Stat(filepath.Join(dir, name))).Mode(), want)
		}
		wantEqual(t, "the directory", get(os.Stat(dir)).Mode().Perm(), want|want&0o444>>2)
		if total := stats.HeapDisk + stats.ImageDisk + stats.JournalDisk + stats.ControlDisk; total > 13<<20 {
			t.Fatalf("an empty store takes %d bytes", total)
		}
	}
}

func TestWhenTheHeapIsTrusted(t *testing.T) {
	mount := func(instance uint64) Options {
		return Options{machine: system.Machine{CacheID: func(*os.File) system.CacheID { return system.CacheID{Boot: 1, Mount: instance} }}}
	}
	forced := afterBoot(1)
	forced.FromCheckpoint = true
	for name, each := range map[string]struct {
		meanwhile func(dir string)
		options   Options
		cause     RollbackCause
	}{
		"kill":              {nil, afterBoot(1), 0},
		"mount not seen":    {nil, mount(0), 0},
		"control lost":      {func(dir string) { must(t, os.Remove(filepath.Join(dir, format.ControlName))) }, afterBoot(1), 0},
		"other layout":      {func(dir string) { overwrite(t, dir, format.ControlName, 0, []byte{0xff}) }, afterBoot(1), 0},
		"reboot":            {nil, afterBoot(2), store.CacheLost},
		"remount":           {nil, mount(2), store.CacheLost},
		"stale heap":        {func(dir string) { overwrite(t, dir, format.HeapName, layout.CheckpointWord, layout.Zeros[:8]) }, afterBoot(1), store.StaleHeap},
		"forced":            {nil, forced, store.Forced},
		"forced, no heap":   {func(dir string) { must(t, os.Remove(filepath.Join(dir, format.HeapName))) }, forced, store.Forced},
		"superblock rotten": {func(dir string) { overwrite(t, dir, format.JournalName, 0, layout.Zeros[:PageSize]) }, afterBoot(2), store.CacheLost},
	} {
		t.Run(name, func(t *testing.T) {
			dir := killedStore(t, afterBoot(1))
			incarnation := binary.LittleEndian.Uint64(readPlatter(filepath.Join(dir, format.HeapName), 1).pages[0][layout.IncarnationWord:])
			if each.meanwhile != nil {
				each.meanwhile(dir)
			}
			h := open(t, dir, each.options)
			want, wantRollback := uint64(40), Rollback{}
			if each.cause != 0 {
				want, wantRollback = 30, Rollback{Checkpoint: 1, Cause: each.cause}
			}
			rollback, _ := h.Rollback()
			wantEqual(t, "the rollback", rollback, wantRollback)
			wantEqual(t, "the writes", ledgerProgress(h, 0), want)
			wantEqual(t, "the same incarnation", h.Incarnation() == incarnation, false)
			must(t, h.Sync(background))
			crash(h)
			must(t, auditLedger(open(t, dir, afterBoot(3)), ledgerState{want}))
		})
	}
}

func TestRealCacheID(t *testing.T) {
	dir := killedStore(t, Options{})
	image := map[string]platter{}
	for _, name := range []string{format.HeapName, format.ImageName, format.JournalName, format.ControlName} {
		image[name] = readPlatter(filepath.Join(dir, name), Offset(MaxHeapSize))
	}
	saveImage(image, dir+".copy")
	wantEqual(t, "the writes after a kill", ledgerProgress(open(t, dir, Options{}), 0), 40)
	wantEqual(t, "the writes in a copy", ledgerProgress(open(t, dir+".copy", Options{}), 0), 30)
}

func TestOnlyTheLastCloseMarksTheHeapClean(t *testing.T) {
	dir := storePath(t)
	first, second := open(t, dir, afterBoot(1)), open(t, dir, afterBoot(1))
	must(t, first.Close(background))
	wantEqual(t, "the state", get2(format.ReadSuperblock(second.store.Journal)).State, format.HeapInUse)
	resumeLedger(takeSlot(second)).write(9)
	must(t, second.Close(background))
	h := open(t, dir, afterBoot(2))
	_, rolledBack := h.Rollback()
	wantEqual(t, "rolled back", rolledBack, false)
	must(t, auditLedger(h, ledgerState{9}))
}

func get2[T, U any](value T, _ U, err error) T { return get(value, err) }

func TestFailedHeapSyncIsNotForgotten(t *testing.T) {
	dir, failing, options := storePath(t), false, Options{}
	options.machine.Disk = func(call system.Call) error {
		if failing && call.Kind == system.Sync && call.File.Name == format.HeapName {
			return syscall.EIO
		}
		return call.Perform()
	}
	h := open(t, dir, options)
	resumeLedger(takeSlot(h)).write(9)
	failing = true
	wantError(t, h.Close(background), syscall.EIO)
	h = open(t, dir, Options{})
	rollback, _ := h.Rollback()
	wantEqual(t, "the cause", rollback.Cause, store.Unfinished)
	must(t, auditLedger(h, ledgerState{9}))
}

func TestSettleRunsUntilItFinishes(t *testing.T) {
	dir, runs, options := killedStore(t, afterBoot(1)), 0, afterBoot(2)
	options.Settle = func(h *Heap) error {
		runs++
		rollback, _ := h.Rollback()
		wantEqual(t, "the cause", rollback.Cause, store.CacheLost)
		wantEqual(t, "the holder", h.Holder(0), peers.Former)
		_, err := Open(briefly(t), dir, options)
		wantHolderNamed(t, err)
		if takeSlot(h); runs == 1 {
			panic(killed{})
		}
		return h.Sync(background)
	}
	func() {
		defer surviveKill()
		open(t, dir, options)
	}()
	h := open(t, dir, options)
	crash(open(t, dir, options))
	crash(h)
	wantEqual(t, "the holder after a kill", open(t, dir, options).Holder(0), h.Process())
	wantEqual(t, "the runs", runs, 2)
}

func TestLivenessAndTheMetaLock(t *testing.T) {
	dir := storePath(t)
	first, second := open(t, dir, Options{}), open(t, dir, Options{})
	wantEqual(t, "alive", second.Alive(first.Process()) && second.Alive(second.Process()), true)
	wantEqual(t, "the processes", len(second.Stats().Processes), 2)
	get(first.Lock(background, MetaLock))
	for _, h := range []*Heap{first, second} {
		_, err := h.Lock(briefly(t), MetaLock)
		wantHolderNamed(t, err)
	}
	crash(first)
	wantEqual(t, "alive", second.Alive(first.Process()) || second.Alive(0) || second.Alive(peers.Former), false)
	for range 2 {
		get(second.Lock(background, MetaLock))()
	}
	if third := open(t, dir, Options{}); third.Process() <= second.Process() {
		t.Fatal("an id was issued again")
	}
}

func TestWantOfDescriptorsIsNoReasonToRestore(t *testing.T) {
	dir := killedStore(t, Options{})
	var usual syscall.Rlimit
	must(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &usual))
	for scarce := (syscall.Rlimit{Max: usual.Max}); ; scarce.Cur++ {
		must(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &scarce))
		h, err := Open(background, dir, Options{})
		must(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &usual))
		if !errors.Is(err, syscall.EMFILE) {
			wantEqual(t, "the writes", ledgerProgress(keep(t, h, err), 0), 40)
			return
		}
	}
}
