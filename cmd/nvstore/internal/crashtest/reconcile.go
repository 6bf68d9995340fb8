package crashtest

import (
	"encoding/binary"
	"fmt"

	"github.com/nvstore/nvstore"
)

func bookmarkOf(o nvstore.Outcome) bookmark {
	if len(o.Bookmark) != 8 {
		return 0
	}
	return bookmark(binary.BigEndian.Uint64(o.Bookmark))
}

// reconcile completes the log from the outcome that the store kept for the
// client, and holds the two against each other. It may be killed and run again.
func (w *worker) reconcile() error {
	last := w.client.Last()
	if last.Err != nil {
		return last.Err
	}
	events := w.log.events()
	if n := len(events); n > 0 && events[n-1].result() == pending {
		if err := w.finishPending(&events[n-1], last); err != nil {
			return err
		}
	}
	if got, want := bookmarkOf(last), w.log.lastEffect(events); got != want {
		return fmt.Errorf("%w: forgotten: %s last took effect at tick %d, but its bookmark says %d", ErrViolation, w.client.Name(), want, got)
	}
	return nil
}

// finishPending finishes the event that a kill left pending.
func (w *worker) finishPending(e *event, last nvstore.Outcome) (err error) {
	tookEffect := bookmarkOf(last) == e.start
	if o, interrupted := w.client.Interrupted(); interrupted && o.Sequence > w.log.counted {
		if o.TookEffect != tookEffect {
			return fmt.Errorf("%w: forgotten: the verdict on the %s of %s disagrees with its bookmark", ErrViolation, o.Operation, w.client.Name())
		}
		w.log.counted = o.Sequence
		if verdicts := &w.log.verdicts[e.workload]; tookEffect {
			verdicts.tookEffect++
		} else {
			verdicts.noEffect++
		}
	}
	if !tookEffect {
		e.finish(refused, w.evidence.now())
		return nil
	}
	if e.unknown {
		if e.took, err = tokenOf(removed(last)); err != nil {
			return err
		}
	}
	e.finish(changed, w.evidence.now())
	return nil
}

// rollBack cuts the log at the last operation that the store remembers after a
// power cut. It returns the start of that one, and the end of the first that was undone.
func (w *worker) rollBack() (kept, undone tick, err error) {
	last, events := w.client.Last(), w.log.events()
	if last.Err != nil {
		return 0, 0, last.Err
	}
	kept, undone = bookmarkOf(last), never
	for len(events) > 0 && events[len(events)-1].start > kept {
		if e := &events[len(events)-1]; e.result() == changed {
			undone = e.end
		}
		events = events[:len(events)-1]
	}
	w.log.length.Store(uint64(len(events)))
	// The restored instant may fall inside this operation, which recovery may then end another way.
	if n := len(events); n > 0 && events[n-1].start == kept {
		e := &events[n-1]
		if e.unknown {
			e.took, err = tokenOf(removed(last))
		}
		if e.result() == pending {
			e.end = w.evidence.now()
		}
		e.finish(changed, e.end)
	}
	// Sequences that were undone will be issued again.
	w.log.counted = last.Sequence
	if o, interrupted := w.client.Interrupted(); interrupted {
		w.log.counted = o.Sequence
	}
	return kept, undone, err
}

const never = ^tick(0)

// rollBack cuts every log, and verifies that what is left is one instant, no earlier than the last Sync.
func rollBack(clients []*worker) error {
	var kept, synced tick
	undone := never
	for _, w := range clients {
		start, end, err := w.rollBack()
		if err != nil {
			return err
		}
		kept, undone, synced = max(kept, start), min(undone, end), max(synced, tick(w.log.synced.Load()))
	}
	switch {
	case undone < synced:
		return fmt.Errorf("%w: lost: an operation that ended at tick %d is gone, though a Sync began at %d and succeeded", ErrViolation, undone, synced)
	case undone < kept:
		return fmt.Errorf("%w: reordered: an operation that ended at tick %d is gone, but one that began at %d survives", ErrViolation, undone, kept)
	}
	return nil
}
