package meta

import (
	"crypto/rand"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nvstore/nvstore/pmem"
)

func TestFullDisk(t *testing.T) {
	dir := t.TempDir()
	if err := unix.Mount("tmpfs", dir, "tmpfs", 0, "size=1m"); err != nil {
		t.Skipf("cannot mount a tmpfs: %v", err)
	}
	t.Cleanup(func() { must(t, unix.Unmount(dir, 0)) })
	store := newStore(t, dir)
	filler, err := os.Create(filepath.Join(dir, "filler"))
	must(t, err)
	defer func() { must(t, filler.Close()) }()
	fill := func() {
		if _, err := filler.Write(make([]byte, 2<<20)); !errors.Is(err, unix.ENOSPC) {
			t.Fatalf("the disk is not full: %v", err)
		}
	}

	fill()
	if err := note(store, "no reserve yet"); !errors.Is(err, pmem.ErrFull) {
		t.Fatal(err)
	}
	must(t, filler.Truncate(0))
	must(t, note(store, "first"))
	for range 20 {
		fill()
		must(t, note(store, "on the reserve"))
	}
	err = Update(store, 0, func(r *Records) error {
		r.Containers = []Container{{Settings: make([]byte, 1<<20)}}
		_, err := rand.Read(r.Containers[0].Settings)
		return err
	})
	if r := read(t, store); !errors.Is(err, pmem.ErrFull) || len(r.Events) != 21 || len(r.Containers) != 0 {
		t.Fatalf("%v, with %d events and %d containers", err, len(r.Events), len(r.Containers))
	}
	fill()
	must(t, note(store, "the reserve is back"))
}

func TestWantOfDescriptorsIsNotDamage(t *testing.T) {
	store := newStore(t, t.TempDir())
	must(t, note(store, "kept"))
	var usual unix.Rlimit
	must(t, unix.Getrlimit(unix.RLIMIT_NOFILE, &usual))
	restore := func(*Records) error { return unix.Setrlimit(unix.RLIMIT_NOFILE, &usual) }
	must(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Max: usual.Max}))
	err := Update(store, 0, restore) // the shortage is over by the time of a write
	must(t, restore(nil))
	if events := read(t, store).Events; !errors.Is(err, unix.EMFILE) || len(events) != 1 || events[0].Detail != "kept" {
		t.Fatalf("%v, with the history %+v", err, events)
	}
}
