package allocator

// This file keeps a full store drainable.
//
// A draining operation takes a block and then frees one at least as large. So the reserve need only
// lend the first block of each size, provided that the freed ones serve the next operations.
// But if producers took those, each operation would borrow anew until the reserve was gone.
//
// So the heap is short when it can find fewer than wantedChunks free chunks. Every client then
// frees blocks at once and takes them one at a time, and the priorities differ:
//
//	             new chunks   freed blocks of a class    general reserve   last resorts
//	Growing      no           all but the last 64        no                no
//	borrowing    yes          all but the last 32        yes               no
//	Draining     yes          all                        yes               yes
//
// Clients count without agreeing, so a race can take a few more. None of this is stored.

import (
	"errors"

	"github.com/nvstore/nvstore/pmem"
)

// lastResorts are the only classes that the reserve's last chunks are divided into, so that no
// mix of sizes can leave a move with no block to fit. The largest holds any node. The chunks
// before them, the general reserve, serve any class.
var lastResorts = [...]class{classOf(512), classOf(2560), classOf(12 << 10)}

const (
	firstReserved   chunk = 1
	firstLastResort       = firstOrdinary - chunk(len(lastResorts))
	// wantedChunks may be in the general reserve or not, so that blocks which stay there for good do no harm.
	wantedChunks = 2
)

// leftForDraining is how many free blocks of a class Growing leaves in a heap that is short.
func leftForDraining(c class) int { return min(64, int(classes[c].blocks/2)) }

// Borrow says whether the running operation's Draining allocations, from now on, may add more than
// it frees. They are then served before Growing ones, but never from what a mere move needs.
// It returns the former answer.
func (a *Arena) Borrow(on bool) (was bool) {
	was, a.borrowing = a.borrowing, on
	return was
}

// supply makes a block ready, of the class or of a larger one, which it returns.
func (a *Arena) supply(c class, priority Priority) (class, error) {
	full := a.shortage()
	if a.short = full != nil; !a.short {
		served, err := a.refill(c)
		if err == nil {
			a.serving[c] = served
		}
		if full = err; priority == Growing || !errors.Is(full, pmem.ErrFull) {
			return served, full
		}
	}
	a.Flush()
	a.makeRoom(1)
	if priority == Draining {
		if larger, found := a.takeScarce(c); found {
			return larger, nil
		}
		return c, full
	}
	for of := c; of <= classes[c].coarse; of++ {
		if a.vacanciesExceed(of, firstOrdinary, leftForDraining(of)) && a.takeHinted(of, 1) {
			return of, nil
		}
	}
	return c, full
}

// shortage returns why the heap is short, or nil. It costs five loads while the reserve is in little use.
func (a *Arena) shortage() error {
	lacking := wantedChunks
	for _, e := range a.m.Words(firstReserved.wordAt(), int(firstLastResort-firstReserved)) {
		if chunkWord(e).free() {
			lacking--
		}
	}
	if lacking <= 0 || a.backSpares(lacking) == nil {
		return nil
	}
	a.closeEmptyChunks()
	return a.backSpares(lacking)
}

// backSpares sees to it that so many free chunks have disk blocks, or returns pmem.ErrFull.
func (a *Arena) backSpares(count int) error {
	for from := firstOrdinary; count > 0; count-- {
		c, found := a.findChunks(1, from, 0, false)
		if !found || !a.m.Heap().Backed(c.start()) {
			var err error
			if c, err = a.takeChunks(1, held, from, 0); errors.Is(err, pmem.ErrFull) {
				return err
			} else if err != nil {
				return nil // the allocation will meet it too
			}
			a.resumeIntent()
		}
		from = c + 1
	}
	return nil
}

// takeScarce finds a block for Draining. It prefers one that has been freed to a new chunk, unless that would waste over half.
func (a *Arena) takeScarce(c class) (class, bool) {
	coarse := classes[c].coarse
	wasteful := classOf(min(2*classes[coarse].size, maxSmall)) + 1
	if larger, found := a.takeFreed(c, wasteful); found {
		return larger, true
	}
	// A new chunk is coarse, so that the few that are left serve as many sizes as they can.
	if a.takeNew(coarse, firstOrdinary, 0) || a.takeNew(coarse, firstReserved, firstLastResort) {
		return coarse, true
	}
	if larger, found := a.takeFreed(wasteful, classCount); found || a.borrowing {
		return larger, found
	}
	for last := firstLastResort; last < firstOrdinary; last++ {
		// Format 1 divided these chunks into any class.
		if e := loadChunkWord(a.m, last); e.divided() && e.class() >= c && a.takeBlocks(place{last, e.class(), 0}, 1) {
			return e.class(), true
		}
		if of := lastResorts[last-firstLastResort]; of >= c && (a.takeNew(of, last, last+1) || a.takeBlocks(place{last, of, 0}, 1)) {
			return of, true
		}
	}
	return c, false
}

// takeFreed takes a block of the least class that has one, from first up to end, outside the reserve if it can.
func (a *Arena) takeFreed(first, end class) (class, bool) {
	allowed := func(c class) bool { return !a.borrowing || a.vacanciesExceed(c, firstReserved, leftForDraining(c)/2) }
	for c := first; c < end; c++ {
		if allowed(c) && a.takeHinted(c, 1) {
			return c, true
		}
	}
	for c := first; c < end; c++ {
		for general := firstReserved; general < firstLastResort; general++ {
			if e := loadChunkWord(a.m, general); e.divided() && e.class() == c && allowed(c) && a.takeBlocks(place{general, c, 0}, 1) {
				return c, true
			}
		}
	}
	return first, false
}

// takeNew takes a block from a chunk that it formats, from first up to end (0 for no end).
func (a *Arena) takeNew(c class, first, end chunk) bool {
	for {
		fresh, err := a.format(c, first, end)
		if err != nil || a.takeBlocks(place{fresh, c, 0}, 1) {
			return err == nil
		}
	}
}

// vacanciesExceed reports whether a class has more than so many free blocks, in the chunks from one on but for the last resorts.
func (a *Arena) vacanciesExceed(of class, from chunk, count int) bool {
	wanted, info := packChunkWord(small, of, 0, 0)|vacant, &classes[of]
	for group, end := chunk(0), a.top(); group < end; group += groupChunks {
		if group >= firstOrdinary && !a.hinted(group, of) { // hints do not lead to the reserve
			continue
		}
		for i, e := range a.groupWords(group) {
			c := group + chunk(i)
			if chunkWord(e) != wanted || c < from || firstLastResort <= c && c < firstOrdinary {
				continue
			}
			before := count
			if a.m.SetHazard(chunkHazard, uint64(c.start())); loadChunkWord(a.m, c) == wanted {
				for p := a.firstVacancy(place{c, of, 0}); p.index < info.blocks && count >= 0; count-- {
					p.index++
					p = a.firstVacancy(p)
				}
			}
			if a.m.DraftHazard(chunkHazard, 0); count < 0 {
				return true
			} else if count == before {
				a.withdrawVacancy(c, of) // so that the next count need not read it
			}
		}
	}
	return false
}
