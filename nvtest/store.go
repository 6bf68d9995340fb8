package nvtest

import (
	"cmp"
	"fmt"
	"log/slog"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

// Options are the settings of a store in memory. The zero value, like nil, gives the defaults.
type Options struct {
	// Start is what the clock reads at first. The default is the real time.
	Start time.Time
	// MaxSize is the bytes of heap past which calls fail with ErrFull. The default is 1 GiB.
	// Only what is written takes memory.
	MaxSize int64
	// AlwaysSync is as in nvstore.Options. It decides what a crash test's power cuts can lose.
	AlwaysSync bool
	// Logger hears of failed jobs and of failures in the background. The default is silence.
	Logger *slog.Logger
}

const defaultSize = 1 << 30

// Open returns an empty store in memory, and the clock that its queues go by. It is
// the same code as a store on disk, and is closed when the test ends. Options may be nil.
func Open(t testing.TB, options *Options) (*nvstore.Store, *Clock) {
	t.Helper()
	options = cmp.Or(options, &Options{})
	heap, err := options.newHeap()
	succeed(t, err)
	clock := newClock(heap, options.Start)
	st := options.open(heap, clock, nil)
	t.Cleanup(func() {
		if err := st.Close(); err != nil {
			t.Errorf("nvtest: closing the store: %v", err)
		}
	})
	return st, clock
}

func (o *Options) newHeap() (*pmem.Heap, error) {
	if o.MaxSize < 0 {
		return nil, fmt.Errorf("%w: MaxSize cannot be negative", nvstore.ErrSettings)
	}
	size := min(pmem.Size(cmp.Or(o.MaxSize, defaultSize)), pmem.MaxHeapSize-pmem.Size(pmem.DataStart))
	return pmem.NewVolatile(size - size%pmem.ChunkSize)
}

// open is nvstore.Open on an attachment to a heap in memory. It recovers dead processes.
func (o *Options) open(heap *pmem.Heap, clock *Clock, step func()) *nvstore.Store {
	return (*nvstore.Store)(session.New(heap, session.Config{
		Kinds: recovery.Kinds(), Sweep: func(s *session.Store) { recovery.Sweep(s.Heap()) },
		AlwaysSync: o.AlwaysSync, Timeout: defaultTimeout, Logger: o.Logger, Clock: storeClock{clock}, Step: step,
	}))
}

func succeed(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("nvtest: %v", err)
	}
}
