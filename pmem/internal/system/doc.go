// Package system is all that pmem asks of the kernel and the processor: files, mappings, locks,
// sleeping and clocks. It knows nothing of what the files hold.
//
// Start with file.go. Every change to a File is a Call, which a test's Machine can fail or
// record, so that power can be cut between any two. Liveness is the kernel lock that shows a
// process alive, and a CacheID tells whether the page cache has survived.
//
// The os_*.go files hold what differs between platforms. The build tag "portable" runs the
// macOS way of locking and sleeping on Linux.
package system
