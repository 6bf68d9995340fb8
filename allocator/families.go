package allocator

// This file chooses which class of its family serves a size.
//
// A fine class wastes at most a sixteenth of a block, where a coarse one may waste a fifth. But each
// class in use keeps a chunk part empty. So a family starts with coarse chunks alone, and gets fine
// ones once it is large enough to pay for them. A class with no free block takes a larger one of its
// family while those are plentiful, which is how the chunks of format 1 are used again.
//
// None of this is stored, and any choice is safe.

const (
	// largeFamily is the number of chunks at which fine classes save about what they cost.
	largeFamily = 16
	// largeHeap is the number of chunks from which every family counts as large. It bounds the count.
	largeHeap chunk = 1024
	// plentiful is more chunks with a free block than the two ends of a queue.
	plentiful = 3
)

// takeInFamily makes a free block ready for a class, and returns the block's class.
// If it finds none that is worth taking, it returns the class that a new chunk should have.
func (a *Arena) takeInFamily(wanted class, batch int) (class, bool) {
	coarse := classes[wanted].coarse
	for c := wanted; c <= coarse; c++ {
		if (c == wanted || a.isPlentiful(c)) && a.takeHinted(c, batch) {
			return c, true
		}
	}
	if wanted == coarse || a.isLarge(coarse) {
		return wanted, false
	}
	return a.takeLarger(wanted, batch)
}

// takeLarger makes any free block of the larger classes of a family ready. It returns the last class that it tried.
func (a *Arena) takeLarger(than class, batch int) (class, bool) {
	coarse := classes[than].coarse
	for c := than + 1; c <= coarse; c++ {
		if a.takeHinted(c, batch) {
			return c, true
		}
	}
	return coarse, false
}

func (a *Arena) isPlentiful(c class) bool {
	wanted, count := packChunkWord(small, c, 0, 0)|vacant, 0
	for group, end := chunk(0), a.top(); group < end && count < plentiful; group += groupChunks {
		if !a.hinted(group, c) {
			continue
		}
		for _, e := range a.groupWords(group) {
			if chunkWord(e) == wanted {
				count++
			}
		}
	}
	return count >= plentiful
}

func (a *Arena) isLarge(coarse class) bool {
	end, count := a.top(), 0
	if end >= largeHeap {
		return true
	}
	for group := chunk(0); group < end && count < a.largeFamily; group += groupChunks {
		for _, word := range a.groupWords(group) {
			if e := chunkWord(word); e.divided() && classes[e.class()].coarse == coarse {
				count++
			}
		}
	}
	return count >= a.largeFamily
}
