package crashtest

import (
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nvstore/nvstore/internal/testbed"
)

func init() { isolate = testbed.Isolate }

// writeFirstPage writes back the page of the heap that has the newest checkpoint's
// number, as the kernel may, so that a stale heap looks current.
func writeFirstPage(store string) error {
	heap, err := os.Open(filepath.Join(store, "heap"))
	if err != nil {
		return err
	}
	return errors.Join(unix.SyncFileRange(int(heap.Fd()), 0, 4096, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT), heap.Close())
}

func readFirstPage(t *testing.T, store string) (page [4096]byte) {
	t.Helper()
	heap, err := os.Open(filepath.Join(store, "heap"))
	testbed.Succeed(t, err)
	testbed.Succeed(t, unix.Fadvise(int(heap.Fd()), 0, 0, unix.FADV_RANDOM)) // no read-ahead into holes
	_, err = heap.ReadAt(page[:], 0)
	testbed.Succeed(t, errors.Join(err, heap.Close()))
	return page
}

// cutPower runs a cycle that a power cut ends. It reports whether a Sync had succeeded in
// it, and whether the heap came back with a first page that was current.
func cutPower(t *testing.T, r *rig, disk *testbed.Disk, firstPage, underLoad bool) (synced, disguised bool) {
	t.Helper()
	began := r.evidence.now()
	ctx, cancel := context.WithCancel(t.Context())
	var failure error
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		failure = r.work(ctx)
	}()
	stop := func() { cancel(); <-ended }
	defer stop()

	// Most cuts come after every workload has had a turn. The others may land in an Open.
	due := began
	if rand.N(5) != 0 {
		due += tick(len(r.config.Workloads) * ticksPerWorkload)
	}
	for delay, working := rand.N(40*time.Millisecond), true; working && (delay > 0 || tick(r.evidence.clock.Load()) < due); {
		select {
		case <-ended:
			testbed.Succeed(t, failure)
			working = false
		case <-time.After(time.Millisecond):
			if tick(r.evidence.clock.Load()) >= due {
				delay -= time.Millisecond
			}
		}
	}
	if !underLoad {
		stop()
		testbed.Succeed(t, failure)
	}
	current := readFirstPage(t, r.store)
	if firstPage {
		testbed.Succeed(t, writeFirstPage(r.store))
	}
	// Only a Sync that returned before the cut is held to its word. On ext4 a bare fdatasync that overlaps
	// the shutdown can report success for data that is then lost: it did in 73 of 1,185 tries.
	var promised [workers]uint64
	for i := range promised {
		promised[i] = r.evidence.logs[i].synced.Load()
	}
	testbed.Succeed(t, disk.Cut())
	select {
	case <-ended:
	case <-time.After(20 * time.Millisecond):
	}
	stop()
	disk.Remount()
	disguised = firstPage && !underLoad && readFirstPage(t, r.store) == current
	for i := range workers {
		r.evidence.logs[i].synced.Store(promised[i])
		synced = synced || tick(promised[i]) > began
	}
	return synced, disguised
}

func TestPowerCuts(t *testing.T) {
	cuts := 6
	if *soak {
		cuts = 100
	}
	for _, kind := range testbed.Filesystems {
		t.Run(kind, func(t *testing.T) {
			disk, config := testbed.NewDisk(t, kind, 2*testbed.SmallestDisk), testConfig(t)
			r, err := newRig(config, filepath.Join(disk.Dir, "store"))
			testbed.Succeed(t, err)
			defer r.evidence.close()
			testbed.Succeed(t, r.audit(false)) // creates the store

			afterSync, rolledBack, disguises := 0, 0, 0
			for cut := 0; cut < cuts || min(afterSync, rolledBack, disguises) == 0 && cut < 5*cuts; cut++ {
				synced, disguised := cutPower(t, r, disk, cut%3 != 0 || cut >= cuts, cut%3 != 2 && cut < cuts)
				if synced {
					afterSync++
				}
				logged := 0
				for i := range workers {
					logged += len(r.evidence.logs[i].events())
				}
				before := r.report.Operations
				if err := r.audit(true); err != nil {
					t.Fatalf("after cut %d: %v", cut, err)
				}
				if r.report.Operations-before < logged {
					if rolledBack++; synced && disguised {
						disguises++
					}
				}
			}
			t.Logf("%d cuts: %d after a Sync, %d undid operations, %d of them behind a current first page; %+v",
				r.report.Audits-1, afterSync, rolledBack, disguises, r.report)
			if min(afterSync, rolledBack, disguises) == 0 {
				t.Error("the cuts put nothing to the test")
			}
		})
	}
}
