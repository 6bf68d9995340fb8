package allocator

import "github.com/nvstore/nvstore/pmem"

// An operation with more blocks than a bag holds keeps them by their tags. The
// slot's page bounds the chunks that recovery must search for those.

func (a *Arena) pendingTag(mode tag) tag { return mode | tag(a.m.Slot()) }

// spill moves the running operation's given blocks out of the bag.
func (a *Arena) spill() {
	kept := a.pending[:0]
	var buffer [bagSize]bagIndex
	leaving := buffer[:0]
	for _, p := range a.pending {
		if a.word(p)&given == 0 {
			kept = append(kept, p)
		} else {
			leaving = append(leaving, p)
		}
	}
	for noted := chunk(0); len(leaving) > 0; {
		at, count := a.block(leaving[0]), 1
		if first, ok := placeIn(loadChunkWord(a.m, chunkOf(at)), at); ok {
			if first.chunk != noted {
				a.noteTagged(first.chunk)
			}
			var mask uint64
			mask, count = a.sharingWord(first, leaving)
			tags := uint64(a.pendingTag(tagGiven)) * 0x0001_0001_0001_0001 & mask
			a.m.Update(first.tagsAt(), tags, mask&^tags)
			noted = first.chunk
		} else {
			a.retag(at, tagGiven)
		}
		for _, p := range leaving[:count] {
			a.drop(p)
		}
		leaving = leaving[count:]
	}
	a.pending = kept
	a.spills++
}

// Condemn is Gain for any number of blocks that no other client can reach.
func (a *Arena) Condemn(at pmem.Offset) {
	a.m.Enter()
	a.retag(at, tagCondemned)
}

func (a *Arena) retag(at pmem.Offset, mode tag) {
	if a.SizeAt(at) == 0 {
		pmem.Damaged(at, "a link leads to no allocated block")
	}
	c := chunkOf(at)
	a.noteTagged(c)
	e := loadChunkWord(a.m, c)
	if a.tagAt(e, at) == a.pendingTag(mode) {
		pmem.Damaged(at, "a block is linked twice")
	}
	if p, ok := placeIn(e, at); ok {
		word := p.withTag(0, a.pendingTag(mode))
		a.m.Update(p.tagsAt(), word, p.withTag(0, 0xffff)&^word)
		return
	}
	a.m.Store(c.wordAt(), uint64(e.withTag(a.pendingTag(mode))))
}

func (a *Arena) noteTagged(c chunk) {
	if _, noted := a.tagged[c]; noted {
		return
	}
	first, end := c, c+1
	if a.m.Own(taggedField) != 0 {
		oldFirst, oldEnd := a.rangeIn(taggedField)
		first, end = min(first, oldFirst), max(end, oldEnd)
	}
	a.m.SetOwn(taggedField, packRange(first, end-first))
	if a.tagged == nil {
		a.tagged = map[chunk]struct{}{}
	}
	a.tagged[c] = struct{}{}
}

func (a *Arena) settleTags(tookEffect bool) {
	lost, kept := a.pendingTag(tagGiven), a.pendingTag(tagCondemned)
	if tookEffect {
		lost, kept = kept, lost
	}
	// A map's order would make a simulated run impossible to replay.
	first, end := a.rangeIn(taggedField)
	for c := first; c < end; c++ {
		if _, noted := a.tagged[c]; noted || a.tagged == nil {
			a.settleChunk(c, lost, kept)
		}
	}
	clear(a.tagged)
	a.m.SetOwn(taggedField, 0)
}

// settleChunk frees the chunk's blocks that are tagged lost, and makes plain those tagged kept.
// Other clients may already be freeing the kept ones.
func (a *Arena) settleChunk(c chunk, lost, kept tag) {
	a.m.SetHazard(chunkHazard, uint64(c.start()))
	e := loadChunkWord(a.m, c)
	switch {
	case e.state() == runHead && e.tag() == kept:
		a.m.CAS(c.wordAt(), uint64(e), uint64(e.withTag(a.used)))
	case e.state() == runHead && e.tag() == lost:
		a.freeRun(c, e, func() {})
	case e.divided():
		a.intend(c, 1, 0)
		table := a.m.Words(c.start(), int(classes[e.class()].tagWords()))
		for i, word := range table {
			if word&pendingTags != 0 {
				a.settleTagWord(c.start().Plus(pmem.Size(i)*pmem.WordSize), word, lost, kept)
			}
		}
		a.resumeIntent()
	}
	a.leave(c, e)
}

// pendingTags has, for each tag of a word, the bit that the two pending modes share.
const pendingTags = uint64(tagGiven&tagCondemned) * 0x0001_0001_0001_0001

func (a *Arena) settleTagWord(at pmem.Offset, word uint64, lost, kept tag) {
	for next := a.settled(word, lost, kept); next != word && !a.m.CAS(at, word, next); next = a.settled(word, lost, kept) {
		word = a.m.Load(at)
	}
}

func (a *Arena) settled(word uint64, lost, kept tag) uint64 {
	for p := (place{}); p.index < tagsPerWord; p.index++ {
		switch p.tagIn(word) {
		case lost:
			word = p.withTag(word, 0)
		case kept:
			word = p.withTag(word, a.used)
		}
	}
	return word
}
