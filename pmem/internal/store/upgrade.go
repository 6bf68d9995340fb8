package store

import (
	"errors"
	"sync/atomic"

	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/mapped"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// Upgrade labels a mapped store as of this release's format, unless it is so already. Nothing
// else changes: the packages above read what format 1 left in the heap. The caller holds the
// open lock, is alone, and has not yet written to the heap. After a crash it calls this again.
func (s *Store) Upgrade() error {
	r := s.Region
	// 1. The commit: an older release refuses the store once either superblock is relabelled.
	// Renew has done this, unless the control file is one that a killed older process left.
	// The file's layout changes only afterwards, as a label in the page cache may not be durable.
	if r.Control.Layout != mapped.ControlLayout {
		if err := format.UpdateSuperblock(s.Journal, func(*format.Superblock) {}); err != nil {
			return err
		}
		atomic.StoreUint64(&r.Control.Layout, mapped.ControlLayout)
	}
	// 2. The heap's label is one word. The next checkpoint takes it to the log, and a fold to the
	// image. The mark comes first, since an opener that finds the new label does nothing more.
	label := format.Relabelled([layout.LineSize]byte(r.Bytes(layout.Span{Size: layout.LineSize})))
	if r.Load(format.RelabelWord) != label {
		r.MarkLines(0, layout.LineOf(format.RelabelWord))
		atomic.StoreUint64(r.Word(format.RelabelWord), label)
	}
	return nil
}

// RefuseNewer is for salvage, which goes on without a superblock. It returns
// ErrNewerFormat if the heap or the image has the label of a later release.
func (s *Store) RefuseNewer() error {
	for _, f := range []*system.File{s.Heap, s.Image} {
		if f == nil {
			continue
		}
		if _, err := format.ReadHeader(f, f.Name, s.identity); errors.Is(err, fault.ErrNewerFormat) {
			return err
		}
	}
	return nil
}
