package store

// This file tells whether the files in the directory are still the ones that processes have written to.

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/peers"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// vitalNames are the files without which a later opener does not get what this process writes.
var vitalNames = [...]string{format.JournalName, format.ImageName, format.HeapName}

// notePresence records those files for Present. One may be missing, for a reader.
func (s *Store) notePresence() {
	for index, name := range vitalNames {
		s.vital[index], _ = system.InodeAt(s.Directory, name)
	}
}

// Present returns ErrNoStore, from then on, once one of the files has been deleted or
// replaced. A sync of such a file succeeds, and keeps nothing.
func (s *Store) Present() error {
	// A commit asks twice. The names are as they were if the directory is, and that takes one cheap call.
	changed, settled := system.LastChange(s.Directory)
	if changed != 0 && changed == s.presentAt.Load() && s.absence.Load() == nil {
		return nil
	}
	for index, name := range vitalNames {
		now, err := system.InodeAt(s.Directory, name)
		settled = settled && err == nil
		if errors.Is(err, fs.ErrNotExist) || err == nil && !now.SameNumber(s.vital[index]) {
			s.absence.CompareAndSwap(nil, new(fmt.Errorf("%w: the %s file of %s was deleted or replaced while it was open", fault.ErrNoStore, name, s.Path)))
		}
	}
	if absence := s.absence.Load(); absence != nil {
		return *absence
	}
	if settled {
		s.presentAt.Store(changed)
	}
	return nil
}

// refuseStragglers returns ErrInUse if a process uses the control file but has not locked the
// heap, which has therefore been replaced. A process that is dying can look like that for a moment.
func (s *Store) refuseStragglers() error {
	s.Liveness.Open(s.Control, s.Journal)
	for start := time.Now(); s.Liveness.AnyHeld(); time.Sleep(peers.Poll) {
		if time.Since(start) > time.Second {
			return fmt.Errorf("store is %w: the heap file of %s was deleted or replaced while processes had it open", fault.ErrInUse, s.Path)
		}
	}
	return nil
}

// A backup that is copied back over a store's files keeps their inodes, and so would pass for
// the page cache that it was read from. But it cannot bring back the inode of the file "opened",
// which the last Close removed.

// openedFile returns the digest of the file "opened", or 0 if there is none.
func (s *Store) openedFile() (uint64, error) {
	inode, err := system.InodeAt(s.Directory, format.OpenedName)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	}
	return inode.Digest(), err
}

// newOpenedFile is for a store whose superblock relies on none. On a full disk the store goes without.
func (s *Store) newOpenedFile() (uint64, error) {
	s.RemoveOpenedFile()
	if made, err := s.Folder.OpenFile(format.OpenedName, os.O_RDONLY|os.O_CREATE|os.O_EXCL); err == nil {
		_ = made.Close() // nothing was written
	}
	return s.openedFile()
}

// RemoveOpenedFile follows a clean close. One that stays is removed by the next opening.
func (s *Store) RemoveOpenedFile() { _ = s.Folder.Remove(format.OpenedName) }
