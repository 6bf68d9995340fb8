package main

import (
	"context"
	"errors"
	"path/filepath"

	"github.com/grandecola/bigqueue"
	"github.com/joncrlsn/dque"

	"github.com/nvstore/nvstore"
)

// fifo is a queue under test. Any failure panics.
type fifo interface {
	push(value []byte)
	// pop appends the oldest value to a buffer, or returns false if there is none.
	pop(buffer []byte) ([]byte, bool)
	close()
}

// waiter is a fifo that can block for a value. Others are polled.
type waiter interface{ popWait(buffer []byte) []byte }

// setup is what a scenario asks of a queue.
type setup struct {
	dir string
	// synced makes each operation survive power loss. Otherwise it survives a kill.
	synced  bool
	writers int
	// joining says that another process has the queue open.
	joining bool
}

type peer struct {
	name string
	open func(setup) fifo
}

var (
	self     = peer{"nvstore", openOwn}
	bigQueue = peer{"bigqueue", openBigQueue}
	bolt     = peer{"bbolt", openBolt}
	sqlite   = peer{"SQLite", openSQLite}
	redisLog = peer{"Redis", openRedis}

	// survivors keep every finished operation when their process is killed.
	survivors = []peer{{"dque", openDque}, {"pebble", openPebble}, bolt, sqlite, redisLog}
	// sharers admit two processes.
	sharers = []peer{sqlite, redisLog}
)

// measure samples a run on a new queue.
func (p peer) measure(s setup, run func(fifo, setup) rate) rival {
	return rival{p.name, sample(func() (result rate) {
		inDirectory(func(dir string) {
			s.dir = dir
			q := p.open(s)
			defer q.close()
			result = run(q, s)
		})
		return result
	})}
}

func measureAll(peers []peer, s setup, run func(fifo, setup) rate) []rival {
	rivals := make([]rival, len(peers))
	for i, p := range peers {
		rivals[i] = p.measure(s, run)
	}
	return rivals
}

type ownStore struct{ store *nvstore.Store }

func (s ownStore) settle() { check(s.store.Sync(background)) }
func (s ownStore) close()  { check(s.store.Close()) }

type ownDeque struct {
	ownStore
	*nvstore.Deque
}

func openStore(dir string, synced bool) *nvstore.Store {
	return must(nvstore.Open(filepath.Join(dir, "store"), &nvstore.Options{AlwaysSync: synced}))
}

func openOwn(s setup) fifo {
	store := openStore(s.dir, s.synced)
	return ownDeque{ownStore{store}, must(store.Deque("bench"))}
}

func (q ownDeque) push(value []byte) { check(q.PushBack(value)) }

func (q ownDeque) pop(buffer []byte) ([]byte, bool) {
	value, err := q.Front().Pop(buffer)
	return value, present(err, nvstore.ErrEmpty)
}

func (q ownDeque) popWait(buffer []byte) []byte {
	return must(q.Front().PopWait(context.Background(), buffer))
}

type ownFIFO struct {
	ownStore
	*nvstore.FIFO
}

func openOwnFIFO(s setup) fifo {
	store := openStore(s.dir, s.synced)
	return ownFIFO{ownStore{store}, must(store.FIFO("bench"))}
}

func (q ownFIFO) push(value []byte) { check(q.Push(value)) }

func (q ownFIFO) pop(buffer []byte) ([]byte, bool) {
	value, err := q.Front().Pop(buffer)
	return value, present(err, nvstore.ErrEmpty)
}

// present tells a value from an empty queue.
func present(err, empty error) bool {
	if err != nil && !errors.Is(err, empty) {
		panic(err)
	}
	return err == nil
}

type bigFIFO struct{ *bigqueue.BigQueue }

func openBigQueue(s setup) fifo { return bigFIFO{must(bigqueue.NewBigQueue(s.dir))} }

func (q bigFIFO) push(value []byte) { check(q.Enqueue(value)) }
func (q bigFIFO) close()            { check(q.Close()) }

func (q bigFIFO) pop([]byte) ([]byte, bool) {
	value, err := q.Peek()
	if !present(err, bigqueue.ErrEmptyQueue) {
		return nil, false
	}
	check(q.Dequeue())
	return value, true
}

type dqueFIFO struct{ *dque.DQue }

type dqueItem struct{ Value []byte }

func openDque(s setup) fifo {
	q := must(dque.New("bench", s.dir, 10000, func() any { return new(dqueItem) }))
	if !s.synced {
		check(q.TurboOn())
	}
	return dqueFIFO{q}
}

func (q dqueFIFO) push(value []byte) { check(q.Enqueue(&dqueItem{value})) }
func (q dqueFIFO) close()            { check(q.Close()) }

func (q dqueFIFO) pop([]byte) ([]byte, bool) {
	item, err := q.Dequeue()
	if !present(err, dque.ErrEmpty) {
		return nil, false
	}
	return item.(*dqueItem).Value, true
}
