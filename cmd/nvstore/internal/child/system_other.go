//go:build !unix

package child

import (
	"os"
	"syscall"
)

// No store opens here, so nothing gets this far.

func newSession() *syscall.SysProcAttr     { return nil }
func groupOf(int) processGroup             { return 0 }
func (processGroup) signal(syscall.Signal) {}
func (processGroup) terminate()            {}
func (processGroup) empty() bool           { return true }
func inodeOf(*os.File) uint64              { return 0 }

// OutputClosed reports whether standard output is a pipe whose reader has left.
func OutputClosed() bool { return false }
