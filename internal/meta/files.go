package meta

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/nvstore/nvstore/internal/crc"
	"github.com/nvstore/nvstore/internal/folder"
	"github.com/nvstore/nvstore/pmem"
)

// Beside pebble's files, which never change once written, meta/ holds these.
const (
	// indexName lists pebble's files, a line of CRC-32C and name for each. Its last
	// line is the CRC-32C of the lines before. Replacing it commits an update.
	indexName    = "index"
	newIndexName = "index.new"
	// reserveName is disk that an update frees when there is no other.
	reserveName = "reserve"
)

// reserveMargin is the reserve beyond the size of the database, which a compaction writes anew.
const reserveMargin = 128 << 10

// files maps names to contents.
type files map[string][]byte

func (f files) index() []byte {
	var index []byte
	for _, name := range slices.Sorted(maps.Keys(f)) {
		index = fmt.Appendf(index, "%08x %s\n", crc.Sum(f[name]), name)
	}
	return fmt.Appendf(index, "%08x\n", crc.Sum(index))
}

const directoryName = "meta"

// directory is the meta/ of a store.
type directory struct {
	*folder.Folder
	limit pmem.Size // on the disk that its files take, or 0
}

func at(name string) string { return filepath.Join(directoryName, name) }

// readFiles returns the committed files. If an update removes one meanwhile, it starts again.
func (d directory) readFiles() (files, error) {
	var tried []byte
	for first := true; ; first = false {
		index, err := d.ReadFile(at(indexName))
		if errors.Is(err, fs.ErrNotExist) {
			return nil, nil
		}
		var found files
		if err == nil {
			found, err = d.readListed(index)
		}
		switch {
		case errors.Is(err, fs.ErrPermission) || outOfResources(err):
			return nil, err
		case err == nil && bytes.Equal(found.index(), index):
			return found, nil
		case !first && bytes.Equal(index, tried):
			return nil, fmt.Errorf("%w: a file of meta/ is missing or fails its checksum", ErrDamaged)
		}
		tried = index
	}
}

// outOfResources picks the failures that say nothing of the files. Taking one for damage would reset the metadata.
func outOfResources(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOMEM)
}

func (d directory) readListed(index []byte) (found files, err error) {
	found = files{}
	for line := range strings.Lines(string(index)) {
		if _, name, listed := strings.Cut(strings.TrimSuffix(line, "\n"), " "); listed {
			if _, twice := found[name]; twice || name != filepath.Base(name) {
				return nil, ErrDamaged
			}
			if found[name], err = d.ReadFile(at(name)); err != nil {
				return nil, err
			}
		}
	}
	return found, nil
}

// writeFiles replaces one set of files with another. On a full disk it spends the reserve.
func (d directory) writeFiles(before, after files) (err error) {
	if err = d.commit(before, after); outOfSpace(err) && d.Remove(at(reserveName)) == nil {
		err = d.commit(before, after)
	}
	if err == nil {
		d.keepOnly(after)
	} else if current, unknown := d.readFiles(); unknown == nil {
		d.keepOnly(current)
	}
	d.refill(after)
	if outOfSpace(err) {
		return fmt.Errorf("%w on the disk for the metadata: %w", pmem.ErrFull, err)
	}
	return err
}

func outOfSpace(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

func (d directory) commit(before, after files) error {
	if err := d.make(); err != nil {
		return err
	}
	// 1. A crash here leaves files that the index does not list.
	fresh := files{newIndexName: after.index()}
	for name, data := range after {
		if old, kept := before[name]; !kept || !bytes.Equal(old, data) {
			fresh[name] = data
		}
	}
	for name, data := range fresh {
		if err := d.write(name, data); err != nil {
			return err
		}
	}
	// Syncing after all the writes lets the filesystem commit them together.
	for name := range fresh {
		if err := d.sync(at(name)); err != nil {
			return err
		}
	}
	if err := d.sync(directoryName); err != nil {
		return err
	}
	// 2. The commit. The old files may go only once it is durable.
	if err := d.Rename(at(newIndexName), at(indexName)); err != nil {
		return err
	}
	return d.sync(directoryName)
}

func (d directory) make() error {
	if made, err := d.MakeDirectory(directoryName); !made || err != nil {
		return err
	}
	return d.sync(".")
}

func (d directory) write(name string, data []byte) error {
	_ = d.Remove(at(name)) // a leftover may be another user's; if it stays, the next call says so
	if d.limit != 0 && d.size()+inPages(int64(len(data))) > d.limit {
		return fmt.Errorf("its share of the disk cap is %d bytes: %w", d.limit, syscall.EDQUOT)
	}
	file, err := d.OpenFile(at(name), os.O_WRONLY|os.O_CREATE|os.O_EXCL)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	return errors.Join(err, file.Close())
}

func (d directory) sync(name string) error {
	file, err := d.Open(name)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

// keepOnly removes what is not in use. Whatever stays is tried again by the next update.
func (d directory) keepOnly(used files) {
	entries, _ := d.List(directoryName)
	for _, entry := range entries {
		if _, keep := used[entry.Name()]; !keep && entry.Name() != indexName && entry.Name() != reserveName {
			_ = d.Remove(at(entry.Name()))
		}
	}
}

// refill takes as much of the reserve as the disk has.
func (d directory) refill(database files) {
	wanted := reserveMargin
	for _, data := range database {
		wanted += len(data)
	}
	if info, err := d.Stat(at(reserveName)); err != nil || info.Size() < int64(wanted) {
		_ = d.write(reserveName, make([]byte, wanted+reserveMargin/2))
		_ = d.sync(at(reserveName)) // or a power cut takes its blocks
	}
}

func (d directory) size() (total pmem.Size) {
	entries, _ := d.List(directoryName)
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			total += inPages(info.Size())
		}
	}
	return total
}

// inPages returns the disk that a file of some length takes.
func inPages(length int64) pmem.Size {
	return (pmem.Size(length) + pmem.PageSize - 1) / pmem.PageSize * pmem.PageSize
}
