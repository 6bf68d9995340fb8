// Package testbed gives tests volatile heaps, the built command and, on Linux, real
// processes and filesystems of their own to fill or to shut down. Only tests import it.
// Start with heap.go, or for a real process with process_linux.go.
package testbed
