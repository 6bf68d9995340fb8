package store

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"

	"github.com/nvstore/nvstore/internal/folder"
	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/scratch"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// Create makes a vacant directory a cleanly closed store with the contents of a
// private heap. The caller holds the open lock.
func (s *Store) Create(ctx context.Context, contents *scratch.Heap) (err error) {
	var journal, heap, image *system.File
	published := false
	defer func() {
		err = cmp.Or(err, errors.Join(journal.Close(), heap.Close(), image.Close()))
		if err != nil && !published {
			s.removeUnfinished()
		}
	}()
	s.chooseOwner()
	// 1. Until step 3 this name shows that the other files are ours and worth nothing.
	if journal, err = s.createFile(format.UnfinishedName); err != nil {
		return err
	}
	if err = cmp.Or(s.Directory.Sync(), s.syncParent(s.Path)); err != nil {
		return err
	}
	// 2. Write every file.
	b := format.Superblock{Identity: system.RandomID(), Lap: system.RandomID(), ImageSize: layout.Size(contents.Extent()), State: format.HeapClean}
	format.NewIdentity(contents.Bytes(layout.Span{Size: format.HeaderSize}), b.Identity)
	if heap, err = s.createFile(format.HeapName); err != nil {
		return err
	}
	if image, err = s.createFile(format.ImageName); err != nil {
		return err
	}
	if err = cmp.Or(contents.SaveTo(ctx, heap), contents.SaveTo(ctx, image)); err != nil {
		return err
	}
	if err = journal.Allocate(layout.Span{Size: layout.Size(s.JournalBound(contents.BackedSize(), contents.Slots()))}); err != nil {
		return err
	}
	if err = cmp.Or(journal.Write(0, b.Encode()), journal.Write(layout.Offset(layout.PageSize), b.Encode()), journal.Sync(), s.Directory.Sync()); err != nil {
		return err
	}
	// 3. The commit. The first opener syncs the directory, in case this process dies before it could.
	err = journal.Rename(format.JournalName)
	published = err == nil
	return err
}

// chooseOwner keeps root from making a store that its user cannot open. A snapshot brings its
// source's owner to a directory of root's. Any other store takes the owner of its directory.
func (s *Store) chooseOwner() {
	info, err := s.Directory.OS.Stat()
	if err != nil || os.Geteuid() != 0 {
		return
	}
	switch present := folder.AccessOf(info).Owner; {
	case present == nil:
	case present.User == 0:
		s.Folder.Access.Owner.Receive(s.Directory.OS)
	case s.Folder.Access.Owner == nil:
		s.Folder.Access.Owner = present
	}
}

// removeUnfinished takes the unfinished journal last, and only once the rest is durably gone.
func (s *Store) removeUnfinished() {
	for _, name := range []string{format.HeapName, format.ImageName} {
		if err := s.Folder.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return
		}
	}
	if s.Directory.Sync() == nil {
		_ = s.Folder.Remove(format.UnfinishedName) // if it stays, the directory is still vacant
	}
}

func (s *Store) createEmpty(ctx context.Context) error {
	empty, err := scratch.New(layout.Size(layout.InitialExtent))
	if err != nil {
		return err
	}
	return cmp.Or(s.Create(ctx, empty), empty.Close())
}
