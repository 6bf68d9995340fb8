package system

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"

	"github.com/edsrzf/mmap-go"

	"github.com/nvstore/nvstore/internal/folder"
	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/layout"
)

// Machine is what a power cut acts on. Tests replace its parts; zero is the real one.
type Machine struct {
	Disk    func(Call) error
	CacheID func(heap *os.File) CacheID
}

// CallKind is a way to change what a disk holds.
type CallKind uint8

// The kinds of Call.
const (
	Write CallKind = iota
	Sync
	Allocate
	Punch
	Truncate // to the span's start
	Rename   // to the name in Data
	Store    // into a DAX mapping
	WriteBack
	Fence
)

// Call is one such change.
type Call struct {
	Kind CallKind
	File *File
	Span layout.Span
	Data []byte
}

// Perform makes the call on the real disk.
func (c Call) Perform() error {
	f := c.File
	switch c.Kind {
	case Write:
		return f.writeAt(c.Span.Start, c.Data)
	case Sync:
		return syncFile(f.OS, f.Name == DirectoryName)
	case Allocate:
		return allocateFile(f, c.Span)
	case Punch:
		return punchFile(f.OS, c.Span)
	case Truncate:
		return f.OS.Truncate(int64(c.Span.Start))
	case Rename:
		return f.Folder.Rename(f.Name, string(c.Data))
	case Store:
		copy(f.dax[c.Span.Start:c.Span.End()], c.Data)
	case WriteBack:
		writeBack(f.dax[c.Span.Start&^layout.Offset(layout.LineSize-1) : c.Span.End()])
	case Fence:
		return storeFence(f.OS)
	}
	return nil
}

// File is one of a store's files. Every change that is not a store into the
// mapped heap or control file goes through do.
type File struct {
	OS   *os.File
	Name string
	// Folder is where it has that name, or nil for a temporary file.
	Folder *folder.Folder
	disk   func(Call) error
	dax    mmap.MMap     // set if writes go through a mapping of persistent memory
	paged  layout.Offset // writes below it go a page at a time
}

// DirectoryName is the Name of a File that is a directory.
const DirectoryName = "directory"

// Wrap returns an open file as one on this machine's disk.
func (m Machine) Wrap(opened *os.File, name string) *File {
	return &File{OS: opened, Name: name, disk: m.Disk}
}

func (f *File) do(kind CallKind, span layout.Span, data []byte) error {
	perform := f.disk
	if perform == nil {
		perform = Call.Perform
	}
	err := perform(Call{kind, f, span, data})
	for errors.Is(err, syscall.EINTR) {
		err = perform(Call{kind, f, span, data})
	}
	if err != nil {
		return DiskError(fmt.Errorf("%s file: %w", f.Name, err))
	}
	return nil
}

// DiskError makes every way of running out of disk match ErrFull.
func DiskError(err error) error {
	if outOfSpace(err) {
		return fmt.Errorf("%w on the disk: %w", fault.ErrFull, err)
	}
	return err
}

func (f *File) Write(at layout.Offset, data []byte) error {
	span := layout.Span{Start: at, Size: layout.Size(len(data))}
	if f.dax == nil {
		return f.do(Write, span, data)
	}
	if err := f.do(Store, span, data); err != nil {
		return err
	}
	return f.do(WriteBack, span, nil)
}

// Sync makes earlier writes durable. After a failure they must be written again:
// the kernel may have dropped them, and a second sync would not say so.
func (f *File) Sync() error {
	if f.dax != nil {
		return f.do(Fence, layout.Span{}, nil)
	}
	return f.do(Sync, layout.Span{}, nil)
}

// Allocate gives a span disk blocks. It keeps the contents and never shortens the file.
func (f *File) Allocate(span layout.Span) error { return f.do(Allocate, span, nil) }

func (f *File) Truncate(end layout.Offset) error { return f.do(Truncate, layout.Span{Start: end}, nil) }

// Rename gives the file another name in its directory.
func (f *File) Rename(name string) error { return f.do(Rename, layout.Span{}, []byte(name)) }

// Punch makes a span read as zeros, and frees its blocks if the filesystem can.
func (f *File) Punch(span layout.Span) error {
	// HFS+ says ENOTTY for unsupported.
	if err := f.do(Punch, span, nil); !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, syscall.ENOTTY) {
		return err
	}
	return f.blank(span)
}

// Erase is punch for a caller that needs only the zeros. With no block free, XFS refuses to punch.
func (f *File) Erase(span layout.Span) error {
	if err := f.Punch(span); !errors.Is(err, fault.ErrFull) {
		return err
	}
	return f.blank(span)
}

// blank zeroes the parts of a span that are not zeros already. Holes stay holes.
func (f *File) blank(span layout.Span) error {
	buffer := make([]byte, min(span.Size, layout.ChunkSize))
	for at := span.Start; at < span.End(); at = at.Plus(layout.ChunkSize) {
		piece := buffer[:min(layout.ChunkSize, layout.Size(span.End()-at))]
		if err := f.Read(at, piece); err != nil {
			return err
		}
		for start := layout.Size(0); start < layout.Size(len(piece)); start += layout.PageSize {
			if page := piece[start:min(start+layout.PageSize, layout.Size(len(piece)))]; !layout.IsZero(page) {
				if err := f.Zero(layout.Span{Start: at.Plus(start), Size: layout.Size(len(page))}); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// Zero overwrites a span. Unlike allocate, it cannot run out of room where there are blocks already.
func (f *File) Zero(span layout.Span) error {
	for at := span.Start; at < span.End(); at = at.Plus(layout.ChunkSize) {
		if err := f.Write(at, layout.Zeros[:min(layout.ChunkSize, layout.Size(span.End()-at))]); err != nil {
			return err
		}
	}
	return nil
}

// Read fills data. A file reads as zeros past its end, and so does a missing one.
func (f *File) Read(at layout.Offset, data []byte) error {
	if f == nil {
		clear(data)
		return nil
	}
	return ReadPadded(f.OS, at, data)
}

// ReadPadded fills data, with zeros past the end of the source.
func ReadPadded(source io.ReaderAt, at layout.Offset, data []byte) error {
	n, err := source.ReadAt(data, int64(at))
	if errors.Is(err, io.EOF) {
		clear(data[n:])
		return nil
	}
	return err
}

// Measure returns the file's length and the disk that it takes, or zeros if they cannot be had.
func (f *File) Measure() (length, blocks layout.Size) {
	if f == nil {
		return 0, 0
	}
	info, err := f.OS.Stat()
	if err != nil {
		return 0, 0
	}
	return layout.Size(info.Size()), diskUsage(info)
}

func (f *File) Length() layout.Size {
	length, _ := f.Measure()
	return length
}

func (f *File) Close() error {
	if f == nil {
		return nil
	}
	var err error
	if f.dax != nil {
		err = f.dax.Unmap()
	}
	return cmp.Or(f.OS.Close(), err)
}

// FreeSpace returns the room on the file's filesystem. It errs on the side of plenty.
func (f *File) FreeSpace() layout.Size { return freeSpace(f.OS) }

// InReserve reports whether the filesystem's only free blocks are kept for root. Those that this user frees may then join them.
func (f *File) InReserve() bool { return inReserve(f.OS) }

// NextData returns the first stretch from an offset on that is not known to be a hole. It is never empty.
func (f *File) NextData(at layout.Offset) layout.Span { return nextData(f.OS, at) }

// UsePersistentMemory sends later writes through a mapping, if the file is on persistent memory or force is set.
func (f *File) UsePersistentMemory(size layout.Size, force bool) (err error) {
	f.dax, err = mapPersistent(f.OS, size, force)
	return err
}

// OnPersistentMemory reports whether writes go through such a mapping.
func (f *File) OnPersistentMemory() bool { return f.dax != nil }
