package allocator

import "github.com/nvstore/nvstore/pmem"

// Claims is a set of blocks, by their offsets, that a walk has met. It has nothing
// to do with a round's claims.
type Claims map[chunk]*claimBits

// claimBits has a bit for every 32 bytes of a chunk, the size of the smallest block.
type claimBits [pmem.ChunkSize / 32 / 64]uint64

func blockBit(at pmem.Offset) (index, bit uint64) {
	unit := uint64(pmem.Size(at) % pmem.ChunkSize / 32)
	return unit / 64, 1 << (unit % 64)
}

func (s Claims) bitsOf(c chunk) *claimBits {
	bits := s[c]
	if bits == nil {
		bits = new(claimBits)
		s[c] = bits
	}
	return bits
}

// Claim adds a block. It raises damage if the block is there already, which ends a walk that runs in a cycle.
func (s Claims) Claim(at pmem.Offset) {
	if at < pmem.DataStart || pmem.Size(at)%pmem.CellSize != 0 {
		pmem.Damaged(at, "a link leads to no block")
	}
	bits := s.bitsOf(chunkOf(at))
	index, bit := blockBit(at)
	if bits[index]&bit != 0 {
		pmem.Damaged(at, "a block is linked twice")
	}
	bits[index] |= bit
}

// Has reports whether a block is in the set.
func (s Claims) Has(at pmem.Offset) bool {
	index, bit := blockBit(at)
	bits := s[chunkOf(at)]
	return bits != nil && bits[index]&bit != 0
}

// Merge adds the blocks of another set.
func (s Claims) Merge(other Claims) {
	for c, added := range other {
		bits := s.bitsOf(c)
		for i := range bits {
			bits[i] |= added[i]
		}
	}
}
