// Package store is a store's directory: it makes, finds, maps, grows and restores the files.
//
// The heap is what processes use. The image and the journal's log together hold its last checkpoint,
// and a fold moves the log into the image. An opener takes the open lock (Find), decides whether the
// heap can be trusted (Assess), and then joins the others (Map) or starts afresh (Renew), after a
// restore if one is due. Read this file, then assess.go and renew.go.
package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync/atomic"
	"syscall"

	"github.com/edsrzf/mmap-go"

	"github.com/nvstore/nvstore/internal/folder"
	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/mapped"
	"github.com/nvstore/nvstore/pmem/internal/peers"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// Store is the files in a store's directory, as one process has opened them.
type Store struct {
	Config
	Path     string
	Folder   *folder.Folder
	identity uint64

	Directory, Heap, Control, Image, Journal *system.File // nil if missing
	Liveness                                 system.Liveness

	Region   *mapped.Region   // nil until Map or Renew
	mappings []*mapped.Region // Region, and any that it replaced
	Peers    *peers.Registry  // nil until the opener has set it

	vital     [len(vitalNames)]system.Inode // as they were when mapped
	absence   atomic.Pointer[error]
	presentAt atomic.Int64 // the directory's last change when they were last found in it
}

// Config says how to open a directory.
type Config struct {
	MayCreate bool
	Access    folder.Access // of a new store
	Machine   system.Machine
	// LeastBound stands for leastBound, unless it is 0. It is for tests.
	LeastBound layout.Size
}

// OpenDirectory finds or makes the directory, and refuses a place where no store can work.
func OpenDirectory(path string, config Config) (*Store, error) {
	if !system.Supported {
		return nil, fmt.Errorf("%w: %s/%s; nvstore runs on Linux and macOS, on amd64 and arm64", fault.ErrUnsupported, runtime.GOOS, runtime.GOARCH)
	}
	if path == "" {
		return nil, fmt.Errorf("%w: the path is empty", fault.ErrNoStore)
	}
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	config.Access.Mode = cmp.Or(config.Access.Mode.Perm()&0o666, 0o600) | 0o600
	s := &Store{Config: config, Path: path}
	if err := refuseNetwork(path); err != nil {
		return nil, err
	}
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist) && config.MayCreate:
		err = s.makeDirectory(path)
	case errors.Is(err, fs.ErrNotExist):
		err = fmt.Errorf("%w: %s does not exist", fault.ErrNoStore, path)
	case errors.Is(err, syscall.ENOTDIR) || err == nil && !info.IsDir():
		err = fmt.Errorf("%w: %s is not a directory", fault.ErrForeign, path)
	}
	if err != nil {
		return nil, err
	}
	if s.Folder, err = folder.Open(path); err != nil {
		return nil, err
	}
	s.Folder.Access = config.Access
	directory, err := s.Folder.OpenFile(".", os.O_RDONLY)
	if err != nil {
		return nil, errors.Join(err, s.Folder.Close())
	}
	s.Directory = s.wrap(directory, system.DirectoryName)
	return s, nil
}

// Find takes the open lock and opens the store's files.
func (s *Store) Find(ctx context.Context, access int) error {
	if err := s.LockOpen(ctx); err != nil {
		return err
	}
	vacant, err := s.Vacant()
	switch {
	case vacant && s.MayCreate:
		err = s.createEmpty(ctx)
	case vacant:
		err = fmt.Errorf("%w: %s is empty", fault.ErrNoStore, s.Path)
	}
	if err != nil {
		return err
	}
	return s.openFiles(access)
}

// refuseNetwork looks at the nearest part of a path that exists.
func refuseNetwork(path string) error {
	for at := path; ; at = filepath.Dir(at) {
		kind, err := system.NetworkFilesystem(at)
		if kind != "" {
			return fmt.Errorf("%w: %s is on %s", fault.ErrNetworkFilesystem, path, kind)
		}
		if err == nil || at == filepath.Dir(at) {
			return nil
		}
	}
}

func (s *Store) makeDirectory(path string) error {
	err := os.Mkdir(path, s.Access.DirectoryMode())
	if errors.Is(err, fs.ErrNotExist) {
		if err = s.makeDirectory(filepath.Dir(path)); err == nil {
			err = s.syncParent(filepath.Dir(path))
		}
		if err == nil {
			err = os.Mkdir(path, s.Access.DirectoryMode())
		}
	}
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	if err != nil {
		return system.DiskError(err)
	}
	made, err := os.Open(path)
	if err != nil {
		return err
	}
	s.Access.Give(made)
	return made.Close()
}

// syncParent makes a directory's own name durable, if its parent may be read.
func (s *Store) syncParent(path string) error {
	parent, err := os.Open(filepath.Dir(path))
	if errors.Is(err, fs.ErrPermission) {
		return nil
	}
	if err != nil {
		return err
	}
	return cmp.Or(s.wrap(parent, system.DirectoryName).Sync(), parent.Close())
}

// busiestPart covers what a store with little in it keeps changing, in the heap and in the control file.
const busiestPart = layout.DataStart + 16<<20

func (s *Store) wrap(opened *os.File, name string) *system.File {
	f := s.Machine.Wrap(opened, name)
	if f.Folder = s.Folder; name == format.HeapName || name == format.ControlName {
		f.StopReadAhead()
		f.KeepFoliosSmall(busiestPart)
	}
	return f
}

// openFile returns nil for a file that is missing.
func (s *Store) openFile(name string, access int) (*system.File, error) {
	path := filepath.Join(s.Path, name)
	open := func() (*os.File, error) { return s.Folder.OpenFile(name, access) }
	info, err := s.Folder.Lstat(name)
	if err == nil && info.Mode()&fs.ModeSymlink != 0 { // it may lead to another disk, where the folder would not follow
		info, err = os.Stat(path)
		open = func() (*os.File, error) { return os.OpenFile(path, access, 0) }
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%w: %s is not a file", fault.ErrForeign, path)
	}
	opened, err := open()
	if err != nil {
		return nil, err
	}
	return s.wrap(opened, name), nil
}

func (s *Store) createFile(name string) (*system.File, error) {
	opened, err := s.Folder.OpenFile(name, os.O_RDWR|os.O_CREATE)
	if err != nil {
		return nil, system.DiskError(err)
	}
	created := s.wrap(opened, name)
	if err := created.Truncate(0); err != nil {
		return nil, errors.Join(err, created.Close())
	}
	return created, nil
}

// openFiles opens what there is of a store, and refuses a directory that holds none.
func (s *Store) openFiles(access int) (err error) {
	for name, place := range map[string]**system.File{format.HeapName: &s.Heap, format.ControlName: &s.Control, format.ImageName: &s.Image, format.JournalName: &s.Journal} {
		if *place, err = s.openFile(name, access); err != nil {
			return err
		}
	}
	if !format.HasMagic(s.Journal, format.JournalMagic) && !format.HasMagic(s.Heap, format.HeapMagic) && !format.HasMagic(s.Image, format.HeapMagic) &&
		(s.Journal == nil || s.Heap == nil || s.Image == nil || s.Control == nil) {
		return fmt.Errorf("%w: %s holds other files; choose an empty directory", fault.ErrForeign, s.Path)
	}
	if info, err := cmp.Or(s.Journal, s.Heap, s.Image).OS.Stat(); err == nil {
		s.Folder.Access = folder.AccessOf(info)
	}
	return nil
}

// Vacant reports whether the directory holds nothing, or only a store that was never finished.
func (s *Store) Vacant() (bool, error) {
	if _, err := s.Folder.Lstat(format.JournalName); err == nil {
		return false, nil
	}
	entries, err := s.Folder.List(".")
	if err != nil {
		return false, err
	}
	allowed := []string{"lost+found", ".DS_Store", system.LocksName, format.OpenedName}
	if slices.ContainsFunc(entries, func(entry fs.DirEntry) bool { return entry.Name() == format.UnfinishedName }) {
		allowed = append(allowed, format.UnfinishedName, format.HeapName, format.ImageName)
	}
	return !slices.ContainsFunc(entries, func(entry fs.DirEntry) bool { return !slices.Contains(allowed, entry.Name()) }), nil
}

// Map maps the heap with room to grow, so that addresses never move.
func (s *Store) Map(needed layout.Offset, heapAccess, controlAccess int) error {
	mapper := func(f *system.File, access int) func(layout.Size) (mmap.MMap, error) {
		return func(size layout.Size) (mmap.MMap, error) {
			mapping, err := mmap.MapRegion(f.OS, int(size), access, 0, 0)
			if err == nil {
				system.StopReadAhead(mapping)
			}
			return mapping, err
		}
	}
	region, err := mapped.Map(layout.Size(needed), system.MostMapped, true, mapper(s.Heap, heapAccess), mapper(s.Control, controlAccess))
	if err != nil {
		return fmt.Errorf("mapping %s: %w", s.Path, err)
	}
	s.Region, s.mappings = region, append(s.mappings, region)
	s.Liveness.Open(s.Control, s.Journal)
	s.notePresence()
	return nil
}

// Join maps a store that was opened for reading again, with a writable control
// file, and takes the open lock. It reports false if the file may not be written.
func (s *Store) Join(ctx context.Context) (bool, error) {
	writable, _ := s.openFile(format.ControlName, os.O_RDWR) // a refusal is an answer
	if writable == nil {
		return false, nil
	}
	readOnly := s.Control
	s.Control = writable
	if err := cmp.Or(readOnly.Close(), s.Map(s.Region.Extent(), mmap.RDONLY, mmap.RDWR)); err != nil {
		return false, err
	}
	return true, s.LockOpen(ctx)
}

// Close gives back mappings, files and kernel locks, and writes nothing.
// It unlocks before it closes, since a child between fork and exec shares the descriptors.
func (s *Store) Close() error {
	var err error
	for _, region := range s.mappings {
		err = errors.Join(err, region.Unmap())
	}
	s.mappings = nil
	s.Liveness.Drop()
	for _, f := range []*system.File{s.Control, s.Journal, s.Image, s.Heap, s.Directory} {
		if f != nil {
			f.Unlock()
			err = errors.Join(err, f.Close())
		}
	}
	return errors.Join(err, s.Folder.Close())
}
