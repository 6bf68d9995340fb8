//go:build linux || darwin

package transfer

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// tryLock reports false only if another process has locked the file. Closing the file unlocks it.
func tryLock(f *os.File) bool {
	return !errors.Is(unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK)
}
