package allocator

import (
	"math/bits"

	"github.com/nvstore/nvstore/pmem"
)

// class numbers the block sizes, from the least. A class is coarse or fine. A family is
// a coarse class and the fine ones just below it, whose sizes its blocks also hold.
type class uint8

// classCode is a class's number in the format: first the coarse classes, which are all
// that format 1 has, and then the fine ones, each in order of size.
type classCode uint8

// classInfo is the shape of a chunk of one class: a table of 16-bit tags, one
// for each block and padded to a whole line, then the blocks.
type classInfo struct {
	size   pmem.Size
	table  pmem.Size
	blocks uint32
	code   classCode
	coarse class // the largest of its family
}

const (
	coarseCount = 50
	classCount  = 124
	// maxSmall is the largest block that fits in a chunk. Larger ones are runs of whole chunks.
	maxSmall = pmem.ChunkSize - pmem.LineSize

	grain        pmem.Size = 16
	maxStepped   pmem.Size = 256      // coarse classes 0-14 are a grain apart, from 32
	maxGeometric pmem.Size = 32 << 10 // 15-42 are four to a doubling, and only they have fine ones
	firstDivided classCode = 43       // the rest divide a chunk by 7 down to 1
	familySize             = 4        // at most
)

var classes = func() (all [classCount]classInfo) {
	list, fine := all[:0], classCode(coarseCount)
	size, step := pmem.Size(32), grain
	for code := range classCode(coarseCount) {
		if code >= firstDivided {
			size = maxSmall / pmem.Size(coarseCount-code) &^ (pmem.LineSize - 1)
		}
		first := len(list)
		for part := pmem.Size(1); part < familySize && maxStepped < size && size <= maxGeometric; part++ {
			// A fine class is as large as its number of blocks allows, and is left out if that gains nothing.
			blocks := blocksOfSize(size - step + part*step/familySize)
			if blocks > blocksOfSize(size) && blocks < pmem.Size(list[len(list)-1].blocks) {
				list, fine = append(list, shape((pmem.ChunkSize-tableSize(blocks))/blocks&^(grain-1), fine)), fine+1
			}
		}
		list = append(list, shape(size, code))
		for i := first; i < len(list); i++ {
			list[i].coarse = class(len(list) - 1)
		}
		if size >= maxStepped {
			step = 1 << (bits.Len64(uint64(size)) - 3)
		}
		size += step
	}
	return [classCount]classInfo(list)
}()

func shape(size pmem.Size, code classCode) classInfo {
	blocks := blocksOfSize(size)
	return classInfo{size: size, blocks: uint32(blocks), table: tableSize(blocks), code: code}
}

func blocksOfSize(size pmem.Size) pmem.Size {
	blocks := pmem.ChunkSize / (size + tagSize)
	for tableSize(blocks)+blocks*size > pmem.ChunkSize {
		blocks--
	}
	return blocks
}

func tableSize(blocks pmem.Size) pmem.Size {
	return (blocks*tagSize + pmem.LineSize - 1) &^ (pmem.LineSize - 1)
}

// classByCode has runClass for a code that is not valid.
var classByCode = func() (all [1 << 8]class) {
	for code := range all {
		all[code] = runClass
	}
	for c, info := range classes {
		all[info.code] = class(c)
	}
	return all
}()

var classByGrains = func() (all [maxGeometric/grain + 1]class) {
	c := class(0)
	for grains := range all {
		if classes[c].size < pmem.Size(grains)*grain {
			c++
		}
		all[grains] = c
	}
	return all
}()

// classOf returns the smallest class that holds size bytes, at most maxSmall.
func classOf(size pmem.Size) class {
	if size <= maxGeometric {
		return classByGrains[(size+grain-1)/grain]
	}
	c := classByCode[firstDivided]
	for classes[c].size < size {
		c++
	}
	return c
}

// tagWords is the number of table words that hold tags.
func (info classInfo) tagWords() uint32 { return (info.blocks + tagsPerWord - 1) / tagsPerWord }
