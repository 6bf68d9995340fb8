//go:build (linux || darwin) && (amd64 || arm64)

package pmem

import (
	"sync"
	"testing"
	"time"

	"github.com/nvstore/nvstore/pmem/internal/peers"
)

var impatient = WithPatience(background, time.Nanosecond)

func TestPatienceNeverEndsOwnWork(t *testing.T) {
	dir := storePath(t)
	for _, options := range []Options{{Create: true}, {FromCheckpoint: true}} {
		h, err := Open(impatient, dir, options)
		m := takeSlot(keep(t, h, err))
		must(t, m.Reserve(bulk))
		must(t, m.Punch(impatient, []Span{bulk}))
		must(t, h.Snapshot(impatient, storePath(t)))

		must(t, h.checkpointLock.Acquire(background)) // another goroutine's long checkpoint
		time.AfterFunc(10*peers.Poll, func() { h.checkpointLock.Release() })
		m.SetOwn(0, 1+m.Own(0))
		must(t, h.Sync(impatient))
		must(t, h.Close(impatient))
	}
}

func TestPatienceEndsEveryWaitForAnotherProcess(t *testing.T) {
	h := open(t, storePath(t), Options{})
	stalled, l := open(t, h.Dir(), Options{}), resumeLedger(takeSlot(h))
	must(t, stalled.checkpointLock.Acquire(background))
	l.write(1)
	wantHolderNamed(t, h.Sync(impatient))
	_, err := h.Cut(meddling{impatient, func() { l.write(1) }})
	wantHolderNamed(t, err)

	var ahead sync.WaitGroup
	ahead.Go(func() { get(0, h.Sync(background)) })
	for !h.checkpointLock.Busy() {
		time.Sleep(time.Millisecond)
	}
	wantHolderNamed(t, h.Sync(impatient))
	stalled.checkpointLock.Release()
	ahead.Wait()

	must(t, stalled.store.LockOpen(background))
	stalled.region.Control.Opener = peers.RecordOfSelf()
	_, err = Open(impatient, h.Dir(), Options{})
	wantHolderNamed(t, err)
	_, err = OpenPrivate(impatient, h.Dir(), SourceCurrent)
	wantHolderNamed(t, err)
	wantHolderNamed(t, h.Close(impatient))
}
