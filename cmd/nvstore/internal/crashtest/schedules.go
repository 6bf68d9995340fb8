package crashtest

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/ticks"
	"github.com/nvstore/nvstore/queue"
)

// The schedules workload has a few schedules that tick as fast as any can. Each worker sets them
// as it starts, and the drain removes them. A job's token is the time of its tick.
func init() {
	workloads["schedules"] = func(w *worker) (workload, error) {
		s, err := openStage(w, "schedules", queue.Options{})
		for i := 0; i < scheduleCount && err == nil; i++ {
			err = s.As(nil).Schedule(strconv.Itoa(i), queue.Timing{Every: tickInterval, CatchUp: jobs.MaxCatchUp}, []byte{byte(i)})
		}
		return &schedules{stage: s}, err
	}
}

const (
	scheduleCount = 3
	tickInterval  = ticks.ShortestInterval
)

type schedules struct {
	stage
	// unmade has the first tick of each that had made no job when the drain began.
	unmade [scheduleCount]token
}

func (s *schedules) operate(w *worker) error {
	_, err := s.work(w)
	return err
}

func (s *schedules) work(w *worker) (found bool, err error) {
	var job *queue.Job
	if _, err = w.do(intent{}, func() (_ []byte, err error) {
		job, err = s.TryReceive()
		return nil, err
	}); job == nil || err != nil {
		return false, err
	}
	at, err := time.Parse(time.RFC3339, job.Headers[jobs.TickHeader])
	if err != nil || len(job.Body) != 1 || job.Body[0] >= scheduleCount {
		return false, fmt.Errorf("%w: garbled: no schedule makes a job with the headers %q", ErrViolation, job.Headers)
	}
	i := intent{ends: lease{lane: lane{place: s.spot.place, key: uint16(job.Body[0])}, token: token(at.UnixNano())}}
	i.ends.late = job.Enqueued.Sub(at) >= (jobs.MaxCatchUp-1)*tickInterval
	if w.index != auditor && w.IntN(16) == 0 {
		return true, nil // the lease expires
	}
	_, err = w.do(i, func() ([]byte, error) { return nil, expect(job.Ack(), queue.ErrLeaseLost) })
	return true, err
}

func (s *schedules) drain(w *worker) error {
	all, err := s.Schedules()
	for i := 0; i < len(all) && err == nil; i++ {
		s.unmade[i], err = token(all[i].Next.UnixNano()), s.As(nil).Unschedule(all[i].Name)
	}
	if err != nil {
		return err
	}
	return drainStages(w, func(stage) (bool, error) { return s.work(w) }, s.stage)
}

// audit requires one ack for each tick, from a schedule's first job on. Only a job that was made as late as its schedule catches up can follow a gap.
func (s *schedules) audit(logs [][]event) error {
	var acked [scheduleCount][]lease
	eachEffect(logs, func(e *event) {
		if in := e.ends.lane; in.place == s.spot.place {
			acked[in.key] = append(acked[in.key], e.ends)
		}
	})
	for name, all := range acked {
		all = append(all, lease{token: s.unmade[name]})
		slices.SortFunc(all, func(a, b lease) int { return cmp.Compare(a.token, b.token) })
		for i := 1; i < len(all); i++ {
			switch at, gap := time.Unix(0, int64(all[i].token)), time.Duration(all[i].token-all[i-1].token); {
			case gap < tickInterval:
				return fmt.Errorf("%w: repeated: schedule %d ticked twice at %v", ErrViolation, name, at)
			case gap > tickInterval && !all[i].late:
				return fmt.Errorf("%w: lost: schedule %d made no job for %v before %v", ErrViolation, name, gap, at)
			}
		}
	}
	return nil
}
