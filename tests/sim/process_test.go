package sim

import (
	"context"
	"fmt"
	"iter"
	"runtime/debug"
	"slices"
	"testing"

	"github.com/nvstore/nvstore/pmem"
)

// machine runs simulated processes on one heap, one at a time.
type machine struct {
	heap *pmem.Heap
	// tight says that the heap is small enough to fill.
	tight   bool
	idle    []*thread
	running []*process
	// shelf is kept from one trial to the next for its memory.
	shelf shelf
}

const (
	// Copies of a heap up to 64 MiB are recycled.
	roomyHeap = 64 << 20
	tightHeap = pmem.InitialData + 8*pmem.ChunkSize

	// patience is the most steps that a process may need when it runs alone.
	patience = 100_000
)

func newMachine(t testing.TB, size pmem.Size) *machine {
	heap, err := pmem.NewVolatile(size)
	if err != nil {
		t.Fatal(err)
	}
	m := &machine{heap: heap, tight: size < roomyHeap}
	t.Cleanup(func() {
		m.reset()
		for _, th := range m.idle {
			th.stop()
		}
		if err := heap.Close(context.Background()); err != nil {
			t.Error(err)
		}
	})
	return m
}

func (m *machine) reset() {
	for len(m.running) > 0 {
		m.running[0].kill()
	}
	m.heap.Reset()
}

// failure is the panic that ends a trial.
type failure struct{ error }

func failf(format string, arguments ...any) { panic(failure{fmt.Errorf(format, arguments...)}) }

func check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

// try runs a trial on an empty heap, and returns its failure.
func (m *machine) try(trial func()) (err error) {
	defer func() { err = asFailure(recover()) }()
	m.reset()
	trial()
	return nil
}

func asFailure(recovered any) error {
	switch r := recovered.(type) {
	case nil, killed:
		return nil
	case failure:
		return r.error
	}
	return fmt.Errorf("panic: %v\n%s", recovered, debug.Stack())
}

// thread is a coroutine that runs one process after another, since a new one
// would spend longer growing its stack than running.
type thread struct {
	process *process
	resume  func() (struct{}, bool)
	pause   func(struct{}) bool
	stop    func()
}

func newThread() *thread {
	th := new(thread)
	th.resume, th.stop = iter.Pull(func(pause func(struct{}) bool) {
		for th.pause = pause; ; {
			if th.process.run(); !pause(struct{}{}) {
				return
			}
		}
	})
	return th
}

// process is one attachment to the heap, and the code that runs in it.
type process struct {
	machine *machine
	thread  *thread
	heap    *pmem.Heap
	body    func(*process)

	steps, limit int
	dead, done   bool
	// waiting says that the process paused because it needs another to move.
	waiting bool
	err     error
}

type killed struct{}

// start returns a process that has not yet taken a step.
func (m *machine) start(body func(*process)) *process {
	p := &process{machine: m, body: body}
	if last := len(m.idle) - 1; last >= 0 {
		p.thread, m.idle = m.idle[last], m.idle[:last]
	} else {
		p.thread = newThread()
	}
	p.thread.process, p.heap = p, m.heap.Attach(p.step)
	m.running = append(m.running, p)
	return p
}

func (p *process) run() {
	defer func() { p.err, p.done = asFailure(recover()), true }()
	if !p.dead {
		p.body(p)
	}
}

// step comes before each access. A dead process gets past none, whatever it has deferred.
func (p *process) step() {
	if p.steps == p.limit && !p.dead {
		p.thread.pause(struct{}{})
	}
	if p.dead {
		panic(killed{})
	}
	p.steps++
}

// wait gives up the rest of the process's turn.
func (p *process) wait() {
	p.waiting, p.limit = true, p.steps
	p.step()
}

// advance lets the process take some steps, and reports whether it has ended.
func (p *process) advance(steps int) bool {
	if p.done {
		return true
	}
	p.limit, p.waiting = p.steps+steps, false
	if p.thread.resume(); p.done {
		m := p.machine
		m.idle = append(m.idle, p.thread)
		m.running = slices.DeleteFunc(m.running, func(other *process) bool { return other == p })
		p.heap.Kill()
		check(p.err)
	}
	return p.done
}

// finish runs the process alone to its end. That it gets there is lock-freedom.
func (p *process) finish() {
	if !p.advance(patience) {
		failf("a process that ran alone had not finished after %d steps", p.steps)
	}
}

func (p *process) kill() {
	p.dead = true
	p.advance(0)
}

// alone runs a process from start to end.
func (m *machine) alone(body func(*process)) { m.start(body).finish() }
