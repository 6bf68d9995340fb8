package meta

// Pebble answers a failed write with Fatalf or by retrying for ever, trusts parts
// of its files that have no checksum, and admits one process even to read. So it
// runs on a copy of its files in memory, where nothing fails, and files.go moves
// them to and from the disk. What lies in meta/ is an ordinary pebble database.

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"time"

	"github.com/cockroachdb/pebble"
	"github.com/cockroachdb/pebble/vfs"

	"github.com/nvstore/nvstore/internal/folder"
	"github.com/nvstore/nvstore/pmem"
)

// ErrDamaged is returned for metadata that fails its checksums. The next Update replaces it.
var ErrDamaged = errors.New("the metadata is damaged")

// Read is ReadIn for a store that this process has not opened.
func Read(path string) (*Records, error) {
	store, err := folder.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return new(Records), nil
	} else if err != nil {
		return nil, err
	}
	defer store.Close()
	return ReadIn(store)
}

// ReadIn returns a store's metadata, which is empty if there is none. It takes no
// lock and writes nothing.
func ReadIn(store *folder.Folder) (*Records, error) {
	if store == nil {
		return new(Records), nil // a volatile heap
	}
	found, err := directory{Folder: store}.readFiles()
	if err != nil {
		return nil, err
	}
	records := new(Records)
	if len(found) == 0 {
		return records, nil
	}
	_, err = withPebble(found, true, func(db *pebble.DB) error {
		_, err := load(db, records)
		return err
	})
	return records, err
}

// Update changes a store's metadata atomically and durably. It writes nothing if
// change leaves the records as they were. meta/ stays within limit, unless that is 0. The caller holds pmem.MetaLock.
func Update(store *folder.Folder, limit pmem.Size, change func(*Records) error) error {
	records := new(Records)
	before, err := directory{Folder: store}.readFiles()
	if errors.Is(err, ErrDamaged) {
		records.Append(Event{Time: time.Now(), Kind: Reset, Detail: err.Error()})
	} else if err != nil {
		return err
	}
	changed := false
	after, err := withPebble(before, false, func(db *pebble.DB) error {
		old, err := load(db, records)
		if err == nil {
			err = change(records)
		}
		if err == nil {
			changed, err = save(db, old, records)
		}
		return err
	})
	if err != nil || !changed {
		return err
	}
	return directory{Folder: store, limit: limit}.writeFiles(before, after)
}

func load(db *pebble.DB, into *Records) (pairs, error) {
	iterator, err := db.NewIter(nil)
	if err != nil {
		return nil, err
	}
	all := pairs{}
	for iterator.First(); iterator.Valid() && err == nil; iterator.Next() {
		all[string(iterator.Key())] = bytes.Clone(iterator.Value())
		err = into.decode(iterator.Key(), iterator.Value())
	}
	return all, errors.Join(err, iterator.Close())
}

// save writes the difference between the database and the records, and reports whether there was one.
func save(db *pebble.DB, old pairs, records *Records) (bool, error) {
	wanted, err := records.encode()
	batch := db.NewBatch()
	for key, value := range wanted {
		if !bytes.Equal(old[key], value) {
			err = errors.Join(err, batch.Set([]byte(key), value, nil))
		}
	}
	for key := range old {
		if wanted[key] == nil {
			err = errors.Join(err, batch.Delete([]byte(key), nil))
		}
	}
	if err != nil || batch.Empty() {
		return false, errors.Join(err, batch.Close())
	}
	err = errors.Join(batch.Commit(pebble.NoSync), batch.Close(), db.Flush())
	if err == nil && db.Metrics().Levels[0].NumFiles >= maxNewTables {
		err = db.Compact([]byte{0}, []byte{0xff}, false)
	}
	return true, err
}

// maxNewTables is how many updates go by between compactions.
const maxNewTables = 3

// withPebble opens a database made of some files, and returns the files that it leaves.
func withPebble(contents files, readOnly bool, use func(*pebble.DB) error) (files, error) {
	memory := vfs.NewMem()
	for name, data := range contents {
		file, err := memory.Create(name)
		if err != nil {
			return nil, err
		}
		_, err = file.Write(bytes.Clone(data))
		if err = errors.Join(err, file.Close()); err != nil {
			return nil, err
		}
	}
	db, err := pebble.Open("", &pebble.Options{
		FS: memory, ReadOnly: readOnly, Logger: silence{}, FormatMajorVersion: pebble.FormatSetWithDelete,
		DisableWAL: true, DisableAutomaticCompactions: true, MemTableSize: 256 << 10,
	})
	if err == nil {
		err = errors.Join(use(db), db.Close())
	}
	if err != nil {
		return nil, fmt.Errorf("metadata: %w", err)
	}
	return filesOf(memory)
}

func filesOf(memory vfs.FS) (files, error) {
	names, err := memory.List("")
	if err != nil {
		return nil, err
	}
	left := files{}
	for _, name := range names {
		file, err := memory.Open(name)
		if err != nil {
			return nil, err
		}
		left[name], err = io.ReadAll(file)
		if err = errors.Join(err, file.Close()); err != nil {
			return nil, err
		}
	}
	return left, nil
}

type silence struct{}

func (silence) Infof(string, ...any) {}

// Fatalf must not return, or pebble would report success. In memory, only a bug leads here.
func (silence) Fatalf(format string, arguments ...any) {
	panic("meta: " + fmt.Sprintf(format, arguments...))
}

// Size is SizeIn for a store that this process has not opened.
func Size(path string) pmem.Size {
	store, err := folder.Open(path)
	if err != nil {
		return 0
	}
	defer store.Close()
	return SizeIn(store)
}

// ChangedIn returns when a store's metadata was last written, or the zero Time if it cannot tell.
func ChangedIn(store *folder.Folder) time.Time {
	if store == nil {
		return time.Time{}
	}
	info, err := store.Stat(at(indexName))
	if err != nil {
		return time.Time{}
	}
	return info.ModTime()
}

// SizeIn returns the bytes that a store's metadata takes, with its reserve.
func SizeIn(store *folder.Folder) pmem.Size {
	if store == nil {
		return 0
	}
	return directory{Folder: store}.size()
}
