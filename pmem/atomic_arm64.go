package pmem

//go:noescape
func casCell(cell *uint64, oldValue, oldStamp, value, stamp uint64) bool

const hasSweep = false

func sweep(*Memory, *uint64, uint64, uint64, uint64, *Swap) bool { return false }

func prefetchLines(uintptr) {}
