//go:build (darwin || (linux && portable)) && (amd64 || arm64)

package system

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/layout"
)

const LockFlavour = 1

// Liveness keeps a locked, empty file for each process.
type Liveness struct {
	store   string
	journal string // a path that lasts as long as the store stays where it is
	mode    fs.FileMode
	own     *os.File
}

func (l *Liveness) Open(_, journal *File, mode fs.FileMode) {
	l.store, l.journal, l.mode = filepath.Dir(journal.OS.Name()), journal.OS.Name(), mode
}

// Hold also removes the files of the dead. The caller holds the open lock, so none is new.
func (l *Liveness) Hold(p uint64) (err error) {
	entries, _ := os.ReadDir(filepath.Join(l.store, LocksName)) // there may be none yet
	for _, entry := range entries {
		if other, err := strconv.ParseUint(entry.Name(), 10, 64); err == nil && !l.Held(other) {
			_ = os.Remove(l.path(other)) // a file that stays is merely dead
		}
	}
	if l.own, err = openLockFile(l.store, filepath.Base(l.path(p)), l.mode); err != nil {
		return err
	}
	locked, err := tryLockFile(l.own, Exclusive)
	if err == nil && !locked {
		return fmt.Errorf("store is %w: another program has locked %s", fault.ErrInUse, l.path(p))
	}
	return err
}

func (l *Liveness) path(p uint64) string {
	return filepath.Join(l.store, LocksName, strconv.FormatUint(p, 10))
}

// Held asks with a shared lock, so that two who ask do not take each other for the holder.
func (l *Liveness) Held(p uint64) bool {
	other, err := os.Open(l.path(p))
	if err != nil {
		// If the directory has been moved, its files prove nothing.
		_, moved := os.Stat(l.journal)
		return !errors.Is(err, fs.ErrNotExist) || moved != nil
	}
	free, _ := tryLockFile(other, Shared) // in doubt it is held
	unlockFile(other)
	_ = other.Close() // nothing was written
	return !free
}

func (l *Liveness) Drop() {
	if l.own != nil {
		_ = os.Remove(l.own.Name()) // a file that stays is merely dead
		unlockFile(l.own)
		_ = l.own.Close()
	}
}

// SleepOn polls, less often the longer it has waited.
func SleepOn(word *uint32, seen uint32, timeout time.Duration) {
	for start := time.Now(); atomic.LoadUint32(word) == seen; {
		waited := time.Since(start)
		if waited >= timeout {
			return
		}
		time.Sleep(min(20*time.Microsecond+waited/8, 5*time.Millisecond, timeout-waited))
	}
}

func WakeSleepers(*uint32) {}

func allocateFile(f *os.File, span layout.Span) error { return extendFile(f, span) }
