package crashtest

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"time"

	"github.com/nvstore/nvstore"
)

// assignmentVariable is the environment variable that makes a process a worker.
const assignmentVariable = "NVSTORE_CRASHTEST_WORKER"

// assignment tells a process which worker it is. The evidence is its descriptor 3.
type assignment struct {
	Store     string
	Workloads []string
	Index     int
	Seed      uint64
}

// Serve returns at once, unless Run started this process as a worker. Then it never returns.
func Serve() {
	encoded, isWorker := os.LookupEnv(assignmentVariable)
	if !isWorker {
		return
	}
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin) // ends with the supervisor
		os.Exit(1)
	}()
	quit(serve(encoded))
}

// violationStatus is the exit status of a worker that has seen a promise broken.
const violationStatus = 4

func quit(err error) {
	fmt.Fprintln(os.Stderr, err)
	if isViolation(err) {
		os.Exit(violationStatus)
	}
	os.Exit(1)
}

func serve(encoded string) error {
	var a assignment
	if err := json.Unmarshal([]byte(encoded), &a); err != nil {
		return err
	}
	shared, err := mapEvidence(os.NewFile(3, "record"))
	if err != nil {
		return err
	}
	fmt.Print("o") // opening
	st, err := nvstore.Open(a.Store, nil)
	if err != nil {
		return err
	}
	w, err := newWorker(st, shared.evidence, a)
	if err != nil {
		return err
	}
	if err := w.reconcile(); err != nil {
		return err
	}
	if err := w.openWorkloads(a.Workloads); err != nil {
		return err
	}
	w.log.working.Store(true)
	fmt.Print("w") // working
	go w.syncOften()
	for w.log.length.Load() < logCapacity-spareEvents {
		// Workers keep to one workload at a time, so that they collide.
		w.current = uint8(w.evidence.clock.Load() / ticksPerWorkload % uint64(len(w.workloads)))
		if err := w.workloads[w.current].operate(w); err != nil {
			return fmt.Errorf("%s: %w", a.Workloads[w.current], err)
		}
	}
	select {}
}

const (
	// spareEvents is more than one step logs.
	spareEvents      = 64
	ticksPerWorkload = 1 << 12
	// meanSyncPause is short, since most workers do not live to see a background checkpoint.
	meanSyncPause = 15 * time.Millisecond
)

// worker is one named client and its log.
type worker struct {
	*rand.Rand
	store    *nvstore.Store
	client   *nvstore.Client
	index    int
	evidence *evidence
	log      *log

	workloads []workload
	current   uint8
	places    []string
	// out holds the value being stored, and in the one being read.
	out, in []byte
}

func newWorker(st *nvstore.Store, r *evidence, a assignment) (*worker, error) {
	client, err := st.Client(fmt.Sprintf("worker-%d", a.Index))
	return &worker{
		Rand: rand.New(rand.NewPCG(a.Seed, uint64(a.Index))), store: st, client: client, index: a.Index,
		evidence: r, log: &r.logs[a.Index], places: []string{""}, in: make([]byte, 0, 256),
	}, err
}

func (w *worker) openWorkloads(names []string) error {
	for _, name := range names {
		opened, err := workloads[name](w)
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		w.workloads = append(w.workloads, opened)
	}
	return nil
}

// place numbers a container's name. Every worker asks in the same order.
func (w *worker) place(name string) place {
	w.places = append(w.places, name)
	return place(len(w.places) - 1)
}

// fresh returns a token that has never been used.
func (w *worker) fresh() token { return firstFresh + token(w.evidence.now()) }

// value returns a token's value, which is valid until the next call.
func (w *worker) value(t token) []byte {
	w.out = t.appendValue(w.out[:0])
	return w.out
}

// adding decides whether to add a value or take one. Containers fill for a while, and then run dry.
func (w *worker) adding() bool {
	if w.evidence.clock.Load()%ticksPerWorkload < ticksPerWorkload/3 {
		return w.IntN(100) < 60
	}
	return w.IntN(100) < 35
}

func (w *worker) syncOften() {
	for {
		time.Sleep(rand.N(2 * meanSyncPause))
		start := w.evidence.now()
		if err := w.store.Sync(context.Background()); err != nil {
			quit(err)
		}
		w.log.synced.Store(uint64(start))
	}
}

// do logs an intent, runs the one operation that carries it out, and logs the
// result. If the intent does not say which token leaves, the operation returns
// its value, or nil to have it read from the client's outcome.
func (w *worker) do(i intent, operation func() ([]byte, error)) (result, error) {
	return w.run(i, changed, operation)
}

// look is do for a read. It returns the token that it saw, or zero.
func (w *worker) look(at spot, read func() ([]byte, error)) (token, error) {
	if r, err := w.run(intent{from: at}, saw, read); r != saw {
		return 0, err
	}
	return w.log.buffer[w.log.length.Load()-1].took, nil
}

func (w *worker) run(i intent, success result, operation func() ([]byte, error)) (r result, err error) {
	length := w.log.length.Load()
	if length == logCapacity {
		return pending, fmt.Errorf("%w: repeated: a container gives out more values than it was given", ErrViolation)
	}
	e := &w.log.buffer[length]
	e.intent, e.start, e.workload = i, w.evidence.now(), w.current
	e.unknown = i.from.place != 0 && i.took == 0
	e.outcome.Store(uint32(pending))
	w.log.length.Store(length + 1)
	var mark [8]byte
	binary.BigEndian.PutUint64(mark[:], uint64(e.start))
	if err := w.client.Bookmark(mark[:]); err != nil {
		return pending, err
	}

	value, err := operation()
	switch {
	case err == nil:
		if r = success; e.unknown && value == nil {
			value = removed(w.client.Last())
		}
		if e.unknown {
			e.took, err = tokenOf(value)
		}
	case errors.Is(err, nvstore.ErrEmpty), errors.Is(err, nvstore.ErrNotFound):
		r, err = missed, nil
	case errors.Is(err, nvstore.ErrExists), errors.Is(err, nvstore.ErrChanged), errors.Is(err, errRefused):
		r, err = refused, nil
	}
	if err != nil {
		return pending, err
	}
	e.finish(r, w.evidence.now())
	return r, nil
}

// errRefused is what a workload returns for a refusal that it expects.
var errRefused = errors.New("refused")

// expect turns a kind of error into errRefused.
func expect(err, refusal error) error {
	if err != nil && errors.Is(err, refusal) {
		return errRefused
	}
	return err
}

// removed returns the value that an operation took. Sets and multisets have their members as keys.
func removed(o nvstore.Outcome) []byte {
	if len(o.Value) < tokenSize {
		return o.Key
	}
	return o.Value
}
