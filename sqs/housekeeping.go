package sqs

import (
	"errors"
	"time"

	"github.com/nvstore/nvstore"
)

const (
	housekeepingInterval = 5 * time.Second
	// With thousands of queues a round is long, so the rest after it is at least this many times longer, up to a minute.
	restFactor = 200
	// deadLetterGrace is how long a message that has had its receives waits for a delete, if no receive carries it off.
	deadLetterGrace = time.Minute
)

// keepHouse does what no request would: for the queues that nobody receives from, and for a handler that was killed.
func (h *Handler) keepHouse() {
	for h.closing.Err() == nil {
		began := time.Now()
		if err := h.eachQueue(h.tend); err != nil && h.closing.Err() == nil {
			h.logger.Error("listing the queues", "error", err)
		}
		h.forgetDropped()
		select {
		case <-h.closing.Done():
		case <-time.After(min(max(housekeepingInterval, restFactor*time.Since(began)), time.Minute)):
		}
	}
}

func (h *Handler) tend(q view) {
	if h.closing.Err() != nil {
		return
	}
	if q.fifo {
		h.report("forgetting receive attempts", q.name, q.forgetAttempts())
	}
	if *q.config != (config{}) { // or else it is for its own workers to keep up
		h.report("keeping up", q.name, q.upkeep())
	}
	for h.closing.Err() == nil && h.carryDeadLetters(q, deadLetterGrace) {
	}
	tasks, err := load[[]moveTask](q.queue, movesItem)
	if h.report("reading move tasks", q.name, err); len(tasks) > 0 && tasks[0].Status == running {
		h.joinTask(q.queue, &tasks[0])
	}
}

// forgetDropped lets go of the queues that have been dropped, and that no request has named since.
func (h *Handler) forgetDropped() {
	for name, q := range h.queues.Range {
		if _, err := q.(*queue).view(); errors.Is(err, nvstore.ErrDropped) {
			h.queues.CompareAndDelete(name, q)
		}
	}
}

// eachQueue visits the queues in order of name. One that is damaged hides no other.
func (h *Handler) eachQueue(visit func(view)) error {
	names, err := h.names()
	for _, name := range names {
		if q, err := h.find(name); err == nil {
			visit(q)
		} else if errors.Is(err, nvstore.ErrCorrupt) {
			h.report("opening", name, err)
		} else if !absent(err) {
			return err
		}
	}
	return err
}
