package meta

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"github.com/cockroachdb/pebble"

	"github.com/nvstore/nvstore/allocator"
	"github.com/nvstore/nvstore/internal/folder"
	"github.com/nvstore/nvstore/pmem"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newStore(t *testing.T, dir string) *folder.Folder {
	store, err := folder.Open(dir)
	must(t, err)
	t.Cleanup(func() { must(t, store.Close()) })
	store.Access.Mode = 0o600
	return store
}

func pathIn(store *folder.Folder, name string) string { return filepath.Join(store.Name(), at(name)) }

func note(store *folder.Folder, detail string) error {
	return Update(store, 0, func(r *Records) error {
		r.Append(Event{Kind: Recovery, Detail: detail})
		return nil
	})
}

func read(t *testing.T, store *folder.Folder) *Records {
	t.Helper()
	r, err := ReadIn(store)
	must(t, err)
	return r
}

func TestRecordsComeBackExactly(t *testing.T) {
	store := newStore(t, t.TempDir())
	want := Records{Containers: []Container{{ID: 1<<64 - 1, Entry: 64, Name: []byte("\xff\n"), Kind: "queue", Settings: []byte{0}, Parts: []Part{{1, 2, 3}}}}}
	want.Append(Event{Time: time.Unix(5, 6).UTC(), Kind: Recovery, Client: []byte("\x80"), TookEffect: true})
	want.SetCheckpoint(Checkpoint{
		Totals{Time: time.Unix(7, 0).UTC(), Checkpoint: 9, Blocks: 3},
		[]allocator.ChunkUse{{Start: pmem.DataStart.Plus(9 * pmem.ChunkSize), BlockSize: 48, Blocks: 3}},
	})
	must(t, Update(store, 0, func(r *Records) error { *r = want; return nil }))
	if got := read(t, store); !reflect.DeepEqual(*got, want) {
		t.Fatalf("got %+v, want %+v", *got, want)
	}

	db, err := pebble.Open(pathIn(store, ""), &pebble.Options{ReadOnly: true, Logger: silence{}})
	must(t, err)
	var direct Records
	_, err = load(db, &direct)
	if must(t, errors.Join(err, db.Close())); !reflect.DeepEqual(direct, want) {
		t.Fatalf("pebble itself reads %+v", direct)
	}
}

func TestSizeIsBounded(t *testing.T) {
	store := newStore(t, t.TempDir())
	start, now := time.Unix(0, 0), time.Unix(0, 0)
	for range 20 {
		must(t, Update(store, 0, func(r *Records) error {
			for range 100 {
				now = now.Add(time.Minute)
				r.Append(Event{Time: now, Kind: Recovery, Detail: now.String()})
				r.SetCheckpoint(Checkpoint{Totals: Totals{Time: now}})
			}
			return nil
		}))
	}
	r := read(t, store)
	if len(r.Events) != MaxEvents || r.Events[MaxEvents-1].Number != 2000 || len(r.Totals) != MaxTotals {
		t.Fatalf("%d events and %d totals", len(r.Events), len(r.Totals))
	}
	if first, recent := r.Totals[0].Time, r.Totals[MaxTotals-2].Time; first.Sub(start) != time.Minute || now.Sub(recent) != time.Minute {
		t.Fatalf("the series starts at %v, and its last point but one is at %v", first, recent)
	}
	if entries, _ := os.ReadDir(pathIn(store, "")); SizeIn(store) > 512<<10 || len(entries) > 16 {
		t.Fatalf("%d bytes in %d files", SizeIn(store), len(entries))
	}
}

func TestNoChangeWritesNothing(t *testing.T) {
	store := newStore(t, t.TempDir())
	must(t, Update(store, 0, func(*Records) error { return nil }))
	if _, err := os.Stat(pathIn(store, "")); err == nil {
		t.Fatal("meta/ was made")
	}
}

func TestFilesHaveTheStoresPermissions(t *testing.T) {
	store := newStore(t, t.TempDir())
	store.Access.Mode = 0o660
	must(t, note(store, "one"))
	paths, _ := filepath.Glob(pathIn(store, "*"))
	for _, path := range append(paths, pathIn(store, "")) {
		info, err := os.Stat(path)
		if must(t, err); info.Mode() != 0o660 && info.Mode() != os.ModeDir|0o770 {
			t.Errorf("%s has mode %v", path, info.Mode())
		}
	}
}

func TestDamageIsReportedAndReplaced(t *testing.T) {
	store := newStore(t, t.TempDir())
	must(t, note(store, "one"))
	found, err := directory{Folder: store}.readFiles()
	must(t, err)
	found[indexName] = found.index()
	for name, sound := range found {
		path := pathIn(store, name)
		for at := 0; at < len(sound); at += 1 + len(sound)/20 {
			sound[at] ^= 4
			must(t, os.WriteFile(path, sound, 0o600))
			if _, err := ReadIn(store); !errors.Is(err, ErrDamaged) {
				t.Fatalf("byte %d of %s: %v", at, name, err)
			}
			sound[at] ^= 4
		}
		must(t, os.WriteFile(path, sound, 0o600))
	}
	must(t, os.Truncate(pathIn(store, indexName), 0))
	must(t, note(store, "two"))
	if events := read(t, store).Events; len(events) != 2 || events[0].Kind != Reset || events[1].Detail != "two" {
		t.Fatalf("%+v", events)
	}
}

func TestAnUnfinishedUpdateLeavesTheOldRecords(t *testing.T) {
	store := newStore(t, t.TempDir())
	must(t, note(store, "one"))
	before, err := directory{Folder: store}.readFiles()
	must(t, err)
	must(t, note(store, "lost"))
	before[indexName] = before.index()
	for name, data := range before {
		must(t, os.WriteFile(pathIn(store, name), data, 0o600))
	}
	must(t, note(store, "two"))
	if events := read(t, store).Events; len(events) != 2 || events[1].Detail != "two" {
		t.Fatalf("%+v", events)
	}
}

func TestReadersNeedNoLock(t *testing.T) {
	store := newStore(t, t.TempDir())
	done := make(chan error)
	go func() {
		var err error
		for i := range 30 {
			err = errors.Join(err, note(store, fmt.Sprint(i)))
		}
		done <- err
	}()
	for seen := 0; seen < 30 && !t.Failed(); {
		r, err := ReadIn(store)
		if err != nil || len(r.Events) < seen {
			t.Errorf("after %d events: %+v, %v", seen, r, err)
			break
		}
		seen = len(r.Events)
	}
	must(t, <-done)
}
