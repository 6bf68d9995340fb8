package store

// cp, tar and rsync read one file after another, each from front to back, while the store may be
// changing. Bookends show whether what they read belongs together. The front one was read before
// the file's data, so it says what the copy has at least. The back one says what it has at most.
//
// The heap has them from a clean close until the next opening. A copy with both was read while nobody wrote.
//
// The image's front bookend has the last fold and the last direct write that have finished. Its
// back one has the last fold that has begun, and moves on before anything is written behind it.
// They ride on the image's own syncs, so after a power cut they may be missing, but never wrong.

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/nvstore/nvstore/internal/folder"
	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// writeBack writes a back bookend, and reports false if the disk has no room for it.
func (s *Store) writeBack(f *system.File, b format.Bookend) (bool, error) {
	if line := (layout.Span{Start: b.Back, Size: layout.LineSize}); layout.Offset(f.Length()) < line.End() {
		if err := f.Allocate(line); errors.Is(err, fault.ErrFull) {
			return false, nil
		} else if err != nil {
			return false, err
		}
	}
	return true, b.Write(f, b.Back, s.identity)
}

// BookendHeap gives the heap of a store that is closing its bookends, and returns Superblock.Bookended.
func (s *Store) BookendHeap(checkpoint uint64) (uint64, error) {
	b := format.Bookend{Back: s.Region.Extent(), Checkpoint: checkpoint}
	if room, err := s.writeBack(s.Heap, b); !room || err != nil {
		return 0, err
	}
	return 1, b.Write(s.Heap, format.Front, s.identity)
}

func (s *Store) eraseHeapBookends() error {
	return cmp.Or(format.EraseBookend(s.Heap, s.Region.Extent(), s.identity), format.EraseBookend(s.Heap, format.Front, s.identity))
}

// heapAsClosed reports whether the heap has both bookends of the close that the superblock tells of.
func (s *Store) heapAsClosed(found *Assessment) (bool, error) {
	want := format.Bookend{Back: found.Header.Extent, Checkpoint: found.Superblock.Checkpoint}
	front, _, frontErr := format.ReadBookend(s.Heap, format.Front, s.identity)
	back, _, backErr := format.ReadBookend(s.Heap, want.Back, s.identity)
	return front == want && back == want, cmp.Or(frontErr, backErr)
}

// imageEnd returns the first start of a chunk behind which the image has no data.
func (s *Store) imageEnd() layout.Offset {
	return layout.RoundUp(layout.Offset(s.Image.Length()-layout.LineSize), layout.ChunkSize)
}

// bookendImage gives bookends to an image that lacks them, and holds a checkpoint with no log.
func (s *Store) bookendImage(checkpoint uint64) error {
	front, _, err := format.ReadBookend(s.Image, format.Front, s.identity)
	if err != nil {
		return err
	}
	if _, whole, err := format.ReadBookend(s.Image, front.Back, s.identity); whole && front.Back == s.imageEnd() || err != nil {
		return err
	}
	front = format.Bookend{Back: s.imageEnd(), Checkpoint: checkpoint, Direct: checkpoint}
	if room, err := s.writeBack(s.Image, front); !room || err != nil {
		return err
	}
	return cmp.Or(front.Write(s.Image, format.Front, s.identity), s.Image.Sync())
}

// BeginImageWrite comes before a fold of a checkpoint, or with 0 before a direct write.
// It returns the offset below which the image may be written.
func (s *Store) BeginImageWrite(folding uint64) (layout.Offset, error) {
	end := s.imageEnd()
	front, found, err := format.ReadBookend(s.Image, format.Front, s.identity)
	if !found || err != nil {
		return end, err
	}
	room, err := s.writeBack(s.Image, format.Bookend{Back: end, Checkpoint: max(folding, front.Checkpoint)})
	if err != nil || front.Back == end {
		return end, err
	}
	old := front.Back
	if front.Back = end; !room {
		front.Back = 0
	}
	if err := front.Write(s.Image, format.Front, s.identity); err != nil {
		return end, err
	}
	return end, format.EraseBookend(s.Image, old, s.identity)
}

// EndImageWrite comes after the writes of a fold or of a direct checkpoint, and before their sync. The other number is 0.
func (s *Store) EndImageWrite(folded, direct uint64) error {
	front, found, err := format.ReadBookend(s.Image, format.Front, s.identity)
	if !found || err != nil {
		return err
	}
	front.Checkpoint, front.Direct = cmp.Or(folded, front.Checkpoint), cmp.Or(direct, front.Direct)
	return front.Write(s.Image, format.Front, s.identity)
}

var errMixed = fmt.Errorf("%w: %w; copy a store in use with `nvstore snapshot`", fault.ErrCorrupt, folder.ErrCopiedInUse)

// verifyImage refuses an image that does not go with the log. Of a copy it also wants the back bookend.
func (s *Store) verifyImage(found *Assessment, copied bool) error {
	front, bookended, err := format.ReadBookend(s.Image, format.Front, s.identity)
	if !bookended || err != nil {
		return err
	}
	back, hasBack, backErr := format.ReadBookend(s.Image, front.Back, s.identity)
	direct, err := s.lastDirect(found)
	switch {
	case err != nil || backErr != nil:
		return cmp.Or(err, backErr)
	case front.Checkpoint < found.Superblock.Checkpoint || front.Direct < direct: // the image was read too early
		return errMixed
	case back.Checkpoint > found.Log.Checkpoint: // too late
		return errMixed
	case !copied || front.Back == 0:
		return nil
	case !hasBack:
		return errMixed
	}
	return s.verifyBlankFrom(front.Back)
}

// lastDirect returns the last checkpoint that the log says wrote straight to the image.
func (s *Store) lastDirect(found *Assessment) (uint64, error) {
	var header [layout.PageSize]byte
	err := format.ReplayLog(s.Journal.OS, found.Superblock.LogBeginning(), found.Log, func(frame []byte, at layout.Offset) error {
		return format.EachRecord(frame, at, func(r format.Record) error {
			if r.Page == 0 {
				r.ApplyTo(header[:])
			}
			return nil
		})
	})
	return binary.LittleEndian.Uint64(header[layout.DirectWord:]), err
}

// verifyBlankFrom refuses data that was written after the copier had passed the back bookend.
func (s *Store) verifyBlankFrom(at layout.Offset) error {
	piece := make([]byte, layout.ChunkSize)
	for end := layout.Offset(s.Image.Length()); ; at = at.Plus(layout.ChunkSize) {
		if at = max(at, layout.ChunkOf(s.Image.NextData(at).Start).Start()); at >= end {
			return nil
		}
		if err := s.Image.Read(at, piece); err != nil {
			return err
		}
		if format.DropBookend(piece, at, s.identity); !layout.IsZero(piece) {
			return errMixed
		}
	}
}
