package store

// A cap on the directory makes it a disk of that size. Whoever is about to give a file blocks
// posts a claim for them, then reads the others' claims, and then measures the files. Of two
// who race, the later sees the earlier's claim or its blocks. Nothing is counted across calls,
// so a process that dies leaves only a claim, which the next to be short of room removes.

import (
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/mapped"
	"github.com/nvstore/nvstore/pmem/internal/peers"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// LeastMaxDisk is the smallest cap: an empty store, and a few chunks.
const LeastMaxDisk layout.Size = 16 << 20

// MetaShare returns the part of a cap that is left to meta/.
func MetaShare(maxDisk layout.Size) layout.Size { return 1<<20 + maxDisk/512 }

// filesShare returns the part of a cap that the four files may be given. The margin is for what
// takes blocks unasked: directories, bookends, and the filesystem's tables of extents.
func filesShare(maxDisk layout.Size) layout.Size {
	return maxDisk - min(MetaShare(maxDisk)+layout.ChunkSize+maxDisk/256, maxDisk)
}

func (s *Store) maxDisk() layout.Size { return layout.Size(s.Region.Load(layout.MaxDiskWord)) }

// used returns the disk that the four files take, or will once what is reserved has been written.
func (s *Store) used() layout.Size {
	atLeast := func(f *system.File, least layout.Size) layout.Size {
		_, blocks := f.Measure()
		return max(blocks, least)
	}
	backed := s.Region.BackedSize()
	return atLeast(s.Heap, backed) + atLeast(s.Image, backed) + atLeast(s.Journal, layout.Size(s.Region.JournalRoom().End())) + atLeast(s.Control, 0)
}

// Room returns how much more disk the files can have, on their filesystem and under the cap.
func (s *Store) Room() layout.Size {
	room := min(s.Heap.FreeSpace(), math.MaxInt64)
	if limit := s.maxDisk(); limit != 0 {
		room = min(room, filesShare(limit)-min(s.used(), filesShare(limit)))
	}
	return room
}

// SetMaxDisk stores a cap, or with 0 removes it. It refuses one that the directory would already exceed.
func (s *Store) SetMaxDisk(limit layout.Size) error {
	old := s.maxDisk()
	if limit == old {
		return nil
	}
	if limit == 0 || old != 0 && limit > old {
		s.setMaxDiskWord(limit)
		return nil
	}
	used, meta := s.used(), s.metaSize()
	fits := func(limit layout.Size) bool { return used <= filesShare(limit) && meta <= MetaShare(limit) }
	if fits(limit) {
		// Others may have grown the files before they saw the cap.
		if s.setMaxDiskWord(limit); s.used() <= filesShare(limit) {
			return nil
		}
		s.setMaxDiskWord(old)
		used = s.used()
	}
	least := layout.RoundUp(limit, 1<<20)
	for !fits(least) {
		least += 1 << 20
	}
	return fmt.Errorf("%w: with what it holds now, the store needs %d MiB", fault.ErrSmallCap, least>>20)
}

func (s *Store) setMaxDiskWord(limit layout.Size) {
	s.Region.MarkLines(0, layout.LineOf(layout.MaxDiskWord)) // in case this process dies after the store
	atomic.StoreUint64(s.Region.Word(layout.MaxDiskWord), uint64(limit))
	s.Region.MarkLines(0, layout.LineOf(layout.MaxDiskWord))
}

func (s *Store) metaSize() (total layout.Size) {
	entries, _ := s.Folder.List("meta") // there may be none
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			total += layout.RoundUp(layout.Size(info.Size()), layout.PageSize)
		}
	}
	return total
}

// largeReservation is the size above which spend first asks whether the disk has room.
const largeReservation = 16 * layout.ChunkSize

// spend runs allocate, which gives the files at most size bytes of disk, if the cap allows that.
func (s *Store) spend(size layout.Size, allocate func() error) error {
	// A large allocation that fails keeps the blocks that it got, so do not start one that must.
	if size > 2*largeReservation && s.Heap.FreeSpace() < size {
		return fmt.Errorf("%w on the disk for %d more bytes", fault.ErrFull, size)
	}
	limit := s.maxDisk()
	if limit == 0 {
		return allocate()
	}
	// Others' claims may be for blocks that are measured too, or be about to fail. So wait for them a little.
	for attempt := range 8 {
		fitted, err := s.claim(size, filesShare(limit), allocate)
		if fitted {
			return err
		}
		if s.used()+size > filesShare(limit) {
			break
		}
		if !s.removeDeadClaims() {
			time.Sleep(peers.Poll << attempt / 32)
		}
	}
	return fmt.Errorf("%w under the disk cap of %d bytes; drain the store or raise the cap", fault.ErrFull, limit)
}

// claim runs allocate under a claim, unless the files and all claims come to more than share.
func (s *Store) claim(size, share layout.Size, allocate func() error) (fitted bool, err error) {
	claims, own := &s.Region.Control.Claims, mapped.NewClaim(s.self(), size)
	for index := range claims {
		if !atomic.CompareAndSwapUint64(&claims[index], 0, uint64(own)) {
			continue
		}
		var claimed layout.Size
		for other := range claims {
			claimed += mapped.Claim(atomic.LoadUint64(&claims[other])).Size()
		}
		if fitted = claimed+s.used() <= share; fitted {
			err = allocate()
		}
		atomic.StoreUint64(&claims[index], 0)
		break
	}
	return fitted, err
}

func (s *Store) self() peers.Process {
	if s.Peers == nil {
		return peers.Former // the first opener, which is alone
	}
	return s.Peers.Self
}

func (s *Store) removeDeadClaims() (removed bool) {
	for index := range s.Region.Control.Claims {
		word := &s.Region.Control.Claims[index]
		if claim := atomic.LoadUint64(word); claim != 0 && s.Peers != nil && !s.Peers.Alive(mapped.Claim(claim).Process()) {
			removed = atomic.CompareAndSwapUint64(word, claim, 0) || removed
		}
	}
	return removed
}
