//go:build (linux || darwin) && (amd64 || arm64)

package pmem

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"github.com/nvstore/nvstore/pmem/internal/layout"
)

const workerVariable = "PMEM_TEST_WORKER"

func TestMain(m *testing.M) {
	if dir := os.Getenv(workerVariable); dir != "" {
		work(dir)
	}
	os.Exit(m.Run())
}

// workerSpan is the chunks that the holder of a slot fills while its generation is odd.
func workerSpan(slot Slot) (Span, Offset) {
	return Span{Start: layout.InitialExtent.Plus(Size(slot) * bulk.Size), Size: bulk.Size}, RootsStart.Plus(Size(slot) * WordSize)
}

// work creates, writes, grows, punches and reopens a store until it is killed.
func work(dir string) {
	for parent := os.Getppid(); os.Getppid() == parent; {
		h := get(Open(background, dir, Options{Create: true, CheckpointInterval: time.Millisecond}))
		if _, rolledBack := h.Rollback(); rolledBack {
			panic("a kill caused a rollback")
		}
		unlock := get(h.Lock(background, MetaLock)) // so that racing workers do not use more slots than a ledger has
		l := resumeLedger(takeSlot(h))
		unlock()
		span, word := workerSpan(l.m.slot)
		for range rand.IntN(40) {
			l.write(rand.IntN(2000))
			switch generation := l.m.Load(word); {
			case rand.IntN(2) == 0:
				get(0, h.Sync(background))
			case generation%2 == 0:
				get(0, l.m.Reserve(span))
				fillChunks(l.m, span, bulkStride, generation+1)
				l.m.Store(word, generation+1)
			default:
				l.m.Store(word, generation+1)
				get(0, l.m.Punch(background, []Span{span}))
			}
		}
		get(0, h.Close(background))
	}
	os.Exit(1)
}

func auditWorkers(h *Heap, least ledgerState) error {
	err := auditLedger(h, least)
	for slot := range h.Slots() {
		if span, word := workerSpan(slot); h.Load(word)%2 == 1 {
			err = errors.Join(err, auditChunks(h, span, bulkStride, h.Load(word)))
		}
	}
	return err
}

type worker struct {
	*exec.Cmd
	complaints bytes.Buffer
}

func startWorker(t *testing.T, dir string) *worker {
	w := &worker{Cmd: exec.Command(get(os.Executable()))}
	w.Env, w.Stderr = append(os.Environ(), workerVariable+"="+dir), &w.complaints
	if err := w.Start(); errors.Is(err, syscall.ENOEXEC) {
		t.Skip("an emulated test cannot start itself")
	} else {
		must(t, err)
	}
	t.Cleanup(func() { w.kill(t) })
	return w
}

func (w *worker) kill(t *testing.T) {
	if w.ProcessState != nil {
		return
	}
	_ = w.Process.Kill()
	_ = w.Wait()
	if w.complaints.Len() != 0 {
		t.Errorf("a worker failed: %s", &w.complaints)
	}
}

func TestKilledAndStoppedProcesses(t *testing.T) {
	stores := 4
	if *soak {
		stores = 400
	}
	kills, audits := 0, 0
	// An audit cannot get past a worker that is stopped inside Open or Close, or start before the store exists.
	const leastAudits = 12
	for store := 0; store < stores || audits < leastAudits && store < 10*stores; store++ {
		dir := storePath(t)
		workers := []*worker{startWorker(t, dir), startWorker(t, dir), startWorker(t, dir)}
		var seen ledgerState
		for turn := range 12 {
			time.Sleep(time.Duration(rand.IntN(2000*(turn+1))) * time.Microsecond)
			victim := rand.IntN(len(workers))
			must(t, workers[victim].Process.Signal(syscall.SIGSTOP))
			private, err := OpenPrivate(WithPatience(background, 30*time.Millisecond), dir, SourceCurrent)
			if err == nil {
				must(t, auditWorkers(private, seen))
				if now := currentState(private); now != seen && len(private.Stats().Processes) > 0 {
					audits++
				}
				seen = currentState(private)
				must(t, private.Close(background))
			} else if !errors.Is(err, ErrNoStore) {
				wantError(t, err, context.DeadlineExceeded)
			}
			workers[victim].kill(t)
			workers[victim] = startWorker(t, dir)
			kills++
		}
		for _, w := range workers {
			w.kill(t)
		}
		checkpoint, err := OpenPrivate(background, dir, SourceCheckpoint)
		if !errors.Is(err, ErrNoStore) {
			must(t, auditWorkers(keep(t, checkpoint, err), ledgerState{}))
			must(t, checkpoint.Close(background))
		}
		h := open(t, dir, Options{})
		must(t, auditWorkers(h, seen))
		must(t, h.Sync(background))
		seen = currentState(h)
		h = restored(t, h)
		must(t, auditWorkers(h, seen))
		must(t, errors.Join(h.Close(background), os.RemoveAll(dir)))
	}
	if t.Logf("%d kills, %d audits of a store that attached workers had changed", kills, audits); audits < leastAudits {
		t.Error("too few audits met a live store")
	}
}
