package testbed

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

const roleVariable = "NVSTORE_TEST_ROLE"

// Role is something that a child process of the test binary can do.
type Role struct{ name string }

var roles = map[string]func(arguments []string){}

// NewRole defines a role, in a package's variable. The role fails by panicking.
func NewRole(name string, play func(arguments []string)) Role {
	roles[name] = play
	return Role{name}
}

// Play returns at once, unless this process was started for a role. Then it never returns.
func Play() {
	if name := os.Getenv(roleVariable); name != "" {
		roles[name](os.Args[1:])
		os.Exit(0)
	}
}

// Command returns a command that plays the role, for Start.
func (r Role) Command(arguments ...string) *exec.Cmd {
	cmd := exec.Command("/proc/self/exe", arguments...)
	cmd.Env = append(os.Environ(), roleVariable+"="+r.name)
	return cmd
}

// Start starts a child that plays the role.
func (r Role) Start(t testing.TB, arguments ...string) *Child {
	t.Helper()
	return Start(t, r.Command(arguments...))
}

// Child is a process that dies with its test, at the latest.
type Child struct {
	Process *os.Process
	t       testing.TB
	input   io.Writer
	output  *os.File
	lines   *bufio.Reader
	// ended is closed once the process is gone, and the rest may be read.
	ended     chan struct{}
	state     *os.ProcessState
	complaint bytes.Buffer
}

// Start starts a command, with pipes for its input and its output.
func Start(t testing.TB, cmd *exec.Cmd) *Child {
	t.Helper()
	input, err := cmd.StdinPipe()
	Succeed(t, err)
	output, childsEnd, err := os.Pipe()
	Succeed(t, err)
	defer childsEnd.Close()
	c := &Child{t: t, input: input, output: output, lines: bufio.NewReader(output), ended: make(chan struct{})}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr.Pdeathsig = childsEnd, &c.complaint, syscall.SIGKILL
	started := make(chan error)
	go func() {
		runtime.LockOSThread() // the child's life is tied to this thread's
		defer runtime.UnlockOSThread()
		defer close(c.ended)
		err := cmd.Start()
		if started <- err; err == nil {
			_ = cmd.Wait() // the state has the status
			c.state = cmd.ProcessState
		}
	}()
	Succeed(t, <-started)
	c.Process = cmd.Process
	t.Cleanup(func() {
		c.End()
		output.Close()
	})
	return c
}

// patience is how long a child may take before it counts as hung.
const patience = 2 * time.Minute

// Hear returns the next line that the child prints.
func (c *Child) Hear() string {
	c.t.Helper()
	Succeed(c.t, c.output.SetReadDeadline(time.Now().Add(patience)))
	line, err := c.lines.ReadString('\n')
	if err != nil {
		c.t.Fatalf("the child has nothing to say (%v): %s", err, c.End())
	}
	return line[:len(line)-1]
}

// Rest returns all that a child that has ended printed and Hear has not returned.
func (c *Child) Rest() string {
	c.t.Helper()
	rest, err := io.ReadAll(c.lines)
	Succeed(c.t, err)
	return string(rest)
}

// Tell sends the child a line.
func (c *Child) Tell(line string) {
	c.t.Helper()
	_, err := fmt.Fprintln(c.input, line)
	Succeed(c.t, err)
}

// Stop returns once every thread of the child has stopped.
func (c *Child) Stop() {
	c.t.Helper()
	Succeed(c.t, c.Process.Signal(syscall.SIGSTOP))
	var info unix.Siginfo
	Succeed(c.t, unix.Waitid(unix.P_PID, c.Process.Pid, &info, unix.WSTOPPED|unix.WEXITED|unix.WNOWAIT, nil))
}

// Continue undoes Stop.
func (c *Child) Continue() {
	c.t.Helper()
	Succeed(c.t, c.Process.Signal(syscall.SIGCONT))
}

// Status reports whether the child has ended, and its exit status, which is -1 after a fatal signal.
func (c *Child) Status() (status int, ended bool) {
	select {
	case <-c.ended:
		return c.state.ExitCode(), true
	default:
		return 0, false
	}
}

// End kills the child if it is alive, and returns its standard error.
func (c *Child) End() string {
	_ = c.Process.Kill() // it may have ended
	<-c.ended
	return c.complaint.String()
}

// Kill is End for a child that must not have failed.
func (c *Child) Kill() {
	c.t.Helper()
	if complaint := c.End(); c.state.ExitCode() > 0 {
		c.t.Fatalf("the child failed (%v): %s", c.state, complaint)
	}
}

// Wait waits for the child to succeed.
func (c *Child) Wait() {
	c.t.Helper()
	select {
	case <-c.ended:
	case <-time.After(patience):
		_ = c.Process.Signal(syscall.SIGQUIT) // for its stacks
		time.Sleep(time.Second)
	}
	if complaint := c.End(); !c.state.Success() {
		c.t.Fatalf("the child failed (%v): %s", c.state, complaint)
	}
}
