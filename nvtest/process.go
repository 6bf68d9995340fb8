package nvtest

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
)

// process is one run of a program: an attachment to the machine's heap, and the goroutines that use it.
//
// Each calls step before every access. Once the process is dead, none gets past that, so
// each client stops between two accesses, which is all that the store knows of a kill.
type process struct {
	machine *pmem.Heap // the heap's owner, which takes the checkpoints
	heap    *pmem.Heap
	clock   *Clock
	store   atomic.Pointer[session.Store] // nil until it is open, and in a test of a heap

	ctx    context.Context // ends when the process dies
	cancel context.CancelFunc

	mutex   sync.Mutex
	planned crash
	writes  uint64 // the heap's, at the last step
	passed  point
	dead    bool
	// stack is where the planned crash fell, or nil if it has not.
	stack []uintptr
}

func newProcess(machine *pmem.Heap, clock *Clock, planned crash) *process {
	p := &process{machine: machine, clock: clock, planned: planned, writes: machine.Writes()}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	p.heap = machine.AttachLive(p.step, p.sync)
	return p
}

// step is a crash point if there has been a write since the last. Others would only repeat that one.
func (p *process) step() {
	p.lockAlive()
	defer p.mutex.Unlock()
	if writes := p.machine.Writes(); writes != p.writes {
		p.writes = writes
		p.pass()
	}
}

// sync has a crash point on either side.
func (p *process) sync() {
	p.lockAlive()
	defer p.mutex.Unlock()
	p.pass()
	p.checkpoint()
	p.pass()
}

// exit is the crash point after the work has returned.
func (p *process) exit() {
	p.lockAlive()
	defer p.mutex.Unlock()
	p.pass()
}

// lockAlive takes the mutex, or ends the goroutine if the process is dead.
func (p *process) lockAlive() {
	if p.mutex.Lock(); p.dead {
		p.mutex.Unlock()
		runtime.Goexit()
	}
}

// pass goes through a crash point, or does not return. The caller holds the mutex, and has deferred its release.
func (p *process) pass() {
	if p.passed++; p.passed == p.planned.checkpoint {
		p.checkpoint()
	}
	if p.passed == p.planned.at {
		p.dead, p.stack = true, callers()
		p.cancel()
		runtime.Goexit()
	}
}

func (p *process) checkpoint() {
	for !p.machine.SimulateCheckpoint() {
		runtime.Gosched() // the program is making a copy, for Check or Snapshot
	}
}

func (p *process) points() point {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	return p.passed
}

var (
	errStuck       = errors.New("the work has not ended in time; see Search.Timeout")
	errExited      = errors.New("the work ended its goroutine, as t.Fatal does; return an error instead")
	errUnstoppable = errors.New("the work goes on after its process has ended; it must heed its context")
)

// run runs the body until it returns, crashes or is stuck, and ends the process. It ignores what goes wrong after a crash.
func (p *process) run(timeout time.Duration, body func() error) error {
	failure, returned := errExited, make(chan struct{})
	go func() {
		defer close(returned)
		defer func() {
			if recovered := recover(); recovered != nil {
				failure = panicError(recovered)
			}
		}()
		if failure = body(); failure == nil {
			p.exit()
		}
	}()
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	var stuck error
	select {
	case <-returned:
	case <-p.ctx.Done():
	case <-timer.C:
		stuck = errStuck
	}
	if err := p.end(timeout, returned); err != nil || stuck != nil {
		return errors.Join(stuck, err)
	}
	if p.stack != nil {
		return nil
	}
	return failure
}

// end kills the process, and waits until it can touch the heap no more: until its calls have
// left the store, and its main goroutine, if it has one, has returned.
func (p *process) end(timeout time.Duration, returned <-chan struct{}) error {
	p.mutex.Lock()
	p.dead = true
	p.mutex.Unlock()
	p.cancel()
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		if store := p.store.Load(); store != nil {
			store.Abandon()
		}
		if p.heap.Interrupt(); returned != nil {
			<-returned
		}
		_ = p.heap.Close(p.ctx) // it waits for the waits, and then its sync ends this goroutine
	}()
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	select {
	case <-ended:
		p.heap.Kill()
		return nil
	case <-timer.C:
		return errUnstoppable
	}
}
