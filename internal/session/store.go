// Package session is one process's use of a store: its clients, its waits and its
// share of the housekeeping. Packages nvstore and queue are typed faces on it.
//
// A [Store] lends a [Client] to each call: a named one, or one from its pool. Its
// janitor recovers dead processes' slots and gives space back, and its recorder keeps
// the metadata up to date. Read store.go first, then Run in pool.go.
package session

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// Config is what a session needs besides its heap.
type Config struct {
	Kinds op.Kinds
	// Sweep recovers the slots of dead processes.
	Sweep func(*Store)
	// AlwaysSync makes each call wait until its effect and its answer are durable.
	AlwaysSync bool
	// Timeout bounds the waits that have no context.
	Timeout time.Duration
	// ManualSync says that nothing may be made durable in the background.
	ManualSync bool
	Logger     *slog.Logger

	// Clock, in a test's store, stands for the machine's.
	Clock Clock
	// Step, in a crash test's store, comes before each use of a client, so that a process which
	// has been killed does not go on with one that it left half way. Such a store has no janitor.
	Step func()
}

// Store is an open store. Its fields are unexported so that nvstore.Store, which
// has the same underlying type, exports none.
type Store struct {
	heap   *pmem.Heap
	config Config
	pool   atomic.Pointer[[]*Client] // replaced, never changed
	// careful sends every call through runCarefully.
	careful  atomic.Bool
	deletion atomic.Pointer[error]
	// growing lets one goroutine at a time add to the pool.
	growing atomic.Bool

	patient   context.Context
	closing   context.Context // ends when Close begins
	cancel    context.CancelFunc
	janitor   sync.WaitGroup
	closeOnce sync.Once
	recorder  recorder

	// mutex guards this process's bookkeeping below, never container data.
	mutex sync.Mutex
	named map[*Client]struct{}
	// holds counts the reasons to keep the heap mapped. Being open is one.
	holds int
}

// New takes over an open heap, recovers dead clients and starts the janitor.
func New(heap *pmem.Heap, config Config) *Store {
	config.Logger = cmp.Or(config.Logger, slog.New(slog.DiscardHandler))
	s := &Store{heap: heap, config: config, named: map[*Client]struct{}{}, holds: 1}
	s.closing, s.cancel = context.WithCancel(context.Background())
	s.patient = pmem.WithPatience(context.Background(), config.Timeout)
	s.pool.Store(new([]*Client))
	s.careful.Store(config.AlwaysSync || config.Step != nil)
	s.startRecorder()
	config.Sweep(s)
	if catalog.HasLoad(heap) {
		s.report("recovering an interrupted load", s.Visit(catalog.RecoverLoad))
	}
	if config.Step == nil {
		s.background("keeping house", s.keepHouse)
	}
	return s
}

// Heap returns the heap. Most of its methods need a Hold, or a running client.
func (s *Store) Heap() *pmem.Heap { return s.heap }

// Config returns the session's settings.
func (s *Store) Config() Config { return s.config }

// Closing ends when Close begins.
func (s *Store) Closing() context.Context { return s.closing }

// Hold runs a function with the heap mapped. Close does not wait for it: the last
// to leave detaches.
func (s *Store) Hold(use func() error) (err error) {
	s.mutex.Lock()
	if s.closing.Err() != nil {
		s.mutex.Unlock()
		return pmem.ErrClosed
	}
	s.holds++
	s.mutex.Unlock()
	defer func() {
		if err := s.release(s.Patient()); err != nil {
			s.config.Logger.Error("closing the store", "error", err)
		}
	}()
	defer op.Guard(debug.SetPanicOnFault(true), &err)
	return use()
}

// background starts a loop that waits before each turn, and starts it again if it meets damage.
func (s *Store) background(task string, loop func()) {
	s.janitor.Go(func() {
		for ended := false; !ended; {
			s.report(task, op.Guarded(func() { loop(); ended = true }))
		}
	})
}

func (s *Store) release(ctx context.Context) error {
	s.mutex.Lock()
	s.holds--
	last := s.holds == 0
	s.mutex.Unlock()
	if !last {
		return nil
	}
	return s.heap.Close(ctx)
}

// Patient returns a context for a step whose caller gave none. It bounds only the waits for other processes.
func (s *Store) Patient() context.Context { return s.patient }

// Close waits for running operations, ends waiting ones, makes everything durable
// and detaches. A second Close only waits for the first.
func (s *Store) Close() error { return s.CloseWithin(context.Background(), s.config.Timeout) }

// CloseWithin is Close that gives up on a stalled process after patience, or when
// ctx ends. It then detaches all the same, as if this process had been killed.
func (s *Store) CloseWithin(ctx context.Context, patience time.Duration) (err error) {
	s.closeOnce.Do(func() { err = s.close(pmem.WithPatience(ctx, patience), patience) })
	return err
}

func (s *Store) close(ctx context.Context, patience time.Duration) error {
	s.mutex.Lock()
	s.cancel()
	clients := s.clients()
	s.mutex.Unlock()

	s.heap.Interrupt()
	s.janitor.Wait()
	var errs []error
	for _, c := range clients {
		errs = append(errs, c.Close())
	}
	errs = append(errs, op.Guarded(func() { s.tidyUp(ctx, patience) }))
	s.mutex.Lock()
	shared := s.holds > 1
	s.mutex.Unlock()
	if shared {
		errs = append(errs, s.heap.Sync(ctx))
	}
	return errors.Join(append(errs, s.release(ctx))...)
}

// tidyUp does what the janitor and the recorder would have.
func (s *Store) tidyUp(ctx context.Context, patience time.Duration) {
	alone := len(s.heap.Stats().Processes) == 1
	// A last checkpoint that lacks room gets it from the free chunks. The wait for a stalled checkpointer comes later.
	if alone || errors.Is(s.heap.Sync(pmem.WithPatience(ctx, min(patience/16+1, trimPatience))), pmem.ErrFull) {
		s.finalTrim(ctx)
	}
	// If a checkpointer has stalled, the longer wait for it is still to come.
	s.finalRecord(pmem.WithPatience(ctx, max(patience/4, 1)), alone)
}

// clients lists the pooled and the named clients. The caller holds the mutex.
func (s *Store) clients() []*Client {
	clients := append([]*Client(nil), *s.pool.Load()...)
	for c := range s.named {
		clients = append(clients, c)
	}
	return clients
}
