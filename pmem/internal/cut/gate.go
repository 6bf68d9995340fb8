package cut

import (
	"runtime"
	"sync/atomic"
	"time"
)

const (
	// GatePatience is how long an operation waits at a gate that is not renewed.
	// It then lowers the gate, so a stalled or dead checkpointer costs this once.
	GatePatience = 2 * time.Millisecond
	// gateLimit is the longest that one operation waits for a checkpointer that is catching up.
	gateLimit = 50 * time.Millisecond
	// GateSpin covers a cut of a short queue, which is over before a sleep could be.
	GateSpin = 100 * time.Microsecond
)

// Gate is the checkpointer's side of the gate word, which it changes to show
// that it is at work. The gate only helps a cut to end: no cut's correctness rests on it.
type Gate struct {
	Word *uint64
	beat uint64
	up   bool
}

func (g *Gate) Raise() {
	g.up = true
	g.Renew()
}

func (g *Gate) Renew() {
	if g.up {
		g.beat++
		atomic.StoreUint64(g.Word, g.beat)
	}
}

func (g *Gate) Lower() {
	if g.up {
		g.up = false
		atomic.StoreUint64(g.Word, 0)
	}
}

// await polls until writers are quiet. If a long operation writes on, it lets the
// others run for a while, rather than hold them back for as long as that one takes.
func (g *Gate) await(quiet func() bool) {
	for start := time.Now(); !quiet(); {
		if time.Since(start) > GatePatience/2 {
			g.Lower()
			time.Sleep(GatePatience)
			g.Raise()
			return
		}
	}
}

// WaitAtGate is a writer's side of the gate word.
func WaitAtGate(word *uint64) {
	start := time.Now()
	var seen uint64
	var renewed time.Duration
	for {
		beat, waited := atomic.LoadUint64(word), time.Since(start)
		switch {
		case beat == 0 || waited > gateLimit:
			return
		case beat != seen:
			seen, renewed = beat, waited
		case waited-renewed > GatePatience:
			atomic.CompareAndSwapUint64(word, beat, 0)
			return
		}
		if waited > GateSpin {
			time.Sleep(GateSpin)
		} else if waited > GateSpin/8 {
			runtime.Gosched()
		}
	}
}
