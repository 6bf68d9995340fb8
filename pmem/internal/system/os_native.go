//go:build linux && (amd64 || arm64) && !portable

package system

import (
	"errors"
	"math"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/nvstore/nvstore/pmem/internal/layout"
)

// LockFlavour tells apart builds whose Liveness cannot see each other.
const LockFlavour = 0

// Liveness keeps a lock on one byte of the control file for each process. Such
// a lock belongs to the open file, so it tells apart two openings in one process
// and survives the closing of other descriptors.
type Liveness struct {
	control *os.File
}

// Open ties the locks to a store's files.
func (l *Liveness) Open(control, _ *File) { l.control = control.OS }

// Hold takes the lock of a process, until Drop or death.
func (l *Liveness) Hold(p uint64) error {
	return unix.FcntlFlock(l.control.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: int64(p), Len: 1})
}

// Held reports whether another opening holds a process's lock, or may.
func (l *Liveness) Held(p uint64) bool {
	return p < math.MaxInt64 && l.locked(int64(p), 1)
}

// AnyHeld is Held for every process.
func (l *Liveness) AnyHeld() bool { return l.locked(0, 0) }

func (l *Liveness) locked(start, length int64) bool {
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: start, Len: length}
	return unix.FcntlFlock(l.control.Fd(), unix.F_OFD_GETLK, &lock) != nil || lock.Type != unix.F_UNLCK
}

func (l *Liveness) Drop() {
	if l.control != nil {
		_ = unix.FcntlFlock(l.control.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK}) // closing drops it too
	}
}

// Without the private flag, a futex is keyed by file and offset and so reaches other processes.
const (
	futexWaitBitset = 9
	futexWakeBitset = 10
)

// SleepOn returns when a word does not hold seen, when a sleeper of its set is woken, or after
// timeout. It may return sooner. Where nothing can wake it, it polls ended too, unless that is nil.
func SleepOn(word *uint32, seen uint32, timeout time.Duration, as Sleepers, _ func() bool) {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // every kernel has this clock
	until := unix.NsecToTimespec(now.Nano() + int64(min(timeout, 24*time.Hour)))
	_, _, _ = unix.Syscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(word)), futexWaitBitset, uintptr(seen), uintptr(unsafe.Pointer(&until)), 0, uintptr(as))
}

// WakeSleepers wakes those on a word that are in a set.
func WakeSleepers(word *uint32, which Sleepers) {
	_, _, _ = unix.RawSyscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(word)), futexWakeBitset, math.MaxInt32, 0, 0, uintptr(which))
}

// allocateFile only ever lengthens a file, so racing growers need no lock.
func allocateFile(f *File, span layout.Span) error {
	if err := fallocate(f.OS, 0, span); !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	return extendFile(f, span)
}
