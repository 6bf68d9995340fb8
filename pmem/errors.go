package pmem

import "github.com/nvstore/nvstore/pmem/internal/fault"

var (
	// ErrFull is returned when the disk or the size cap has no room for growth.
	ErrFull = fault.ErrFull
	// ErrCorrupt matches every report of damaged bytes.
	ErrCorrupt = fault.ErrCorrupt
	// ErrClosed is returned by a call on a store or client that has been closed.
	ErrClosed = fault.ErrClosed
	// ErrLimit is returned when an input or a count is past a fixed limit, which the message names.
	ErrLimit = fault.ErrLimit
	// ErrSmallCap is returned by Open for a MaxDisk that the store could not keep to.
	ErrSmallCap = fault.ErrSmallCap
	// ErrNoStore is returned when the directory is absent or empty and may not be created.
	ErrNoStore = fault.ErrNoStore
	// ErrForeign is returned for a path that holds something other than a store.
	ErrForeign = fault.ErrForeign
	// ErrNewerFormat is returned for a store that a later release wrote.
	ErrNewerFormat = fault.ErrNewerFormat
	// ErrIncompatible is returned while a release with another control layout has the store open.
	ErrIncompatible = fault.ErrIncompatible
	// ErrInUse is returned by a forced restore while another process has the store open.
	ErrInUse = fault.ErrInUse
	// ErrNetworkFilesystem is returned for a directory whose mappings and locks are not one kernel's.
	ErrNetworkFilesystem = fault.ErrNetworkFilesystem
	// ErrUnsupported is returned on a platform other than Linux and macOS on amd64 and arm64.
	ErrUnsupported = fault.ErrUnsupported
)

// Damage is an ErrCorrupt with its place in the heap, At, and a description, What.
type Damage = fault.Damage

// Damaged abandons the running operation. Any load can meet damage, so it
// unwinds to the operation's entry, where AsDamage makes it an error.
func Damaged(at Offset, what string) { panic(&Damage{At: at, What: what}) }

// AsDamage converts a value from recover into an error if it was raised by
// Damaged or by a fault in a mapping. Anything else is a bug, and panics again.
func AsDamage(recovered any) error { return fault.AsDamage(recovered) }
