package crc

import (
	"hash/crc32"

	"golang.org/x/sys/cpu"
)

// Under shortLimit, hash/crc32 runs one chain of CRC32 instructions, each waiting for the
// last, and a push and a pop take a tenth longer for it. sumShort runs a chain for each lane
// of 32 bytes, and moves each lane's sum past those that follow by a carry-less multiplication.
var shortLimit = func() int {
	if cpu.X86.HasSSE42 && cpu.X86.HasPCLMULQDQ {
		return 504
	}
	return 0
}()

// shifts[n] moves a sum past n+1 lanes. It is x to the power of their bits less 33, modulo the polynomial, reflected.
var shifts = func() (all [16]uint64) {
	power := uint64(1 << 31)
	for exponent := 1; exponent <= 256*len(all); exponent++ {
		if power = power>>1 ^ power&1*crc32.Castagnoli; (exponent+33)%256 == 0 {
			all[exponent/256] = power
		}
	}
	return all
}()

//go:noescape
func sumShort(b []byte, shifts *[16]uint64) uint32

func short(b []byte) uint32 { return sumShort(b, &shifts) }
