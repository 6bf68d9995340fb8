package system

// StoreRelease is a plain store: amd64 keeps stores in order, and the XCHG of
// sync/atomic would add a fence that no caller needs.
func StoreRelease(word *uint64, value uint64) { *word = value }
