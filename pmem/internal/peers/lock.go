package peers

import (
	"cmp"
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/nvstore/nvstore/pmem/internal/fault"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// LockWord is a lock in the control file. It is free when it holds 0 or a process
// whose kernel lock is gone, so taking it unopposed needs no system call.
type LockWord struct {
	holder uint64 // a Process
	// wanted is set by a waiter that needs the lock itself, to get a turn between back-to-back commits.
	wanted uint64
	_      [6]uint64
	wake   WakeWord
}

// Poll is how often a waiter looks for a dead holder or an ended context.
const Poll = 2 * time.Millisecond

// Lock is one attachment's access to a LockWord. A goroutine first takes the turn,
// so that only one thread of each process waits for the others.
type Lock struct {
	name  string
	word  *LockWord
	peers *Registry
	guard *Guard
	turn  chan struct{}

	// news tells the goroutines in AcquireUnless to look again.
	news broadcast
	// reminding is set while a timer is due to send news, so that they notice Close or a stall.
	reminding atomic.Bool
}

// NewLock returns the lock in a word. The name is for messages.
func NewLock(name string, word *LockWord, registry *Registry, guard *Guard) *Lock {
	return &Lock{name: name, word: word, peers: registry, guard: guard, turn: make(chan struct{}, 1)}
}

// Holder returns the process that holds the lock, or 0. It may be dead.
func (l *Lock) Holder() Process { return Process(atomic.LoadUint64(&l.word.holder)) }

// Busy reports whether a goroutine of this process holds the lock or is next in line for it.
func (l *Lock) Busy() bool { return len(l.turn) != 0 }

// Acquire waits for the lock. If ctx ends first, the error names the holder.
func (l *Lock) Acquire(ctx context.Context) error {
	_, err := l.AcquireUnless(ctx, nil)
	return err
}

// While runs work under the lock.
func (l *Lock) While(ctx context.Context, work func() error) error {
	if err := l.Acquire(ctx); err != nil {
		return err
	}
	defer l.Release()
	return work()
}

// TryAcquire takes the lock unless that would mean waiting.
func (l *Lock) TryAcquire() bool {
	if !l.tryTurn() {
		return false
	}
	held := l.tryWord()
	if !held {
		l.passTurn()
	}
	return held
}

// AcquireUnless takes the lock, or returns without it once needless, which may be nil, reports true.
func (l *Lock) AcquireUnless(ctx context.Context, needless func() bool) (held bool, err error) {
	wait := PatienceOf(ctx)
	if needless == nil {
		held, err = l.awaitTurn(ctx, &wait)
	} else {
		held, err = l.awaitTurnOrNews(ctx, &wait, needless)
	}
	if held {
		if held, err = l.awaitWord(ctx, &wait, needless); !held {
			l.passTurn()
		}
	}
	if err != nil {
		if holder := l.Holder(); holder != 0 {
			err = fmt.Errorf("waiting for the %s lock, which %s holds: %w", l.name, l.peers.Describe(holder), err)
		}
	}
	return held, err
}

// awaitTurn queues behind this process's other goroutines.
func (l *Lock) awaitTurn(ctx context.Context, wait *Patience) (bool, error) {
	if l.tryTurn() {
		return true, nil
	}
	// The goroutine ahead may be waiting for another process with no limit.
	look := time.NewTicker(max(wait.limit/16, Poll))
	defer look.Stop()
	for {
		select {
		case l.turn <- struct{}{}:
			return true, nil
		case <-look.C:
			if err := l.TimedOut(wait); err != nil {
				return false, err
			}
		case <-ctx.Done():
			return false, ctx.Err()
		case <-l.guard.closing:
			return false, fault.ErrClosed
		}
	}
}

func (l *Lock) tryTurn() bool {
	select {
	case l.turn <- struct{}{}:
		return true
	default:
		return false
	}
}

// awaitTurnOrNews is awaitTurn for a lock that another goroutine's work may make
// needless. Every synced operation waits here, so they share one channel and one timer.
func (l *Lock) awaitTurnOrNews(ctx context.Context, wait *Patience, needless func() bool) (bool, error) {
	for !needless() {
		if l.tryTurn() {
			return true, nil
		}
		news := l.news.next()
		if needless() || !l.Busy() {
			continue
		}
		l.remindLater()
		select {
		case <-news:
		case <-ctx.Done():
		}
		if needless() {
			break
		}
		if err := cmp.Or(l.guard.Cancelled(ctx), l.TimedOut(wait)); err != nil {
			return false, err
		}
	}
	return false, nil
}

func (l *Lock) awaitWord(ctx context.Context, wait *Patience, needless func() bool) (bool, error) {
	lock := l.word
	if needless != nil && atomic.LoadUint64(&lock.wanted) != 0 {
		system.SleepOn(&lock.wake.word, lock.wake.Watch(), Poll, system.Everybody, nil)
		atomic.StoreUint64(&lock.wanted, 0)
	}
	for {
		if needless != nil && needless() {
			return false, nil
		}
		if l.tryWord() {
			if needless == nil {
				atomic.StoreUint64(&lock.wanted, 0)
			}
			return true, nil
		}
		if err := cmp.Or(l.guard.Cancelled(ctx), l.TimedOut(wait)); err != nil {
			return false, err
		}
		if needless == nil {
			atomic.StoreUint64(&lock.wanted, 1)
		}
		if seen := lock.wake.Watch(); atomic.LoadUint64(&lock.holder) != 0 && (needless == nil || !needless()) {
			system.SleepOn(&lock.wake.word, seen, Poll, system.Everybody, nil)
		}
	}
}

func (l *Lock) remindLater() {
	const every = 10 * time.Millisecond
	if !l.reminding.Load() && l.reminding.CompareAndSwap(false, true) {
		time.AfterFunc(every, func() {
			l.reminding.Store(false)
			l.news.send()
		})
	}
}

func (l *Lock) tryWord() bool {
	holder := l.Holder()
	return !l.peers.Alive(holder) && atomic.CompareAndSwapUint64(&l.word.holder, uint64(holder), uint64(l.peers.Self))
}

// Release gives the lock up.
func (l *Lock) Release() {
	defer l.passTurn()
	atomic.StoreUint64(&l.word.holder, 0)
	l.word.wake.Wake()
}

func (l *Lock) passTurn() {
	<-l.turn
	l.news.send()
}

// AnnounceProgress wakes the waiters that may no longer need the lock.
func (l *Lock) AnnounceProgress() {
	l.word.wake.Wake()
	l.news.send()
}

// TimedOut returns an error once one other process has held the lock for all of a wait's patience.
func (l *Lock) TimedOut(wait *Patience) error {
	holder := l.Holder()
	if holder == 0 || holder == l.peers.Self || holder != wait.holder {
		wait.holder, wait.since = holder, time.Now()
		return nil
	}
	return wait.Err()
}
