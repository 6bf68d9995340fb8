package child

// The guard reads a pipe that only this process writes to, so the pipe ends when this
// process does, however it does. The guard then kills the groups that it was told of. It gives
// no grace: the dead worker's leases are over, and another may be running the same jobs.
//
// A command's group is known only once the command runs. It may start children of its own, and
// this process may be killed, before the guard hears of it. So the guard is first told of the pipe
// that will be the command's standard error, and on Linux can find the group by that.

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"syscall"
)

// serial numbers the commands of one guard.
type serial uint64

// processGroup is the id of a process group.
type processGroup int

// guard is this process's end of the guard. It writes lines of a serial, a group and
// a pipe's inode. A line replaces any earlier one with its serial, and 0 means none.
type guard struct {
	process *exec.Cmd
	orders  io.WriteCloser
	last    atomic.Uint64
}

func startGuard(arguments []string) (*guard, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	g := &guard{process: exec.Command(self, arguments...)}
	g.process.Args[0], g.process.SysProcAttr = os.Args[0], newSession()
	if g.orders, err = g.process.StdinPipe(); err != nil {
		return nil, err
	}
	return g, g.process.Start()
}

func (g *guard) expect(stderr *os.File) serial {
	s := serial(g.last.Add(1))
	g.tell(s, 0, inodeOf(stderr))
	return s
}

func (g *guard) watch(s serial, group processGroup) { g.tell(s, group, 0) }

func (g *guard) forget(s serial) { g.tell(s, 0, 0) }

func (g *guard) tell(s serial, group processGroup, inode uint64) {
	_, _ = fmt.Fprintln(g.orders, s, group, inode) // jobs can run without a guard that somebody has killed
}

func (g *guard) close() {
	_ = g.orders.Close()
	_ = g.process.Wait() // it had nothing left to do
}

// Guard is the guard's whole program.
func Guard() {
	// A service manager signals every process of the service, and the worker may be killed after that.
	signal.Ignore(syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	type command struct {
		group processGroup
		inode uint64
	}
	commands := map[serial]command{}
	for orders := bufio.NewReader(os.Stdin); ; {
		var s serial
		var c command
		if _, err := fmt.Fscanln(orders, &s, &c.group, &c.inode); err != nil {
			break
		}
		if commands[s] = c; c == (command{}) {
			delete(commands, s)
		}
	}
	for _, c := range commands {
		if c.group == 0 {
			c.group = groupWritingTo(c.inode)
		}
		c.group.signal(syscall.SIGKILL)
	}
}

// groupWritingTo returns the group of a process whose standard error is a pipe, or 0.
func groupWritingTo(inode uint64) processGroup {
	processes, _ := os.ReadDir("/proc") // macOS has none
	for _, process := range processes {
		target, _ := os.Readlink(filepath.Join("/proc", process.Name(), "fd/2"))
		if pid, err := strconv.Atoi(process.Name()); err == nil && target == fmt.Sprintf("pipe:[%d]", inode) {
			if group := groupOf(pid); group != 0 {
				return group
			}
		}
	}
	return 0
}
