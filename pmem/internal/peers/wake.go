package peers

// This file is the shared words that waiters sleep on. Wait.go is one process's use of them.

import (
	"cmp"
	"math/bits"
	"sync/atomic"

	"github.com/nvstore/nvstore/pmem/internal/system"
)

// WakeWord is a futex word on a line of its own. Bit 0 says that somebody waits.
type WakeWord struct {
	word uint32
	// listeners has a bit for each bell that is to ring when the word changes. Waiters set them, and a waker takes them.
	listeners uint32
	_         [14]uint32
}

// Watch sets the waiter bit and returns the value to sleep on.
func (w *WakeWord) Watch() uint32 {
	if word := atomic.LoadUint32(&w.word); word&1 != 0 {
		return word
	}
	return atomic.OrUint32(&w.word, 1) | 1
}

// Wake clears the waiter bit by counting on, and reports whether it did. If the CAS fails, another waker has.
func (w *WakeWord) Wake() bool {
	word := atomic.LoadUint32(&w.word)
	if word&1 == 0 || !atomic.CompareAndSwapUint32(&w.word, word, countOn(word, 1)) {
		return false
	}
	system.WakeSleepers(&w.word, system.Everybody)
	return true
}

// forceWake is Wake that also makes up for a waker killed between its two steps.
func (w *WakeWord) forceWake() {
	for word := atomic.LoadUint32(&w.word); !atomic.CompareAndSwapUint32(&w.word, word, countOn(word, 2)); {
		word = atomic.LoadUint32(&w.word)
	}
	system.WakeSleepers(&w.word, system.Everybody)
}

// countOn adds to a wake word, and passes over 0, which is for one that was never watched.
func countOn(word, by uint32) uint32 { return cmp.Or(word+by, 2) }

// WakeWords is how many of them channels share.
const WakeWords = 256

// Bells are futex words, each of which stands for any number of wake words. A process listens
// to the one that its id picks, and may share it.
type Bells [32]uint32

// Wakes is the control file's words for channels.
type Wakes struct {
	bells Bells
	Words [WakeWords]WakeWord
}

// Wake wakes the watchers of a word. It is one load if there are none.
func (w *Wakes) Wake(index uint8) {
	if atomic.LoadUint32(&w.Words[index].word)&1 != 0 {
		w.wake(&w.Words[index])
	}
}

// A listener sets its bit and then reads the word, and this changes the word and then
// takes the bits. So either the listener sees the change, or its bell rings.
func (w *Wakes) wake(word *WakeWord) {
	if word.Wake() && atomic.LoadUint32(&word.listeners) != 0 {
		w.ring(system.Sleepers(atomic.SwapUint32(&word.listeners, 0)))
	}
}

func (w *Wakes) ring(bells system.Sleepers) {
	for ; bells != 0; bells &= bells - 1 {
		bell := &w.bells[bits.TrailingZeros32(uint32(bells))]
		atomic.AddUint32(bell, 1)
		system.WakeSleepers(bell, system.Everybody)
	}
}

// WakeAll wakes every word that was ever watched, also those whose waker was killed half way.
func (w *Wakes) WakeAll() {
	watched := false
	for index := range w.Words {
		if word := &w.Words[index]; atomic.LoadUint32(&word.word) != 0 {
			watched = true
			word.forceWake()
		}
	}
	if watched {
		w.ring(system.Everybody) // the dead waker may have taken the listeners with it
	}
}
