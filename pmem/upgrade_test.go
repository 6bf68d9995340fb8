//go:build (linux || darwin) && (amd64 || arm64)

package pmem

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// labels are the places of a store's labels, and the bytes that each covers.
var labels = [...]struct {
	file string
	span Span
}{
	{format.JournalName, Span{Size: 128}}, {format.JournalName, Span{Start: Offset(PageSize), Size: 128}},
	{format.HeapName, Span{Size: LineSize}}, {format.ImageName, Span{Size: LineSize}},
}

// formats is the format in each of those.
type formats [len(labels)]byte

func formatsOn(disk map[string]platter) (found formats) {
	for index, label := range labels {
		found[index] = disk[label.file].pages[label.span.Start][8]
	}
	return found
}

func formatsIn(dir string) formats {
	cached := map[string]platter{}
	for _, label := range labels {
		cached[label.file] = readPlatter(filepath.Join(dir, label.file), format.LogStart)
	}
	return formatsOn(cached)
}

// relabel durably gives a store the labels and the control layout of another format.
func relabel(t *testing.T, dir string, machine system.Machine, version byte) {
	change := func(name string, span Span, edit func([]byte)) {
		f, record := machine.Wrap(get(os.OpenFile(filepath.Join(dir, name), os.O_RDWR, 0)), name), make([]byte, span.Size)
		must(t, f.Read(span.Start, record))
		edit(record)
		must(t, errors.Join(f.Write(span.Start, record), f.Sync(), f.Close()))
	}
	for _, label := range labels {
		change(label.file, label.span, func(record []byte) {
			record[8] = version
			clear(record[min(88, len(record)):]) // format 1 has no more fields
			binary.LittleEndian.PutUint32(record[12:], crc.Extend(crc.Sum(record[:12]), record[16:]))
		})
	}
	change(format.ControlName, Span{Size: WordSize}, func(word []byte) { word[1] = version })
}

// oldLives are the ways in which a process of format 1 can have left a store.
var oldLives = map[string]func(l *life){
	"closed": func(l *life) {
		l.attached(l.close)
		relabel(l.t, l.disk.dir, l.options().machine, 1)
	},
	"killed": killOld,
	"cut": func(l *life) {
		killOld(l)
		l.disk.reboot()
		l.boot++
	},
}

// killOld leaves the old label in the log too, and writes that are in no checkpoint.
func killOld(l *life) {
	relabel(l.t, l.disk.dir, l.options().machine, 1)
	l.heap.region.MarkLines(0, layout.LineOf(format.RelabelWord))
	l.attached(l.sync)
	l.ledger.write(ledgerPlaces)
	l.kill()
}

func oldLife(t *testing.T, dir string, seed uint64, leave func(*life)) *life {
	l := newLife(t, dir, seed, false)
	l.images = func(int) int { return 0 }
	l.attached(l.grow)
	l.attached(l.sync)
	leave(l)
	wantEqual(t, "the old labels", formatsIn(dir), formats{1, 1, 1, 1})
	l.calls = 0
	return l
}

// upgrade opens and closes an old store, and returns the number of calls that opening took.
func (l *life) upgrade() (calls int) {
	l.stage(func() error { return l.open(false) })
	calls = l.calls
	for range 8 {
		if found := formatsOn(l.disk.cutPower()); found[0] != 2 || found[1] != 2 {
			l.t.Fatalf("after fault %v at call %d the store is open, and a power cut could leave the formats %v", l.fault, l.faultAt, found)
		}
	}
	l.attached(l.close)
	wantEqual(l.t, "the new labels", formatsOn(l.disk.cutPower()), formats{2, 2, 2, 2})
	return calls
}

// Power is cut at every call of an upgrade. Then each call in turn kills its process or fails,
// and power is cut at the calls that follow.
func TestPowerCutsInAnUpgrade(t *testing.T) {
	dir := storePath(t)
	for name, leave := range oldLives {
		sound := oldLife(t, dir, 0, leave)
		sound.images = func(int) int { return 1 }
		calls := sound.upgrade()
		opened, after := sound.opened, 2
		if *soak {
			calls, after = sound.calls, 100
		}
		for call := 1; call <= calls; call++ {
			for index, failure := range []error{nil, syscall.EIO, syscall.ENOSPC} {
				if !*soak && failure != nil && (name != "killed" || index > 1) {
					continue
				}
				l := oldLife(t, dir, uint64(call*3+index), leave)
				l.faultAt, l.fault = call, failure
				l.images = func(calls int) int {
					if calls > call && calls < call+after {
						return 1
					}
					return 0
				}
				l.upgrade()
				opened += l.opened
			}
		}
		t.Logf("%s: faults at %d calls; %d images opened", name, calls, opened)
	}
}

func TestUpgradeAfterAKillCopiesNothingAndNeedsNoDisk(t *testing.T) {
	l := oldLife(t, storePath(t), 0, killOld)
	t.Cleanup(l.kill)
	written := 0
	l.disk.before = func(call system.Call) error {
		if written += len(call.Data); call.Kind == system.Allocate {
			return syscall.ENOSPC
		}
		return nil
	}
	must(t, l.open(false))
	wantEqual(t, "the bytes written by Open", written, 2*128)
	wantEqual(t, "writes that no checkpoint had", l.ledger.done, l.durable[0]+ledgerPlaces)
	if must(t, l.sync(nil)); Size(written) > 4*PageSize {
		t.Errorf("the first checkpoint wrote %d bytes", written)
	}
}

func TestReadersDoNotUpgrade(t *testing.T) {
	for name, leave := range oldLives {
		l := oldLife(t, storePath(t), 0, leave)
		dir := l.disk.dir
		before := fingerprint(t, dir)
		for _, source := range []Source{SourceCurrent, SourceCheckpoint} {
			must(t, auditCopy(l.durable)(OpenPrivate(background, dir, source)))
		}
		must(t, errors.Join(Find(background, dir), Glance(background, dir, func(h *Heap) { must(t, l.audit(h)) })))
		wantEqual(t, name, fingerprint(t, dir), before)
	}
}

func TestNoUpgradeWhileAnOlderReleaseIsAttached(t *testing.T) {
	dir := open(t, storePath(t), Options{}).Dir()
	relabel(t, dir, system.Machine{}, 1)
	before := fingerprint(t, dir)
	_, err := Open(background, dir, Options{})
	wantError(t, err, ErrIncompatible)
	_, err = OpenPrivate(background, dir, SourceCurrent)
	wantError(t, err, ErrIncompatible)
	wantEqual(t, "the directory", fingerprint(t, dir), before)
}

func TestSalvageRefusesANewerHeap(t *testing.T) {
	dir := killedStore(t, Options{})
	relabel(t, dir, system.Machine{}, format.Version+1)
	must(t, os.Remove(filepath.Join(dir, format.JournalName)))
	for _, source := range []Source{SourceHeap, SourceCheckpoint} {
		_, err := OpenPrivate(background, dir, source)
		wantError(t, err, ErrNewerFormat)
	}
}
