//go:build !amd64 && !arm64

package pmem

// casCell is never reached, as no heap can be made here.
func casCell(*uint64, uint64, uint64, uint64, uint64) bool { panic(ErrUnsupported) }

const hasSweep = false

func sweep(*Memory, *uint64, uint64, uint64, uint64, *Swap) bool { return false }

func prefetchLines(uintptr) {}
