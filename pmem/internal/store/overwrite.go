package store

// A checkpoint too large for the disk can still be had once nobody writes. The last process to
// close syncs the heap, has the superblock say that the heap is the checkpoint (HeapAhead), and
// only then overwrites the image. If it is cut short, the next opener overwrites the image again.

import (
	"cmp"
	"sync/atomic"

	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
)

// CanOverwriteImage reports whether the image has all its blocks. If OverwriteImage
// ran out of disk, so would every Open until some was freed.
func (s *Store) CanOverwriteImage() bool {
	holes := &s.Region.Control.ImageHasHoles
	return atomic.LoadUint64(holes) == 0 || s.allocateBacked(s.Image) == nil
}

// OverwriteImage makes the image a durable copy of the heap, which is that checkpoint. It
// writes every chunk, since after a failed sync the page cache does not show what the disk lacks.
func (s *Store) OverwriteImage(checkpoint uint64) error {
	r := s.Region
	if _, err := s.BeginImageWrite(checkpoint); err != nil {
		return err
	}
	bookend := layout.Span{Start: format.Front, Size: layout.LineSize}
	for c := range layout.ChunkOf(r.Extent()) {
		if !r.Backed(c.Start()) {
			continue
		}
		at, contents := c.Start(), r.ChunkBytes(c)
		if c == 0 {
			if err := s.Image.Write(0, contents[:bookend.Start]); err != nil {
				return err
			}
			at, contents = bookend.End(), contents[bookend.End():]
		}
		if err := s.Image.Write(at, contents); err != nil {
			return err
		}
	}
	return cmp.Or(s.EndImageWrite(checkpoint, r.Load(layout.DirectWord)), s.Image.Sync())
}
