// Package progress shows how far work has come, on a terminal, once it has lasted a second.
package progress

import (
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/term"
)

const (
	quietTime = time.Second
	interval  = 200 * time.Millisecond
	eraseLine = "\r\x1b[K"
)

// Meter counts work. It is safe for concurrent use, and a nil Meter does nothing.
type Meter struct {
	done, total atomic.Int64
	stop        func()
}

// Start returns a meter that draws a line such as "dumping: 1,200 values" on
// standard error. It is nil unless that is a terminal.
func Start(activity, units string) *Meter { return StartFrom(0, activity, units) }

// StartFrom is Start for a meter that draws nothing until so much is done.
func StartFrom(least int64, activity, units string) *Meter {
	if !IsTerminal(os.Stderr) || os.Getenv("TERM") == "dumb" {
		return nil
	}
	return start(os.Stderr, least, activity, units)
}

// IsTerminal reports whether a file is a terminal.
func IsTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

func start(w io.Writer, least int64, activity, units string) *Meter {
	stopping, stopped := make(chan struct{}), make(chan struct{})
	m := &Meter{stop: sync.OnceFunc(func() {
		close(stopping)
		<-stopped
	})}
	go func() {
		defer close(stopped)
		for wait, drawn := quietTime, false; ; wait = interval {
			select {
			case <-time.After(wait):
				if drawn = drawn || m.done.Load() >= least; drawn {
					_, _ = io.WriteString(w, eraseLine+m.line(activity, units))
				}
			case <-stopping:
				if drawn {
					_, _ = io.WriteString(w, eraseLine)
				}
				return
			}
		}
	}()
	return m
}

func (m *Meter) line(activity, units string) string {
	done, total := m.done.Load(), m.total.Load()
	switch {
	case total > 0:
		return fmt.Sprintf("%s: %s of %s %s (%d%%)", activity, humanize.Comma(done), humanize.Comma(total), units, min(done*100/total, 100))
	case done > 0:
		return fmt.Sprintf("%s: %s %s", activity, humanize.Comma(done), units)
	default:
		return activity + "..."
	}
}

// Add counts more work as done.
func (m *Meter) Add(units int64) {
	if m != nil {
		m.done.Add(units)
	}
}

// Set says how much is done, and how much there is in all, or 0 if that is unknown.
func (m *Meter) Set(done, total int64) {
	if m != nil {
		m.done.Store(done)
		m.total.Store(total)
	}
}

// Stop erases the line. Call it before printing anything else. A second Stop does nothing.
func (m *Meter) Stop() {
	if m != nil {
		m.stop()
	}
}
