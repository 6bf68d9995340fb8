package nvstore

import (
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
)

// Test for these with errors.Is. A call that returns one has changed nothing,
// unless its comment says otherwise.
var (
	// ErrEmpty is returned by a pop, peek or move when the container has no value.
	ErrEmpty = op.ErrEmpty
	// ErrNotFound is returned for a key, container, client or node that is not there.
	ErrNotFound = op.ErrNotFound
	// ErrExists is returned when a key or a container's name is already there.
	ErrExists = op.ErrExists
	// ErrChanged is returned by a conditional write whose condition does not hold.
	ErrChanged = op.ErrChanged
	// ErrFull is returned when the disk, the size cap or a container's capacity has no room.
	ErrFull = pmem.ErrFull
	// ErrLimit is returned when a value, key, name or count is past the fixed limit that the message names.
	ErrLimit = pmem.ErrLimit
	// ErrKind is returned when a name belongs to a container of another kind.
	ErrKind = session.ErrKind
	// ErrSettings is returned for options that are not valid, or that differ from an existing container's.
	ErrSettings = op.ErrSettings
	// ErrUnsupported is returned for an operation that the container's kind or end does not have.
	ErrUnsupported = op.ErrUnsupported
	// ErrDropped is returned through a handle whose container has been dropped.
	ErrDropped = op.ErrDropped
	// ErrClosed is returned once the store or the client has been closed.
	ErrClosed = pmem.ErrClosed
	// ErrInUse is returned when a live process has a client of that name open or,
	// under Options.FromCheckpoint, the store.
	ErrInUse = pmem.ErrInUse
	// ErrNotDurable is returned under Options.AlwaysSync when the operation took
	// effect but its sync failed or timed out. Its results are valid. A call that
	// changed nothing returns the sync's own error in place of its answer.
	ErrNotDurable = session.ErrNotDurable
	// ErrCorrupt is returned, with a location, when stored bytes fail a check. A pop
	// or move that meets a damaged value sets it aside, so the next one gets past it.
	ErrCorrupt = pmem.ErrCorrupt

	// ErrNoStore is returned by Open under Options.MustExist when there is no store,
	// and by an open store's calls once its files have been deleted or replaced.
	ErrNoStore = pmem.ErrNoStore
	// ErrForeign is returned by Open for a path that holds something other than a store.
	ErrForeign = pmem.ErrForeign
	// ErrNewerFormat is returned by Open for a store that a later release wrote.
	ErrNewerFormat = pmem.ErrNewerFormat
	// ErrIncompatible is returned by Open while a release that cannot share the store has it open.
	ErrIncompatible = pmem.ErrIncompatible
	// ErrNetworkFilesystem is returned by Open for a directory on NFS, SMB or the like.
	ErrNetworkFilesystem = pmem.ErrNetworkFilesystem
	// ErrPlatform is returned by Open anywhere but Linux and macOS on amd64 and arm64.
	ErrPlatform = pmem.ErrUnsupported
)

// The fixed limits, in bytes.
const (
	MaxValueSize    = op.MaxValue // 256 MiB
	MaxKeySize      = op.MaxKey   // 4 KiB
	MaxNameSize     = 255
	MaxBookmarkSize = 64
)
