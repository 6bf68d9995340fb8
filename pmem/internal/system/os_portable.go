//go:build (darwin || (linux && portable)) && (amd64 || arm64)

package system

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/nvstore/nvstore/internal/folder"
	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/layout"
)

const LockFlavour = 1

// Liveness keeps a locked, empty file for each process.
type Liveness struct {
	store   *folder.Folder
	journal string // a name that lasts as long as the store does
	own     *os.File
	self    uint64
}

// Open ties the locks to a store's files.
func (l *Liveness) Open(_, journal *File) { l.store, l.journal = journal.Folder, journal.Name }

// listed returns the processes that have a file.
func (l *Liveness) listed() (all []uint64) {
	entries, _ := l.store.List(LocksName) // there may be none yet
	for _, entry := range entries {
		if p, err := strconv.ParseUint(entry.Name(), 10, 64); err == nil {
			all = append(all, p)
		}
	}
	return all
}

// Hold also removes the files of the dead. The caller holds the open lock, so none is new.
func (l *Liveness) Hold(p uint64) (err error) {
	for _, other := range l.listed() {
		if !l.Held(other) {
			_ = l.store.Remove(lockName(other)) // a file that stays is merely dead
		}
	}
	if l.own, err = openLockFile(l.store, filepath.Base(lockName(p))); err != nil {
		return err
	}
	l.self = p
	locked, err := tryLockFile(l.own, Exclusive)
	if err == nil && !locked {
		return fmt.Errorf("store is %w: another program has locked %s", fault.ErrInUse, l.own.Name())
	}
	return err
}

func lockName(p uint64) string { return filepath.Join(LocksName, strconv.FormatUint(p, 10)) }

// Held asks with a shared lock, so that two who ask do not take each other for the holder.
func (l *Liveness) Held(p uint64) bool {
	other, err := l.store.Open(lockName(p))
	if err != nil {
		// If the store has been deleted, a missing file proves nothing.
		_, deleted := l.store.Lstat(l.journal)
		return !errors.Is(err, fs.ErrNotExist) || deleted != nil
	}
	free, _ := tryLockFile(other, Shared) // in doubt it is held
	unlockFile(other)
	_ = other.Close() // nothing was written
	return !free
}

// AnyHeld is Held for every process.
func (l *Liveness) AnyHeld() bool { return slices.ContainsFunc(l.listed(), l.Held) }

// Drop gives up the lock that Hold took.
func (l *Liveness) Drop() {
	if l.own != nil {
		_ = l.store.Remove(lockName(l.self)) // a file that stays is merely dead
		unlockFile(l.own)
		_ = l.own.Close()
	}
}

// SleepOn polls, less often the longer it has waited.
func SleepOn(word *uint32, seen uint32, timeout time.Duration, _ Sleepers, ended func() bool) {
	for start := time.Now(); atomic.LoadUint32(word) == seen; {
		waited := time.Since(start)
		if waited >= timeout || ended != nil && ended() {
			return
		}
		time.Sleep(min(20*time.Microsecond+waited/8, 5*time.Millisecond, timeout-waited))
	}
}

func WakeSleepers(*uint32, Sleepers) {}

func allocateFile(f *File, span layout.Span) error { return extendFile(f, span) }
