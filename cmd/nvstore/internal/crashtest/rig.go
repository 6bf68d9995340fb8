// Package crashtest runs real worker processes on a store, stops and kills them
// at random, and audits the store against logs that are kept outside it.
//
// A run is a series of cycles. In each, workers log what they are about to do and
// what they saw, and each restart completes its log from the client's outcome.
// A cycle ends with every worker killed. The supervisor then opens the store,
// checks it, drains it, and replays the logs.
//
// Read rig.go first, which runs the cycles. Then launcher.go kills workers, worker.go is what they
// run, evidence.go holds their logs and audit.go replays them. Each kind's file adds its workload.
package crashtest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/nvstore/nvstore"
)

var (
	// ErrViolation is returned when the store has broken a promise.
	ErrViolation = errors.New("audit failed")
	// ErrUsage is returned for a Config that cannot be run.
	ErrUsage = errors.New("cannot run the test")
)

func isViolation(err error) bool {
	return errors.Is(err, ErrViolation) || errors.Is(err, nvstore.ErrCorrupt)
}

// Config describes a run. It ends at the first of Duration and Kills that is set and reached.
type Config struct {
	// Command starts a process that calls Serve.
	Command []string
	// Dir must be absent or empty. The default is a temporary directory.
	Dir string
	// Keep leaves the store behind even if it passes.
	Keep     bool
	Duration time.Duration
	Kills    int
	// Seed chooses the operations and the pauses, but not the kernel's schedule.
	Seed uint64
	// Workloads defaults to all of them.
	Workloads []string
	// Progress, if not nil, is told the kills so far after each cycle.
	Progress func(kills int)
}

// Report is what a run did.
type Report struct {
	Seed    uint64  `json:"seed"`
	Seconds float64 `json:"seconds"`
	// Store is the path of the store, if it has been kept.
	Store             string `json:"store,omitempty"`
	Kills             int    `json:"kills"`
	KillsWhileOpening int    `json:"killsWhileOpening"`
	Stops             int    `json:"stops"`
	Audits            int    `json:"audits"`
	Counts
	Workloads []WorkloadReport `json:"workloads"`
	Passed    bool             `json:"passed"`
	Problem   string           `json:"problem,omitempty"`
}

// Counts counts operations, and the verdicts on those that a kill landed inside.
type Counts struct {
	Operations  int `json:"operations"`
	Interrupted int `json:"interrupted"`
	TookEffect  int `json:"tookEffect"`
	NoEffect    int `json:"noEffect"`
}

func (t *Counts) add(operations, tookEffect, noEffect int) {
	*t = Counts{t.Operations + operations, t.Interrupted + tookEffect + noEffect, t.TookEffect + tookEffect, t.NoEffect + noEffect}
}

// WorkloadReport is one workload's share of a run.
type WorkloadReport struct {
	Name string `json:"name"`
	Counts
}

type rig struct {
	config    Config
	store     string
	evidence  *sharedEvidence
	launchers [workers]launcher

	mutex  sync.Mutex
	report Report
	// started counts the workers that have been started.
	started int
}

// Run runs the test. If the context ends, it audits what has been done so far.
// The report is nil only if the test could not begin.
func Run(ctx context.Context, config Config) (*Report, error) {
	var err error
	if config.Workloads, err = chooseWorkloads(config.Workloads); err != nil {
		return nil, err
	}
	store, remove, err := makeRoom(config.Dir)
	if err != nil {
		return nil, err
	}
	r, err := newRig(config, store)
	if err != nil {
		return nil, errors.Join(err, remove())
	}
	began := time.Now()
	err = errors.Join(r.run(ctx), r.evidence.close())
	r.report.Seconds, r.report.Passed = time.Since(began).Seconds(), err == nil
	if err != nil {
		r.report.Problem = err.Error()
	}
	if config.Keep || isViolation(err) {
		r.report.Store = store
	} else {
		err = errors.Join(err, remove())
	}
	return &r.report, err
}

// makeRoom returns a path for the store, and a way to remove all that the test adds.
func makeRoom(dir string) (store string, remove func() error, err error) {
	made := true
	if dir == "" {
		dir, err = os.MkdirTemp("", "nvstore-crashtest-")
	} else if err = os.Mkdir(dir, 0o700); errors.Is(err, fs.ErrExist) {
		var entries []fs.DirEntry
		made = false
		entries, err = os.ReadDir(dir)
		if err != nil || slices.ContainsFunc(entries, func(entry fs.DirEntry) bool { return entry.Name() != "lost+found" }) {
			err = fmt.Errorf("%q is not an empty directory; name a new one on the disk to test", dir)
		}
	}
	store = filepath.Join(dir, "crashtest.nv")
	return store, func() error {
		if err := os.RemoveAll(store); err != nil || !made {
			return err
		}
		return os.Remove(dir)
	}, err
}

func newRig(config Config, store string) (*rig, error) {
	evidence, err := newEvidence()
	if err != nil {
		return nil, err
	}
	r := &rig{config: config, store: store, evidence: evidence, report: Report{Seed: config.Seed}}
	for _, name := range config.Workloads {
		r.report.Workloads = append(r.report.Workloads, WorkloadReport{Name: name})
	}
	for i := range r.launchers {
		r.launchers[i] = launcher{rand.New(rand.NewPCG(config.Seed, uint64(i))), r, i, time.Millisecond}
	}
	return r, nil
}

func (r *rig) count(change func(*Report)) {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	change(&r.report)
}

// longestCycle lets a worker live through two of the janitor's passes, which give space back.
const longestCycle = 1500 * time.Millisecond

func (r *rig) run(ctx context.Context) error {
	if r.config.Duration > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, r.config.Duration)
		defer cancel()
	}
	for {
		cycle, cancel := context.WithTimeout(ctx, longestCycle)
		err := r.work(cycle)
		if cancel(); err == nil {
			err = r.audit(false)
		}
		if err != nil || ctx.Err() != nil || r.enough() {
			return err
		}
		if r.config.Progress != nil {
			r.config.Progress(r.report.Kills)
		}
	}
}

// work keeps workers coming and going until the context ends or a log is full. None is left alive.
func (r *rig) work(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var group sync.WaitGroup
	var failures [workers]error
	for i := range r.launchers {
		group.Go(func() {
			// Linux ties a child's life to the thread that started it.
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			defer cancel()
			for failures[i] == nil && ctx.Err() == nil && r.mayStart() {
				failures[i] = r.launchers[i].launch(ctx)
			}
		})
	}
	group.Wait()
	return cmp.Or(failures[:]...)
}

func (r *rig) enough() bool { return r.config.Kills > 0 && r.started == r.config.Kills }

func (r *rig) mayStart() bool {
	for i := range workers {
		if r.evidence.logs[i].length.Load() >= logCapacity-spareEvents {
			return false
		}
	}
	r.mutex.Lock()
	defer r.mutex.Unlock()
	if r.enough() {
		return false
	}
	r.started++
	return true
}

// audit ends a cycle. After a power cut, the store may have gone back in time.
func (r *rig) audit(powerCut bool) (err error) {
	st, err := nvstore.Open(r.store, nil)
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, st.Close()) }()
	clients := make([]*worker, len(r.evidence.logs))
	for i := range clients {
		if clients[i], err = newWorker(st, r.evidence.evidence, assignment{Index: i}); err != nil {
			return err
		}
	}
	if powerCut {
		if err := rollBack(clients); err != nil {
			return err
		}
	}
	for _, w := range clients {
		if err := w.reconcile(); err != nil {
			return err
		}
	}
	if err := r.drain(clients[auditor]); err != nil {
		return err
	}
	logs := make([][]event, len(clients))
	for i, w := range clients {
		logs[i] = w.log.events()
	}
	if err := auditLogs(logs, clients[auditor].places); err != nil {
		return err
	}
	for _, workload := range clients[auditor].workloads {
		if own, ok := workload.(audited); ok {
			if err := own.audit(logs); err != nil {
				return err
			}
		}
	}
	r.closeCycle()
	return nil
}

// drain checks the store, full and then empty.
func (r *rig) drain(w *worker) error {
	if err := cmp.Or(w.store.Check(context.Background()), w.openWorkloads(r.config.Workloads)); err != nil {
		return err
	}
	for i, workload := range w.workloads {
		w.current = uint8(i)
		if err := workload.drain(w); err != nil {
			return fmt.Errorf("%s: %w", r.config.Workloads[i], err)
		}
	}
	return w.store.Check(context.Background())
}

// closeCycle adds the logs to the report and empties them.
func (r *rig) closeCycle() {
	r.report.Audits++
	for i := range r.evidence.logs {
		l := &r.evidence.logs[i]
		var operations [maxWorkloads]int
		events := l.events()
		for j := range events {
			operations[events[j].workload]++
		}
		for j := range r.report.Workloads {
			verdicts := l.verdicts[j]
			r.report.add(operations[j], verdicts.tookEffect, verdicts.noEffect)
			r.report.Workloads[j].add(operations[j], verdicts.tookEffect, verdicts.noEffect)
		}
		l.before = l.lastEffect(events)
		l.length.Store(0)
		clear(l.verdicts[:])
	}
}
