// Package crc is the CRC-32C that guards stored records, and the parity that guards single words.
package crc

import "hash/crc32"

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Sum returns the checksum of some bytes.
func Sum(b []byte) uint32 {
	if len(b) < shortLimit {
		return short(b)
	}
	return crc32.Update(0, castagnoli, b)
}

// Extend returns the checksum of the bytes behind a sum, followed by more.
func Extend(sum uint32, more []byte) uint32 { return crc32.Update(sum, castagnoli, more) }
