package crashtest

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/nvstore/nvstore/queue"
)

// The groups workload has a queue with a GroupLimit of 1, and one with 2. Each group is a
// lane. At a limit of 1, jobs join at the back and are acked at the front.
func init() {
	workloads["groups"] = func(w *worker) (workload, error) {
		one, err := openStage(w, "groups.one", queue.Options{Capacity: 100})
		two, twoErr := openStage(w, "groups.two", queue.Options{Capacity: 100, GroupLimit: 2})
		return groups{{one, 1}, {two, 2}}, errors.Join(err, twoErr)
	}
}

type groups []limited

type limited struct {
	stage
	limit int
}

func (l limited) at(group int, s side) spot {
	if l.limit > 1 {
		s = anywhere
	}
	return spot{lane: lane{place: l.spot.place, key: uint16(group)}, side: s}
}

func (g groups) operate(w *worker) error {
	l := *pick(w, g)
	if !w.adding() {
		_, err := l.work(w)
		return err
	}
	t, group := w.fresh(), w.IntN(3)
	i, option := intent{to: [2]spot{l.at(group, back)}, gives: t}, queue.Group(strconv.Itoa(group))
	if w.IntN(4) == 0 {
		return l.enqueueBatch(w, i, option)
	}
	_, err := l.enqueue(w, i, option, queue.Priority(w.IntN(3)/2))
	return err
}

// work holds several leases at once, so that even a lone worker tries the limit.
func (l limited) work(w *worker) (found bool, err error) {
	var held []*queue.Job
	var intents []intent
	for range 1 + w.IntN(4) {
		job, t, err := l.receive(w)
		if err != nil {
			return false, err
		} else if job == nil {
			break
		}
		group, err := strconv.Atoi(job.Group)
		if err != nil {
			return false, fmt.Errorf("%w: garbled: nobody named the group %q", ErrViolation, job.Group)
		}
		from := l.at(group, front)
		held, intents = append(held, job), append(intents, intent{from: from, took: t, ends: lease{from.lane, t, w.evidence.now(), false}})
	}
	for _, i := range w.Perm(len(held)) {
		if err := end(w, held[i], intents[i]); err != nil {
			return false, err
		}
	}
	return len(held) > 0, nil
}

func (g groups) drain(w *worker) error {
	for _, l := range g {
		if err := drainStages(w, func(stage) (bool, error) { return l.work(w) }, l.stage); err != nil {
			return err
		}
	}
	return nil
}

// audit counts a job as running from after its receive until the start of a call that found its lease still good.
func (g groups) audit(logs [][]event) error {
	type change struct {
		at tick
		by int
	}
	for _, l := range g {
		changes := map[uint16][]change{}
		eachEffect(logs, func(e *event) {
			if in := e.ends.lane; in.place == l.spot.place {
				changes[in.key] = append(changes[in.key], change{e.ends.since, +1}, change{e.start, -1})
			}
		})
		for group, all := range changes {
			slices.SortFunc(all, func(a, b change) int { return cmp.Compare(a.at, b.at) })
			running := 0
			for _, c := range all {
				if running += c.by; running > l.limit {
					return fmt.Errorf("%w: over the limit: in %q, %d jobs of group %d ran at tick %d", ErrViolation, l.Name(), running, group, c.at)
				}
			}
		}
	}
	return nil
}
