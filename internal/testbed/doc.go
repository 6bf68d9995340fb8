// Package testbed gives tests volatile heaps, the built command and, on Linux, real
// processes and filesystems of their own to fill or to shut down. Only tests import it.
package testbed
