package nvstore

import (
	"io/fs"
	"log/slog"
	"math"
	"time"
)

// Options are the settings of Open. The zero value, like nil, gives the defaults.
type Options struct {
	// MustExist makes Open fail with ErrNoStore instead of creating a store.
	MustExist bool
	// Mode is the permission of a new store's files. The default, 0600, keeps it
	// private to its owner. For a group, use 0660 in a directory with the setgid bit.
	Mode fs.FileMode
	// MaxSize caps the bytes of heap that containers take, in steps of 256 KiB.
	// The directory takes a little over twice that. The cap is stored, and binds every
	// process; zero keeps the stored one, and NoMaxSize removes it.
	MaxSize int64
	// MaxDisk caps the bytes of disk that the directory takes. At the cap the store acts as on
	// a full disk. It is stored and removed as MaxSize is. Open fails with ErrSettings
	// if it is under 16 MiB, or too small for what the store holds.
	MaxDisk int64

	// SyncInterval is the time between background checkpoints, and so about the
	// most that a power cut loses. The default is 100 ms; negative means none.
	SyncInterval time.Duration
	// AlwaysSync makes each call of this process wait until what it did, and what it
	// found, is durable. Only ErrEmpty and ErrFull are answered without that.
	AlwaysSync bool
	// Timeout bounds a wait that takes no context, for a process that has stalled
	// while opening or syncing the store. It never cuts this process's own work
	// short. The default is 30 s.
	Timeout time.Duration
	// FromCheckpoint goes back to the last checkpoint even if the heap seems
	// sound. It fails with ErrInUse while another process has the store open.
	FromCheckpoint bool

	// Logger hears of recoveries, rollbacks and background failures. The default is silence.
	Logger *slog.Logger
}

// NoMaxSize is the Options.MaxSize or MaxDisk that removes that cap.
const NoMaxSize = math.MaxInt64

const defaultTimeout = 30 * time.Second
