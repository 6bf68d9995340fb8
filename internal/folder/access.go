package folder

import (
	"io/fs"
	"os"
)

// Access says who may use a store's files.
type Access struct {
	Mode  fs.FileMode
	Owner *Owner // nil for whoever makes the file
}

// Owner is a user and a group.
type Owner struct{ User, Group int }

// AccessOf returns the access that a file has.
func AccessOf(info fs.FileInfo) Access { return Access{Mode: info.Mode().Perm(), Owner: ownerOf(info)} }

// DirectoryMode lets those who may read the files search the directory.
func (a Access) DirectoryMode() fs.FileMode { return a.Mode | a.Mode&0o444>>2 }

// Give undoes the umask of a new file or directory, and hands it to the owner.
// A filesystem without permissions refuses both, and there they do not matter.
func (a Access) Give(file *os.File) {
	mode := a.Mode
	if info, err := file.Stat(); err == nil && info.IsDir() {
		mode = a.DirectoryMode() | info.Mode()&fs.ModeSetgid
	}
	_ = file.Chmod(mode)
	a.Owner.Receive(file)
}

// Receive makes a file the owner's. Only root can change its user, but any member can change its group.
func (o *Owner) Receive(file *os.File) {
	if o != nil && file.Chown(o.User, o.Group) != nil {
		_ = file.Chown(-1, o.Group)
	}
}
