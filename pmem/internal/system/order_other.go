//go:build !amd64

package system

import "sync/atomic"

// StoreRelease is STLR on arm64, which a later atomic load or store cannot pass.
func StoreRelease(word *uint64, value uint64) { atomic.StoreUint64(word, value) }
