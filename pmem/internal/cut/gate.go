package cut

import (
	"cmp"
	"runtime"
	"sync/atomic"
	"time"
)

const (
	// GatePatience is how long an operation waits at a gate that is not renewed.
	// It then lowers the gate, so a stalled or dead checkpointer costs this once.
	GatePatience = 2 * time.Millisecond
	// ShortHold is how long one operation waits, at first, for a checkpointer that is catching up. That slows
	// writers enough for the passes to shrink. longestHold is for writers that outrun it even so.
	ShortHold   = 2 * time.Millisecond
	longestHold = 50 * time.Millisecond
	// The gate word has the hold, in milliseconds, under a count of renewals.
	holdBits = 8
	// GateSpin covers a cut of a short queue, which is over before a sleep could be.
	GateSpin = 100 * time.Microsecond
)

// Gate is the checkpointer's side of the gate word, which it changes to show
// that it is at work. The gate only helps a cut to end: no cut's correctness rests on it.
type Gate struct {
	Word *uint64
	hold time.Duration // 0 for longestHold
	beat uint64
	up   bool
	// lapsed says that a writer has found the gate stale, and lowered it.
	lapsed bool
}

func (g *Gate) Raise() {
	g.up = true
	g.Renew()
	g.lapsed = false
}

func (g *Gate) Renew() {
	if g.up {
		g.beat++
		hold := min(cmp.Or(g.hold, longestHold), longestHold) / time.Millisecond
		g.lapsed = atomic.SwapUint64(g.Word, g.beat<<holdBits|uint64(hold)) == 0 || g.lapsed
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
		case beat == 0 || waited > time.Duration(beat%(1<<holdBits))*time.Millisecond && beat != seen:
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
