package crashtest

import (
	"errors"
	"fmt"

	"github.com/nvstore/nvstore/queue"
)

// The dependencies workload has two queues, whose jobs wait for two of the worker's last few, in either.
func init() {
	workloads["dependencies"] = func(w *worker) (workload, error) {
		left, err := openStage(w, "dependencies.left", queue.Options{Capacity: 50})
		right, rightErr := openStage(w, "dependencies.right", queue.Options{Capacity: 50})
		return &dependencies{stages: []stage{left, right}}, errors.Join(err, rightErr)
	}
}

type dependencies struct {
	stages []stage
	recent [4]struct {
		id queue.ID
		token
	}
}

func (d *dependencies) operate(w *worker) error {
	s := *pick(w, d.stages)
	if !w.adding() {
		_, err := s.work(w)
		return err
	}
	i, options := intent{to: [2]spot{s.spot}, gives: w.fresh()}, []queue.Option(nil)
	for n := range i.after {
		if earlier := pick(w, d.recent[:]); earlier.token != 0 && w.IntN(3) != 0 {
			i.after[n], options = earlier.token, append(options, queue.After(earlier.id))
		}
	}
	id, err := s.enqueue(w, i, options...)
	if slot := pick(w, d.recent[:]); id != (queue.ID{}) {
		slot.id, slot.token = id, i.gives
	}
	return err
}

// work receives a job and ends its lease.
func (s stage) work(w *worker) (found bool, err error) {
	job, t, err := s.receive(w)
	if job == nil {
		return false, err
	}
	return true, end(w, job, intent{from: s.spot, took: t, ends: lease{s.spot.lane, t, w.evidence.now(), false}})
}

func (d *dependencies) drain(w *worker) error {
	return drainStages(w, func(s stage) (bool, error) { return s.work(w) }, d.stages...)
}

// audit requires that no job was received before the acks of those it waits for had begun.
func (d *dependencies) audit(logs [][]event) (err error) {
	after, acked := map[token][2]token{}, map[token]tick{}
	ours := func(l lane) bool { return l == d.stages[0].spot.lane || l == d.stages[1].spot.lane }
	eachEffect(logs, func(e *event) {
		if ours(e.to[0].lane) {
			after[e.gives] = e.after
		} else if ours(e.from.lane) {
			acked[e.took] = e.start
		}
	})
	eachEffect(logs, func(e *event) {
		for _, earlier := range after[e.ends.token] {
			if ours(e.ends.lane) && acked[earlier] > e.ends.since {
				err = fmt.Errorf("%w: reordered: job %d ran before job %d, which it waited for, had completed", ErrViolation, e.ends.token, earlier)
			}
		}
	})
	return err
}
