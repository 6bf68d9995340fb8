package nvstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/nvstore/nvstore/internal/meta"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

// Store is an open store. It is safe for concurrent use.
type Store session.Store

func (s *Store) session() *session.Store { return (*session.Store)(s) }

// Open opens the store in a directory, creating it if absent, and recovers the
// operations of processes that have died. Options may be nil.
func Open(dir string, options *Options) (*Store, error) {
	return OpenContext(context.Background(), dir, options)
}

// OpenContext is Open with a context for its waits and for a restore. The store outlives the context.
func OpenContext(ctx context.Context, dir string, options *Options) (*Store, error) {
	o := *cmp.Or(options, &Options{})
	if o.MaxSize < 0 || o.MaxDisk < 0 || o.Timeout < 0 {
		return nil, fmt.Errorf("%w: MaxSize, MaxDisk and Timeout cannot be negative", ErrSettings)
	}
	o.Timeout = cmp.Or(o.Timeout, defaultTimeout)
	var recovered []recovery.Verdict
	heap, err := pmem.Open(pmem.WithPatience(ctx, o.Timeout), dir, pmem.Options{
		Create: !o.MustExist, Mode: o.Mode, MaxSize: pmem.Size(o.MaxSize), MaxDisk: pmem.Size(o.MaxDisk),
		CheckpointInterval: o.SyncInterval, FromCheckpoint: o.FromCheckpoint, Logger: o.Logger,
		Settle: func(h *pmem.Heap) error {
			recovered = recovery.Sweep(h)
			return nil
		},
	})
	if errors.Is(err, pmem.ErrSmallCap) {
		return nil, fmt.Errorf("%w: %w", ErrSettings, err)
	} else if err != nil {
		return nil, err
	}
	s := session.New(heap, session.Config{
		Kinds: recovery.Kinds(), AlwaysSync: o.AlwaysSync, Timeout: o.Timeout, ManualSync: o.SyncInterval < 0, Logger: o.Logger,
		Sweep: sweep,
	})
	if rollback, rolledBack := heap.Rollback(); rolledBack {
		s.Note(meta.Event{Kind: meta.Rollback, Checkpoint: rollback.Checkpoint, Detail: rollback.Cause.String()})
	}
	record(s, recovered)
	return (*Store)(s), nil
}

// sweep recovers the processes that die while this one runs. Each gets a line in the
// history, even if it left nothing to decide.
func sweep(s *session.Store) {
	verdicts, noted := recovery.Sweep(s.Heap()), map[pmem.Process]bool{}
	record(s, verdicts)
	for _, v := range verdicts {
		noted[v.Process] = noted[v.Process] || v.Notable()
	}
	for _, v := range verdicts {
		if !noted[v.Process] {
			noted[v.Process] = true
			s.Note(v.Event(s.Heap()))
		}
	}
}

// record reports the operations that recovery has decided.
func record(s *session.Store, verdicts []recovery.Verdict) {
	for _, v := range verdicts {
		if v.Pending || v.Err != nil {
			s.Config().Logger.Info("settled an interrupted operation", "client", v.Client, "slot", v.Slot,
				"operation", v.Outcome.Action.String(), "tookEffect", v.TookEffect, "error", v.Err)
		}
		if v.Notable() {
			s.Note(v.Event(s.Heap()))
		}
	}
}

// Close makes everything durable and lets go of the store. It waits for running
// operations; blocked ones, walks and later calls get ErrClosed. A second Close does nothing.
func (s *Store) Close() error { return s.session().Close() }

// CloseContext is Close that stops waiting for a stalled process when ctx ends. It
// then returns an error that names the process, and lets go of the store as a kill would.
func (s *Store) CloseContext(ctx context.Context) error {
	return s.session().CloseWithin(ctx, s.session().Config().Timeout)
}

// Sync makes everything that finished before the call, in any process, survive power loss.
func (s *Store) Sync(ctx context.Context) error { return s.session().Sync(ctx) }

// Snapshot writes one instant of the store to a new store at dest, which must be
// absent or empty: otherwise it fails with fs.ErrExist. Other processes carry on meanwhile.
func (s *Store) Snapshot(ctx context.Context, dest string) error {
	return s.session().Hold(func() error { return s.session().Heap().Snapshot(ctx, dest) })
}

// Check verifies every structure, checksum and block, in a private copy of one
// instant. It returns nil, or an ErrCorrupt that locates the first damage.
func (s *Store) Check(ctx context.Context) error {
	return s.session().Hold(func() error {
		records, err := meta.ReadIn(s.session().Heap().Folder())
		if err != nil {
			records = nil // the store is sound without it
		}
		cut, err := s.session().Heap().Cut(ctx)
		if err != nil {
			return err
		}
		report, err := recovery.Check(ctx, cut, records, nil)
		if err == nil {
			err = report.Err()
		}
		return errors.Join(err, cut.Close(ctx))
	})
}
