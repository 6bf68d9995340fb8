package crc

import "golang.org/x/sys/cpu"

// shortLimit is the length under which hash/crc32 runs one chain of CRC32 instructions, as
// sumShort does. It takes four times as many instructions, a twentieth of a push and a pop.
var shortLimit = func() int {
	if cpu.X86.HasSSE42 {
		return 504
	}
	return 0
}()

//go:noescape
func sumShort(b []byte) uint32
