package transfer

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/cespare/xxhash/v2"

	"github.com/nvstore/nvstore/cmd/nvstore/internal/lines"
)

// ErrOtherFile is returned when a file is not as an interrupted run left it.
var ErrOtherFile = errors.New("cannot finish an interrupted pop")

// destination says where a stage's values belong. It is the stage's settings. The
// file is known by its name and contents, so that its directory may be moved or
// mounted elsewhere.
type destination struct {
	File   []byte `json:"file"`
	Offset int64  `json:"offset"`
	// Before is a hash of the bytes just before the offset.
	Before uint64       `json:"before"`
	Format lines.Format `json:"format"`
	// Unterminated says that the file's last line needs its terminator first.
	Unterminated bool `json:"unterminated,omitempty"`
}

const bytesBefore = 4 << 10

func (d destination) encode() []byte {
	encoded, _ := json.Marshal(d) // no field can fail
	return encoded
}

func decodeDestination(settings []byte) (d destination, ok bool) {
	err := json.Unmarshal(settings, &d)
	return d, err == nil && len(d.File) > 0 && d.Offset >= 0
}

// outputFile is a file that is only appended to.
type outputFile struct {
	file *os.File
	name string
}

// openOutput opens or creates a file, and makes it durable as it stands, so that no
// power cut leaves it shorter than a stage's offset.
func openOutput(path string) (_ *outputFile, err error) {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file, so what reached it could not be told after a crash", path)
	}
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o666)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, file.Close())
		}
	}()
	if !tryLock(file) {
		return nil, fmt.Errorf("another process is appending to %s; give each client a file of its own", path)
	}
	if path, err = filepath.EvalSymlinks(path); err != nil {
		return nil, err
	}
	directory, err := os.Open(filepath.Dir(path))
	if err != nil {
		return nil, err
	}
	return &outputFile{file, filepath.Base(path)}, errors.Join(file.Sync(), directory.Sync(), directory.Close())
}

func (o *outputFile) close() error { return o.file.Close() }

func (o *outputFile) read(from, to int64) ([]byte, error) {
	bytes := make([]byte, to-from)
	_, err := o.file.ReadAt(bytes, from)
	return bytes, err
}

func (o *outputFile) before(offset int64) ([]byte, error) {
	return o.read(max(0, offset-bytesBefore), offset)
}

// end returns the destination of a new batch.
func (o *outputFile) end(format lines.Format) (destination, error) {
	size, err := o.file.Seek(0, io.SeekEnd)
	if err != nil {
		return destination{}, err
	}
	before, err := o.before(size)
	return destination{
		File: []byte(o.name), Offset: size, Before: xxhash.Sum64(before), Format: format,
		Unterminated: size > 0 && string(before[len(before)-1:]) != format.Terminator(),
	}, err
}

// complete makes the file durably hold a batch at its destination, however much of it is already there.
func (o *outputFile) complete(at destination, batch []byte) error {
	present, err := o.reconcile(at, batch)
	if err != nil {
		return err
	}
	if _, err := o.file.Write(batch[present:]); err != nil {
		return err
	}
	if err := o.file.Sync(); err != nil {
		// The cache may keep bytes that the disk never gets, and the next run would trust them.
		if size, _ := o.file.Seek(0, io.SeekEnd); size == at.Offset+int64(len(batch)) {
			err = errors.Join(err, o.file.Truncate(at.Offset))
		}
		return err
	}
	return nil
}

// reconcile returns how much of a batch the file has. It cuts off only what a power
// cut leaves of the batch itself: its bytes, with zeros for the blocks that were lost.
func (o *outputFile) reconcile(at destination, batch []byte) (present int, err error) {
	if string(at.File) != o.name {
		return 0, fmt.Errorf("%w: it was appending to a file named %q, not %q", ErrOtherFile, at.File, o.name)
	}
	size, err := o.file.Seek(0, io.SeekEnd)
	if err != nil {
		return 0, err
	}
	if size < at.Offset {
		return 0, fmt.Errorf("%w: %s had %d bytes, and now has %d", ErrOtherFile, o.name, at.Offset, size)
	}
	before, err := o.before(at.Offset)
	if err != nil {
		return 0, err
	}
	if xxhash.Sum64(before) != at.Before {
		return 0, fmt.Errorf("%w: the first %d bytes of %s have changed", ErrOtherFile, at.Offset, o.name)
	}
	end := at.Offset + int64(len(batch))
	tail, err := o.read(at.Offset, min(size, end))
	if err != nil {
		return 0, err
	}
	for present < len(tail) && tail[present] == batch[present] {
		present++
	}
	if present == len(tail) {
		return present, nil
	}
	for i := present; i < len(tail); i++ {
		if size > end || tail[i] != 0 && tail[i] != batch[i] {
			return 0, fmt.Errorf("%w: something else wrote to %s after its first %d bytes", ErrOtherFile, o.name, at.Offset+int64(present))
		}
	}
	return present, o.file.Truncate(at.Offset + int64(present))
}
