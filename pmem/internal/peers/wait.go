package peers

// This file lets any number of goroutines wait on a few threads.
//
// Of the goroutines that wait for one wake word, one holds its token and sees to it that
// the word is watched; the rest wait for a broadcast. The first few token holders sleep on
// their words in the kernel, which is the quickest way to be woken. The others ask for the
// process's bell to be rung, and one goroutine, the dispatcher, sleeps on that for them all.

import (
	"context"
	"math/bits"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nvstore/nvstore/pmem/internal/system"
)

// maxSleepers is how many goroutines of an attachment may each sleep on a word, and so take a thread.
const maxSleepers = 4

// broadcast wakes any number of goroutines. It costs nothing while none listens.
type broadcast struct{ channel atomic.Pointer[chan struct{}] }

// next returns a channel that the next send closes.
func (b *broadcast) next() <-chan struct{} {
	for {
		if channel := b.channel.Load(); channel != nil {
			return *channel
		}
		channel := make(chan struct{})
		b.channel.CompareAndSwap(nil, &channel)
	}
}

func (b *broadcast) send() {
	if channel := b.channel.Swap(nil); channel != nil {
		close(*channel)
	}
}

// Waits holds the goroutines of this process that wait.
type Waits struct {
	guard *Guard
	wakes *Wakes
	bell  *uint32
	// self is the bell's bit. It also tells this process's sleepers from most others' on a word.
	self  system.Sleepers
	began time.Time

	interrupted context.Context
	interrupt   context.CancelFunc
	sleepers    chan struct{} // has a token for each goroutine that sleeps on a word
	dispatcher  sync.Once
	listened    chan struct{} // tells the dispatcher that there is a listener again
	queues      [WakeWords]atomic.Pointer[waitQueue]
}

// waitQueue is the goroutines that wait for one word.
type waitQueue struct {
	word      *WakeWord
	token     chan struct{}
	listening atomic.Bool // the token's holder relies on the dispatcher
	changed   broadcast
	latest    atomic.Uint32
}

// relay tells the queue if the word has changed since it was last told.
func (q *waitQueue) relay() {
	if word := atomic.LoadUint32(&q.word.word); q.latest.Load() != word && q.latest.Swap(word) != word {
		q.changed.send()
	}
}

// listen asks for a bell to be rung at the word's next change, and relays any change before that.
func (q *waitQueue) listen(bell system.Sleepers) {
	if atomic.LoadUint32(&q.word.listeners)&uint32(bell) == 0 {
		atomic.OrUint32(&q.word.listeners, uint32(bell))
	}
	q.relay()
}

// NewWaits returns the waits of an attachment. Its methods are for callers inside the guard.
func NewWaits(guard *Guard, wakes *Wakes, self Process) *Waits {
	bell := self % Process(len(wakes.bells))
	w := &Waits{
		guard: guard, wakes: wakes, bell: &wakes.bells[bell], self: 1 << bell, began: time.Now(),
		sleepers: make(chan struct{}, maxSleepers), listened: make(chan struct{}, 1),
	}
	w.interrupted, w.interrupt = context.WithCancel(context.Background())
	return w
}

// Interrupt ends every present and future Wait.
func (w *Waits) Interrupt() { w.interrupt() }

// Interrupted reports whether Interrupt has been called.
func (w *Waits) Interrupted() bool { return w.interrupted.Err() != nil }

// Wait returns when a word no longer holds seen, after timeout, when ctx ends or at Interrupt. It may return sooner.
func (w *Waits) Wait(ctx context.Context, index uint8, seen uint32, timeout time.Duration) {
	place := &w.queues[index]
	if place.Load() == nil {
		place.CompareAndSwap(nil, &waitQueue{word: &w.wakes.Words[index], token: make(chan struct{}, 1)})
	}
	queue := place.Load()
	queue.relay()
	changed := queue.changed.next()
	if atomic.LoadUint32(&queue.word.word) != seen {
		return
	}
	deadline := w.deadlineAfter(timeout)
	// await reports whether it got the token, before the wait was over.
	await := func(token chan<- struct{}) bool {
		timer := time.NewTimer(time.Until(deadline))
		defer timer.Stop()
		select {
		case token <- struct{}{}:
			return true
		case <-changed:
		case <-timer.C:
		case <-ctx.Done():
		case <-w.interrupted.Done():
		}
		return false
	}
	if !offer(queue.token) && !await(queue.token) {
		return
	}
	defer func() { <-queue.token }()

	if offer(w.sleepers) {
		w.sleep(ctx, &queue.word.word, seen, deadline)
		<-w.sleepers
		queue.relay()
		return
	}
	queue.listening.Store(true)
	defer queue.listening.Store(false)
	w.dispatcher.Do(func() {
		w.guard.users.Add(1)
		go w.dispatch()
	})
	queue.listen(w.self)
	offer(w.listened)
	await(nil)
}

// deadlineAfter ends a long wait up to an eighth early, at an instant when others end too. Most of what a
// timeout costs is waking a thread, and they share that: it takes 1,000 idle queues from 4% of a core to 1.2%.
func (w *Waits) deadlineAfter(timeout time.Duration) time.Time {
	deadline := time.Now().Add(timeout)
	if timeout < 250*time.Millisecond {
		return deadline
	}
	step := time.Duration(1) << (bits.Len64(uint64(timeout/8)) - 1)
	return deadline.Add(-(deadline.Sub(w.began) % step))
}

// offer puts a token in a channel, if that has room.
func offer(tokens chan<- struct{}) bool {
	select {
	case tokens <- struct{}{}:
		return true
	default:
		return false
	}
}

// sleep blocks its thread until a word does not hold seen, the deadline, the end of ctx, or Interrupt.
func (w *Waits) sleep(ctx context.Context, word *uint32, seen uint32, deadline time.Time) {
	var awake atomic.Bool
	// To change the word would end everybody's wait. But without a change, a wake-up that
	// comes just before the sleeper is in the kernel is lost. So it is repeated.
	rouse := func() {
		defer w.guard.Leave()
		for pause := 50 * time.Microsecond; !awake.Load(); pause = min(2*pause, 10*time.Millisecond) {
			system.WakeSleepers(word, w.self)
			time.Sleep(pause)
		}
	}
	for _, end := range [...]context.Context{ctx, w.interrupted} {
		if end.Done() != nil {
			w.guard.users.Add(1) // rouse may outlive this call
			stop := context.AfterFunc(end, rouse)
			defer func() {
				if stop() {
					w.guard.Leave()
				}
			}()
		}
	}
	defer awake.Store(true)
	ended := func() bool { return ctx.Err() != nil || w.Interrupted() }
	for atomic.LoadUint32(word) == seen && !ended() {
		left := time.Until(deadline)
		if left <= 0 {
			return
		}
		system.SleepOn(word, seen, left, w.self, ended)
	}
}

// dispatch relays the changes of the words that have listeners, until Interrupt.
func (w *Waits) dispatch() {
	defer w.guard.Leave()
	const longestSleep = 5 * time.Second // where sleeping is polling, it stops this long after the last listener
	for !w.Interrupted() {
		rung, listeners := atomic.LoadUint32(w.bell), false
		// A slow waker can take a bit that was set after its change. It then rings, and this sets the bit again.
		for index := range w.queues {
			if queue := w.queues[index].Load(); queue != nil && queue.listening.Load() {
				listeners = true
				queue.listen(w.self)
			}
		}
		if listeners {
			runtime.Gosched() // those that were woken get this thread, and need not wait for another to start
			w.sleep(context.Background(), w.bell, rung, time.Now().Add(longestSleep))
			continue
		}
		select {
		case <-w.listened:
		case <-w.interrupted.Done():
		}
	}
}
