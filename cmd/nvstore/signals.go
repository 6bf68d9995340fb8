package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/nvstore/nvstore/cmd/nvstore/internal/shell"
)

// interruption is the cause of a context that a signal ended.
type interruption struct{ signal syscall.Signal }

func (i interruption) Error() string { return i.signal.String() }

// Is lets context.Cause stand in for the context's error.
func (interruption) Is(target error) bool { return target == context.Canceled }

// status is the one that a shell gives a process killed by the signal.
func (i interruption) status() status { return 128 + status(i.signal) }

// sameRequest is how long further signals count as part of the first. The timeout
// command signals a process and then its group, and systemd can add SIGHUP to SIGTERM.
const sameRequest = 100 * time.Millisecond

// untilSignal returns a context that ends at Ctrl-C, SIGTERM or SIGHUP, and the function
// that ends the process. A second signal kills the process, which a store survives.
func untilSignal(parent context.Context) (_ context.Context, end func(status)) {
	// A closed pipe becomes a write error. Ignoring the signal instead would pass on to children.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)

	ctx, cancel := context.WithCancelCause(parent)
	signals, interrupts := make(chan os.Signal, 1), make(chan os.Signal, 1)
	signal.Notify(interrupts, syscall.SIGINT)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // as under nohup
		signal.Notify(signals, syscall.SIGHUP)
	}
	stopCatching := func() {
		signal.Stop(signals)
		signal.Stop(interrupts)
	}
	go func() {
		received, _ := (<-signals).(syscall.Signal)
		cancel(interruption{received})
		time.AfterFunc(sameRequest, stopCatching)
	}()
	return ctx, func(s status) {
		// A short command finishes its work despite Ctrl-C, and a loop around it must stop all
		// the same. Only a failure keeps its own status.
		if s == statusDone || s == statusAbsent || s == (interruption{syscall.SIGINT}).status() {
			stopCatching() // this waits for a signal that is on its way to the channel
			if len(interrupts) > 0 {
				shell.DieOfInterrupt()
			}
		}
		os.Exit(int(s))
	}
}
