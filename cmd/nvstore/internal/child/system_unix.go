//go:build unix

package child

import (
	"errors"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

func newSession() *syscall.SysProcAttr { return &syscall.SysProcAttr{Setsid: true} }

// groupOf returns 0 for a process that has ended.
func groupOf(pid int) processGroup {
	group, _ := unix.Getpgid(pid)
	return processGroup(max(group, 0))
}

func (g processGroup) signal(signal syscall.Signal) {
	if g > 1 { // to kill, 0 is the caller's own group and -1 is every process
		_ = unix.Kill(-int(g), signal) // it may be empty
	}
}

// terminate also wakes processes that are stopped, which would not act on SIGTERM.
func (g processGroup) terminate() {
	g.signal(unix.SIGTERM)
	g.signal(unix.SIGCONT)
}

// empty reports whether no process is left that this one may signal. The leader must have been waited for.
func (g processGroup) empty() bool {
	// As process 1 of a container this one inherits the orphans, which stay in the group until it collects them.
	for {
		if pid, _ := unix.Wait4(-int(g), nil, unix.WNOHANG, nil); pid <= 0 {
			err := unix.Kill(-int(g), 0)
			return errors.Is(err, unix.ESRCH) || errors.Is(err, unix.EPERM)
		}
	}
}

func inodeOf(file *os.File) uint64 {
	if info, err := file.Stat(); err == nil {
		if stat, ok := info.Sys().(*syscall.Stat_t); ok {
			return stat.Ino
		}
	}
	return 0
}

// OutputClosed reports whether standard output is a pipe whose reader has left.
func OutputClosed() bool {
	watched := []unix.PollFd{{Fd: int32(unix.Stdout), Events: unix.POLLOUT}}
	_, err := unix.Poll(watched, 0)
	return err == nil && watched[0].Revents&(unix.POLLERR|unix.POLLHUP) != 0
}
