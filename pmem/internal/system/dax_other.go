//go:build !amd64

package system

import "os"

// Here persistent memory is an ordinary file. Only Options.forceDAX maps the
// journal, and its fence is a sync.
const canWriteBack = false

func writeBack([]byte) {}

func storeFence(f *os.File) error { return syncFile(f, false) }
