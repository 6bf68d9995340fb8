package crc

import "math/bits"

// A word that one CAS or store must change has no room for a checksum, so it has parity:
//
//	bits 0-59 payload | 60-61 both set | 62 makes the number of set bits even | 63 clear
//
// Format 1 left bits 60-62 clear, and such a word passes unchecked until it is next
// written. No one flipped bit turns either form into the other.
const (
	payloadBits = 60
	hasParity   = 3 << payloadBits
)

// WithParity returns the word that stores a payload of at most 60 bits.
func WithParity(payload uint64) uint64 {
	return payload | hasParity | uint64(bits.OnesCount64(payload)&1)<<62
}

// Payload is the inverse of WithParity. It verifies nothing.
func Payload(word uint64) uint64 { return word % (1 << payloadBits) }

// ParityHolds reports whether a word is as WithParity made it, or has no parity.
func ParityHolds(word uint64) bool {
	return word&hasParity == hasParity && bits.OnesCount64(word)&1 == 0 || word == Payload(word)
}
