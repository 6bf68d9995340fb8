//go:build !((linux || darwin) && (amd64 || arm64))

package system

import (
	"io/fs"
	"os"
	"time"

	"github.com/edsrzf/mmap-go"

	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/layout"
)

// Here the package only compiles. No heap can be made, so only MapScratch is ever called.
const (
	Supported   = false
	LockFlavour = 0xff
)

type Liveness struct{}

func (*Liveness) Open(_, _ *File)   {}
func (*Liveness) AnyHeld() bool     { return true }
func (*Liveness) Hold(uint64) error { return fault.ErrUnsupported }
func (*Liveness) Held(uint64) bool  { return true }
func (*Liveness) Drop()             {}

func MapScratch(*File, layout.Size) (mmap.MMap, error)              { return nil, fault.ErrUnsupported }
func mapPersistent(*os.File, layout.Size, bool) (mmap.MMap, error)  { return nil, fault.ErrUnsupported }
func tryLockFile(*os.File, LockMode) (bool, error)                  { return false, fault.ErrUnsupported }
func NetworkFilesystem(string) (string, error)                      { return "", fault.ErrUnsupported }
func syncFile(*os.File, bool) error                                 { return fault.ErrUnsupported }
func SyncMapping([]byte) error                                      { return fault.ErrUnsupported }
func allocateFile(*File, layout.Span) error                         { return fault.ErrUnsupported }
func punchFile(*os.File, layout.Span) error                         { return fault.ErrUnsupported }
func unlockFile(*os.File)                                           {}
func fileLockHolder(*os.File) int                                   { return 0 }
func outOfSpace(error) bool                                         { return false }
func diskUsage(fs.FileInfo) layout.Size                             { return 0 }
func changeTime(*os.File) int64                                     { return 0 }
func freeSpace(*os.File) layout.Size                                { return 0 }
func inReserve(*os.File) bool                                       { return false }
func nextData(*os.File, layout.Offset) layout.Span                  { return layout.Span{} }
func cacheID(*os.File) (CacheID, error)                             { return CacheID{}, nil }
func inodeAt(*os.File, string) (Inode, error)                       { return Inode{}, fault.ErrUnsupported }
func clockOrigin() uint64                                           { return 0 }
func addressLimit() layout.Size                                     { return noLimit }
func addressInUse() layout.Size                                     { return 0 }
func Prefault([]byte)                                               {}
func StopReadAhead([]byte)                                          {}
func ReadAhead([]byte)                                              {}
func stopFileReadAhead(*os.File)                                    {}
func evict(*os.File, layout.Span)                                   {}
func cacheAsOneFolio(*os.File, layout.Span)                         {}
func SleepOn(*uint32, uint32, time.Duration, Sleepers, func() bool) {}
func WakeSleepers(*uint32, Sleepers)                                {}

func MapOver([]byte, *os.File) error { return fault.ErrUnsupported }
