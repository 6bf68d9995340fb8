//go:build unix

package shell

import (
	"os"
	"os/signal"
	"syscall"
)

// A script starts its background commands with SIGINT ignored, and the signal cannot kill those.
var ignoredAtStart = signal.Ignored(syscall.SIGINT)

func interruptSelf() bool { return !ignoredAtStart && syscall.Kill(os.Getpid(), syscall.SIGINT) == nil }

// InterruptGroup does what a terminal would at Ctrl-C, for a program that has put it in raw mode and read the key.
func InterruptGroup() { _ = syscall.Kill(0, syscall.SIGINT) } // a process may always signal itself
