package store

import (
	"errors"
	"fmt"

	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/mapped"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// RollbackCause says why the heap file was not trusted.
type RollbackCause uint8

// The causes of a rollback.
const (
	CacheLost RollbackCause = iota + 1
	StaleHeap
	Unfinished
	Forced
	Reopened
)

func (c RollbackCause) String() string {
	switch c {
	case CacheLost:
		return "the store was not closed before a restart, a remount or a copy"
	case StaleHeap:
		return "the heap file is older than the last checkpoint"
	case Unfinished:
		return "an earlier restore or close did not finish"
	case Forced:
		return "a restore was asked for"
	case Reopened:
		return "the heap file is not as it was closed; it may have been opened while it was being copied"
	default:
		return "no rollback"
	}
}

// Assessment is what an opener finds, before it changes anything.
type Assessment struct {
	Superblock  format.Superblock
	Header      format.Header      // the heap's, unless a restore is due
	Log         format.LogPosition // the last commit, unless the control file is kept
	Live        bool               // others are attached
	KeepControl bool
	Cause       RollbackCause // why a restore is due, or 0
}

// Assess decides whether to trust the heap: it does if a process is attached,
// the store was closed cleanly, or the page cache that held it survives. The
// caller holds the open lock.
func (s *Store) Assess(forceRestore bool) (found Assessment, err error) {
	if found.Live, err = s.OthersAttached(); err != nil {
		return found, err
	}
	if found.Superblock, _, err = format.ReadSuperblock(s.Journal); err != nil {
		return found, err
	}
	b := &found.Superblock
	s.identity = b.Identity
	kept, err := mapped.ReadSummary(s.Control)
	if err != nil {
		return found, err
	}
	if found.Live {
		return found, s.assessLive(&found, kept.Serves(b.Epoch), forceRestore)
	}
	var now system.CacheID
	if s.Heap != nil {
		if now, err = s.Machine.CacheOf(s.Heap); err != nil {
			return found, err
		}
	}
	opened, err := s.openedFile()
	if err != nil {
		return found, err
	}
	sameBoot := kept.ClockOrigin != 0 && kept.ClockOrigin == s.Machine.ClockOrigin()
	cached := b.Cache.Matches(now, sameBoot)
	overwritten := b.State == format.HeapInUse && cached && b.Opened != 0 && b.Opened != opened
	copied := overwritten || b.State != format.HeapDistrusted && system.Differ(b.Cache.File, now.File)

	err = s.assessAlone(&found, kept, cached && !overwritten, now.Mount != 0 && now.Mount == b.Cache.Mount, forceRestore)
	if errors.Is(err, fault.ErrCorrupt) && copied && b.State == format.HeapInUse {
		return found, fmt.Errorf("%w; it is a copy, and if it was in use at the time, make another with `nvstore snapshot`", err)
	}
	if err == nil && found.Cause != 0 {
		err = s.verifyImage(&found, copied)
	}
	return found, err
}

// assessAlone is told whether the page cache seems to have survived, and whether the mount certainly has.
func (s *Store) assessAlone(found *Assessment, kept mapped.Summary, cached, sameMount, forceRestore bool) (err error) {
	b := &found.Superblock
	if _, err := format.ReadHeader(s.Image, format.ImageName, b.Identity); err != nil {
		return err
	}
	if length := s.Image.Length(); length < b.ImageSize {
		return fault.DamagedFile(format.ImageName, layout.Offset(length), "the file has been truncated")
	}
	switch {
	case b.State == format.HeapAhead: // there is nothing else to restore from
		if found.Header, err = s.readHeapHeader(); err != nil {
			return err
		}
	case forceRestore:
		found.Cause = Forced
	case b.State == format.HeapDistrusted:
		found.Cause = Unfinished
	case b.State == format.HeapInUse && !cached:
		found.Cause = CacheLost
	default:
		if found.Header, err = s.readHeapHeader(); err != nil {
			return fmt.Errorf("%w; a restore from the last checkpoint (recover --from-checkpoint) replaces it", err)
		}
		found.KeepControl = b.State == format.HeapInUse && kept.Inheritable(b.Epoch) && s.Control.Length() >= mapped.ControlSizeFor(found.Header.Extent)
	}
	if found.Cause == 0 && b.State != format.HeapInUse && b.Bookended != 0 {
		if same, err := s.heapAsClosed(found); err != nil {
			return err
		} else if !same {
			found.Cause = Reopened
		}
	}

	found.Log = b.LogBeginning()
	if found.KeepControl && sameMount && found.Header.Checkpoint >= max(b.Checkpoint, kept.Checkpoint) {
		return nil // the time to reopen after a kill does not depend on the log
	}
	if b.State != format.HeapClean {
		if found.Log, err = format.ScanLog(s.Journal.OS, found.Log); err != nil {
			return err
		}
	}
	// The heap's own checkpoint number catches most stale heaps. It proves none sound, as its page may have been written alone.
	if found.Cause == 0 && found.Header.Checkpoint < found.Log.Checkpoint {
		found.Cause = StaleHeap
	}
	if b.State == format.HeapAhead && found.Cause != 0 {
		return errMixed
	}
	// Only the commit of a checkpointer that died can be missing from a current control file.
	found.KeepControl = found.KeepControl && found.Cause == 0 && kept.Checkpoint+1 >= found.Log.Checkpoint
	return nil
}

func (s *Store) assessLive(found *Assessment, usable, forceRestore bool) (err error) {
	switch {
	case forceRestore:
		return fmt.Errorf("store is %w: stop the processes that have %s open before restoring it", fault.ErrInUse, s.Path)
	case s.Control == nil:
		return fault.DamagedFile(format.ControlName, 0, "the file is missing; stop the processes that have the store open")
	case !usable:
		return fmt.Errorf("%w: stop the processes that have %s open, or use their release", fault.ErrIncompatible, s.Path)
	case s.Image == nil:
		return fault.DamagedFile(format.ImageName, 0, "the file is missing")
	}
	found.KeepControl = true
	found.Header, err = s.readHeapHeader()
	return err
}

func (s *Store) readHeapHeader() (format.Header, error) {
	decoded, err := format.ReadHeader(s.Heap, format.HeapName, s.identity)
	if length := s.Heap.Length(); err == nil && length < layout.Size(decoded.Extent) {
		err = fault.DamagedFile(format.HeapName, layout.Offset(length), "the file has been truncated")
	}
	return decoded, err
}
