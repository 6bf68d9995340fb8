package peers

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nvstore/nvstore/pmem/internal/system"
)

// WakeWord is a futex word on a line of its own. Bit 0 says that somebody waits.
type WakeWord struct {
	word uint32
	_    [15]uint32
}

// WakeWords is how many of them channels share.
const WakeWords = 256

// Watch sets the waiter bit and returns the value to sleep on.
func (w *WakeWord) Watch() uint32 {
	if word := atomic.LoadUint32(&w.word); word&1 != 0 {
		return word
	}
	return atomic.OrUint32(&w.word, 1) | 1
}

// Wake clears the waiter bit by counting on. If the CAS fails, another waker has done so.
func (w *WakeWord) Wake() {
	if word := atomic.LoadUint32(&w.word); word&1 != 0 && atomic.CompareAndSwapUint32(&w.word, word, word+1) {
		system.WakeSleepers(&w.word)
	}
}

// ForceWake is Wake that also makes up for a waker killed between its two steps.
func (w *WakeWord) ForceWake() {
	atomic.AddUint32(&w.word, 2)
	system.WakeSleepers(&w.word)
}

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

// Waits holds the goroutines of this process that wait. For each wake word one
// of them sleeps in the kernel, and the others wait for it without a thread.
type Waits struct {
	guard       *Guard
	interrupted chan struct{}
	interrupt   sync.Once
	queues      [WakeWords]atomic.Pointer[waitQueue]
}

type waitQueue struct {
	word    *WakeWord
	sleeper chan struct{} // holds a token while a goroutine sleeps in the kernel
	changed broadcast
	latest  atomic.Uint32
}

// relay tells the queue if the word has changed since it was last told.
func (q *waitQueue) relay() {
	if word := atomic.LoadUint32(&q.word.word); q.latest.Swap(word) != word {
		q.changed.send()
	}
}

// WakeAll wakes every word that was ever watched, also those whose waker was killed half way.
func WakeAll(words *[WakeWords]WakeWord) {
	for index := range words {
		if word := &words[index]; atomic.LoadUint32(&word.word) != 0 {
			word.ForceWake()
		}
	}
}

// NewWaits returns the waits of an attachment. Its methods are for callers inside the guard.
func NewWaits(guard *Guard) *Waits { return &Waits{guard: guard, interrupted: make(chan struct{})} }

// Interrupted reports whether Interrupt has been called.
func (w *Waits) Interrupted() bool {
	select {
	case <-w.interrupted:
		return true
	default:
		return false
	}
}

// Wait returns when a word no longer holds seen, after timeout, when ctx ends or at Interrupt. It may return sooner.
func (w *Waits) Wait(ctx context.Context, words *[WakeWords]WakeWord, index uint8, seen uint32, timeout time.Duration) {
	word, place := &words[index], &w.queues[index]
	if place.Load() == nil {
		place.CompareAndSwap(nil, &waitQueue{word: word, sleeper: make(chan struct{}, 1)})
	}
	queue := place.Load()
	queue.relay()
	changed := queue.changed.next()
	if atomic.LoadUint32(&word.word) != seen {
		return
	}
	select {
	case queue.sleeper <- struct{}{}:
	default:
		began, timer := time.Now(), time.NewTimer(timeout)
		defer timer.Stop()
		select {
		case queue.sleeper <- struct{}{}:
			timeout -= time.Since(began)
		case <-changed:
			return
		case <-timer.C:
			return
		case <-ctx.Done():
			return
		case <-w.interrupted:
			return
		}
	}
	defer func() {
		queue.relay()
		<-queue.sleeper
	}()
	// Interrupt wakes the words whose token is taken, after it has closed its channel.
	if timeout <= 0 || w.Interrupted() || ctx.Err() != nil {
		return
	}
	if ctx.Done() != nil {
		w.guard.users.Add(1) // the function may outlive this call
		stop := context.AfterFunc(ctx, func() {
			defer w.guard.Leave()
			word.ForceWake()
		})
		defer func() {
			if stop() {
				w.guard.Leave()
			}
		}()
	}
	system.SleepOn(&word.word, seen, timeout)
}

// Interrupt ends every present and future Wait.
func (w *Waits) Interrupt() {
	w.interrupt.Do(func() {
		close(w.interrupted)
		for index := range w.queues {
			if queue := w.queues[index].Load(); queue != nil && len(queue.sleeper) != 0 {
				queue.word.ForceWake()
			}
		}
	})
}
