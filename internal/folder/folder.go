// Package folder is a store's directory, held open.
//
// Every file is reached through a Folder and none by its path, so a process touches only the store
// that it opened, whatever is renamed or put in its place. What a Folder makes gets the store's
// Access, so that neither root nor a member of the group locks the others out. Read this file first.
package folder

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// ErrCopiedInUse is the cause of the damage in a copy whose files do not belong together.
var ErrCopiedInUse = errors.New("its files were copied at different moments while it was in use")

// Folder is an open directory. No name in it can lead outside it.
type Folder struct {
	*os.Root
	Access Access // of what it makes
}

// Open opens a directory.
func Open(path string) (*Folder, error) {
	root, err := os.OpenRoot(path)
	if err != nil {
		return nil, err
	}
	return &Folder{Root: root}, nil
}

// OpenFile opens a file. With os.O_CREATE, it gives it the folder's Access.
func (f *Folder) OpenFile(name string, flag int) (*os.File, error) {
	file, err := f.Root.OpenFile(name, flag, f.Access.Mode)
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		failed.Path = filepath.Join(f.Name(), name)
	}
	if err == nil && flag&os.O_CREATE != 0 {
		f.Access.Give(file)
	}
	return file, err
}

// MakeDirectory makes a directory with the folder's Access, unless there is one, and reports whether it did.
func (f *Folder) MakeDirectory(name string) (bool, error) {
	if err := f.Mkdir(name, f.Access.DirectoryMode()); errors.Is(err, fs.ErrExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	made, err := f.Open(name)
	if err != nil {
		return true, err
	}
	f.Access.Give(made)
	return true, made.Close()
}

// List returns the entries of a directory, in order of name.
func (f *Folder) List(name string) ([]fs.DirEntry, error) { return fs.ReadDir(f.FS(), name) }
