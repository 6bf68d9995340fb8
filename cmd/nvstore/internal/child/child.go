// Package child runs the commands of `nvstore work`, so that they cannot disturb each
// other and do not outlive this process.
//
// Each command leads a session, and so a process group, of its own. One signal therefore
// reaches its children and nobody else's. And it has no controlling terminal: Ctrl-C
// does not reach it, and opening /dev/tty fails where a read would have stopped it.
//
// A [Runner] runs and stops commands; read child.go first. The guard (guard.go) is a
// second process, which kills them if this one dies.
package child

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"time"
)

// Runner runs commands, any number at a time.
type Runner struct {
	grace time.Duration
	guard *guard
	// closing ends the watch over processes that commands have left behind.
	closing  context.Context
	close    context.CancelFunc
	watchers sync.WaitGroup
}

// NewRunner starts this program again, with arguments that make it call Guard.
// Grace is the time between a command's SIGTERM and its SIGKILL.
func NewRunner(grace time.Duration, arguments ...string) (*Runner, error) {
	g, err := startGuard(arguments)
	if err != nil {
		return nil, err
	}
	r := &Runner{grace: grace, guard: g}
	r.closing, r.close = context.WithCancel(context.Background())
	return r, nil
}

// Close stops what the commands have left running. Every Run must have returned.
func (r *Runner) Close() {
	r.close()
	r.watchers.Wait()
	r.guard.close()
}

// Command is one run of a program. No shell sees any of it.
type Command struct {
	Arguments []string
	// Variables are added to the environment.
	Variables []string
	Input     []byte
	// OutputLimit, if it is not 0, has the standard output collected instead of passed on.
	OutputLimit int
	// Echo has output that is collected passed on as well. Collecting it then fails no command: see ErrNotCollected.
	Echo bool
}

// ErrNotCollected is returned when a command with Echo has succeeded, but its output is over the limit.
var ErrNotCollected = errors.New("its output is over the limit")

// ErrStart is returned when a program could not be run at all.
var ErrStart = errors.New("cannot run the command")

const (
	// pipeWait is how long to wait for a pipe that a command has left to a child of its own.
	pipeWait = 2 * time.Second
	// pollInterval is how often a process group is looked at. No call waits for one to empty.
	pollInterval = 20 * time.Millisecond
)

// Run runs a command to its end. If the context ends first, it stops the command and
// fails with the context's cause, whatever the exit status. The command's standard error is
// passed on, and the last of it is part of a failure.
//
// A command that fails is stopped with all its children, so that none overlaps the
// next attempt. Those of one that succeeds may run on until Close.
func (r *Runner) Run(ctx context.Context, c Command) ([]byte, error) {
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	p, err := r.start(c)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrStart, err)
	}
	select {
	case <-p.exited:
		err = p.status
	case <-ctx.Done():
		err = context.Cause(ctx)
	}
	if err != nil {
		r.stop(p)
	}
	deadline := time.Now().Add(pipeWait)
	held := p.stdout != nil && !p.stdout.finish(deadline)
	p.stderr.finish(deadline)
	switch {
	case p.output.err != nil && !c.Echo:
		err = p.output.err
	case err == nil && held && !c.Echo:
		err = errors.New("the command ended, but left a process that holds its output open")
	case err != nil && p.lastErrors.String() != "":
		err = fmt.Errorf("%w: %s", err, p.lastErrors.String())
	}
	if err != nil {
		r.stop(p)
		return nil, err
	}
	r.watchers.Go(func() {
		p.awaitEmpty(r.closing)
		r.stop(p)
	})
	if p.output.err != nil {
		return nil, fmt.Errorf("%w of %d bytes", ErrNotCollected, c.OutputLimit)
	}
	return p.output.bytes, nil
}

// process is a command that has started.
type process struct {
	group  processGroup
	serial serial
	// exited is closed once the command itself has ended, with a status.
	exited chan struct{}
	status error
	// gone says that the group is empty or killed. Its number may then be another's.
	gone bool

	stdout, stderr *pipe // stdout is nil unless it is collected
	output         collector
	lastErrors     tail
}

func (r *Runner) start(c Command) (_ *process, err error) {
	p := &process{exited: make(chan struct{}), output: collector{limit: c.OutputLimit, echo: c.Echo}}
	command := exec.Command(c.Arguments[0], c.Arguments[1:]...)
	command.Env, command.SysProcAttr, command.Stdout = append(os.Environ(), c.Variables...), newSession(), os.Stdout
	if p.stderr, err = pipeTo(&p.lastErrors); err != nil {
		return nil, err
	}
	defer p.stderr.handedOver()
	if command.Stderr = p.stderr.writer; c.OutputLimit != 0 {
		if p.stdout, err = pipeTo(&p.output); err != nil {
			return nil, err
		}
		defer p.stdout.handedOver()
		command.Stdout = p.stdout.writer
	}
	input, err := command.StdinPipe()
	if err != nil {
		return nil, err
	}
	p.serial = r.guard.expect(p.stderr.writer)
	if err := command.Start(); err != nil {
		r.guard.forget(p.serial)
		return nil, err
	}
	p.group = processGroup(command.Process.Pid)
	r.guard.watch(p.serial, p.group)
	go func() {
		_, _ = input.Write(c.Input) // a command need not read it
		_ = input.Close()
	}()
	go func() {
		p.status = command.Wait()
		close(p.exited)
	}()
	return p, nil
}

// stop sends a command's group SIGTERM, and SIGKILL if it is not empty after the grace.
func (r *Runner) stop(p *process) {
	if !p.gone {
		p.group.terminate()
		grace, cancel := context.WithTimeout(context.Background(), r.grace)
		defer cancel()
		if p.awaitEmpty(grace); !p.gone {
			p.gone = true
			p.group.signal(syscall.SIGKILL)
			<-p.exited
		}
	}
	r.guard.forget(p.serial)
}

// awaitEmpty waits until the command and its children have ended, or the context has.
func (p *process) awaitEmpty(ctx context.Context) {
	select {
	case <-p.exited:
	case <-ctx.Done():
	}
	for {
		select {
		case <-p.exited: // before this, group.empty could take the status from Wait
			if p.gone = p.group.empty(); p.gone {
				return
			}
		default:
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pollInterval):
		}
	}
}

// EndedByStopSignal reports whether a command's failure is death by SIGTERM, SIGINT or
// SIGHUP, or the status with which a shell reports that.
func EndedByStopSignal(err error) bool {
	exited, ok := errors.AsType[*exec.ExitError](err)
	if !ok {
		return false
	}
	signal := syscall.Signal(exited.ExitCode() - 128)
	if status, ok := exited.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		signal = status.Signal()
	}
	return signal == syscall.SIGTERM || signal == syscall.SIGINT || signal == syscall.SIGHUP
}
