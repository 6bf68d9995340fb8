//go:build linux

package life

import (
	"bufio"
	"context"
	"encoding/json"
	"math/rand/v2"
	"os"
	"os/signal"
	"runtime"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/testbed"
	"github.com/nvstore/nvstore/queue"
)

// brief is a program's one argument.
type brief struct {
	Store, Record string
	Era, Writer   int32
	AlwaysSync    bool
	// Address is that of its server, and Closing tells it to add no more jobs.
	Address string
	Closing bool
}

// program is what a user would write, with a note in the record around each call.
type program struct {
	brief
	*record
	// ctx ends at SIGTERM.
	ctx    context.Context
	store  *nvstore.Store
	queues [streamCount]*queue.Queue

	tickets atomic.Int64
	// doom is the signal to take during the next call, or 0.
	doom atomic.Int32
}

func newProgram(argument string) *program {
	p := new(program)
	check(json.Unmarshal([]byte(argument), &p.brief))
	p.record = openRecord(p.Record)
	p.era, p.writer = p.Era, p.Writer
	return p
}

// onStore defines a program that has the store open.
func onStore(name string, run func(*program)) testbed.Role {
	return testbed.NewRole(name, func(arguments []string) {
		p := newProgram(arguments[0])
		ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
		defer stop()
		p.ctx, p.store = ctx, must(nvstore.Open(p.Store, &nvstore.Options{MustExist: true, AlwaysSync: p.AlwaysSync}))
		for s := range streamCount {
			p.queues[s] = must(queue.Open(p.store, s.String(), nil))
		}
		go p.obey()
		go p.measureSelf()
		run(p)
		check(p.store.Close())
	})
}

func (p *program) newTicket(s stream) ticket {
	return ticket{s, int64(p.Writer)<<32 + p.tickets.Add(1)}
}

func (p *program) noteReceived(t ticket, id queue.ID, began time.Time) {
	p.write(entry{Verb: received, Ticket: t, ID: id, Time: began.UnixNano()})
}

func (p *program) measure(g gauge, value int64) {
	p.write(entry{Verb: measured, Gauge: g, Value: value})
}

func (p *program) measureSelf() {
	for rest(p.ctx, 2*time.Second) {
		var memory runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&memory)
		p.measure(liveMemory, int64(memory.HeapAlloc))
		p.measure(goroutines, int64(runtime.NumGoroutine()))
	}
}

// obey reads dooms from standard input.
func (p *program) obey() {
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		p.doom.Store(int32(unix.SignalNum(lines.Text())))
	}
}

// tempt comes just before a call. A paced program is asleep nearly always, and a signal from
// outside would find it so. One that is doomed has the kernel send the signal within microseconds.
func (p *program) tempt() {
	doom := p.doom.Swap(0)
	if doom == 0 {
		return
	}
	var timer int32
	event := [16]int32{2: doom} // a struct sigevent, with SIGEV_SIGNAL
	when := unix.ItimerSpec{Value: unix.NsecToTimespec(1 + rand.N[int64](10_000<<rand.N(6)))}
	_, _, errno := unix.RawSyscall(unix.SYS_TIMER_CREATE, unix.CLOCK_MONOTONIC, uintptr(unsafe.Pointer(&event)), uintptr(unsafe.Pointer(&timer)))
	if errno == 0 {
		_, _, errno = unix.RawSyscall6(unix.SYS_TIMER_SETTIME, uintptr(timer), 0, uintptr(unsafe.Pointer(&when)), 0, 0, 0)
	}
	if errno != 0 {
		panic(errno)
	}
}
