package pmem

import (
	"context"
	"io/fs"
	"log/slog"
	"time"

	"github.com/nvstore/nvstore/pmem/internal/peers"
	"github.com/nvstore/nvstore/pmem/internal/store"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// defaultCheckpointInterval is the CheckpointInterval of zero Options.
const defaultCheckpointInterval = 100 * time.Millisecond

// Options are the settings of Open.
type Options struct {
	// Create makes the store if the directory is absent or empty.
	Create bool
	// Structure names the caller's own structure, and its version, such as "journal 1". A new heap
	// keeps the name, and opening it under another fails with ErrForeign. So neither package nvstore
	// nor its command, which leave this empty, can recover the heap's clients by the wrong rules.
	Structure string
	// Mode is the permission of a new store's files, whatever the umask. The default is 0600.
	Mode fs.FileMode
	// MaxSize caps the data region, in whole chunks and never below InitialData.
	// It is stored in the heap and binds every process. Zero keeps the stored cap, and math.MaxInt64 removes it.
	MaxSize Size
	// MaxDisk caps the disk that the directory takes, and is stored and removed as MaxSize is.
	// Open fails with ErrSmallCap if it is under 16 MiB, or too small for what the store holds.
	MaxDisk Size
	// CheckpointInterval is the time between background checkpoints. Negative means none.
	CheckpointInterval time.Duration
	// FromCheckpoint restores the last checkpoint even if the heap seems sound.
	FromCheckpoint bool
	// Logger hears of rollbacks and of failures in the background. It may be nil.
	Logger *slog.Logger
	// Settle runs whenever the hazard pointers have been lost, with every used
	// slot held by a dead process and nobody else attached. If it fails or is
	// killed, the next Open runs it again.
	Settle func(*Heap) error

	// forceDAX commits by cache-line write-backs even on an ordinary file, where
	// that does not survive power loss. It is for tests.
	forceDAX   bool
	machine    system.Machine
	leastBound Size // of the journal, for tests
}

// Rollback says that a store went back to a checkpoint.
type Rollback struct {
	Checkpoint uint64
	Cause      RollbackCause
}

// RollbackCause says, in its String, why the heap file was not trusted.
type RollbackCause = store.RollbackCause

// WithPatience returns a context under which a wait for another process ends
// after limit, with context.DeadlineExceeded. Unlike a deadline, it never cuts
// short this process's own work, however large the store is.
func WithPatience(ctx context.Context, limit time.Duration) context.Context {
	return peers.WithPatience(ctx, limit)
}
