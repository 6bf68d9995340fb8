package checkpoint

// On a disk that is nearly full, a checkpoint can be no larger than the journal. Writers count
// the lines that they mark. Well before those would outgrow it, they call for a checkpoint, and
// then slow down until it is done. This is advice, like the gate: a stalled checkpointer stops nobody.

import (
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
)

const (
	// PaceLines is how many lines a writer marks between calls of Pace.
	PaceLines = 128
	// lineCost is the most that a line takes in the log.
	lineCost = layout.LineSize + format.RecordHeaderSize
	// linePause slows a writer to 2.5 MB of log a second, which leaves a checkpoint 3 s at least.
	linePause    = 32 * time.Microsecond
	longestPause = time.Second
	// measureEvery bounds how often writers ask the filesystem for its room.
	measureEvery = 20 * time.Millisecond

	unlimited layout.Size = math.MaxInt64
)

// pacer is this process's view of the room for checkpoints.
type pacer struct {
	allowance  atomic.Uint64
	measuredAt atomic.Int64  // in Unix nanoseconds
	hurry      chan struct{} // asks Every for a checkpoint now
	background atomic.Bool   // Every is running
}

// allowance returns the size of a checkpoint that is sure of room, or unlimited if any is.
func (c *Checkpointer) allowance() layout.Size {
	p, now := &c.pacer, time.Now().UnixNano()
	if age := now - p.measuredAt.Load(); age < 0 || age > int64(measureEvery) {
		// The heap may grow into the same room.
		room := layout.Size(c.region.JournalRoom().End()) + c.store.Room()/2
		if room >= layout.Size(format.JournalFor(c.region.BackedSize())) {
			room = unlimited
		}
		p.allowance.Store(uint64(room))
		p.measuredAt.Store(now)
	}
	return layout.Size(p.allowance.Load())
}

// Pace counts lines that a writer has marked, and may hold it back.
func (c *Checkpointer) Pace(lines int) {
	word := &c.region.Control.Backlog
	backlog := layout.Size(atomic.AddUint64(word, uint64(lines)*uint64(lineCost)))
	if backlog < layout.ChunkSize || !c.pacer.background.Load() {
		return
	}
	allowance := c.allowance()
	if backlog < allowance/4 || errors.Is(c.LastError(), fault.ErrFull) {
		return
	}
	select {
	case c.pacer.hurry <- struct{}{}:
	default:
	}
	// Far past the allowance it is too late, and a drain is the way out.
	crowded := func() bool {
		backlog := layout.Size(atomic.LoadUint64(word))
		return backlog > allowance/2 && backlog/2 < allowance && !c.guard.Closed()
	}
	for start := time.Now(); crowded() && time.Since(start) < min(time.Duration(lines)*linePause, longestPause); {
		time.Sleep(PaceLines * linePause / 8)
	}
}

// AdmitRewrite returns ErrFull for a span that is about to be filled, if so much of
// it must go through the journal that no checkpoint would be sure of room.
func (c *Checkpointer) AdmitRewrite(span layout.Span) error {
	var logged layout.Size
	for chunk := layout.ChunkOf(span.Start); chunk.Start() < span.End(); chunk++ {
		if !c.writer.unneeded(chunk) {
			logged += layout.ChunkSize
		}
	}
	if logged <= layout.FolioSize || logged <= c.allowance()/2 {
		return nil
	}
	return fmt.Errorf("%w on the disk for a checkpoint of %d more bytes", fault.ErrFull, logged)
}
