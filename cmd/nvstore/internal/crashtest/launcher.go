package crashtest

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"time"
)

const (
	// Most workers work this long at a stretch, at most, between their signals.
	longestStretch = 1500 * time.Microsecond
	longestStop    = 3 * time.Millisecond
	// A worker is stopped this many times on average before it is killed. The
	// first lives long enough to do the housekeeping, and to be a survivor.
	meanStops, meanStopsOfFirst = 2, 150
	// One kill in this many is aimed at Open and recovery.
	earlyKillOdds = 5
	// hangTimeout is longer than any wait inside the store.
	hangTimeout = time.Minute
)

// launcher is the supervisor's side of one worker, through all its restarts.
type launcher struct {
	*rand.Rand
	rig   *rig
	index int
	// opening is about how long a worker takes from Open to its first operation.
	opening time.Duration
}

// workerProcess is one run of a worker, from its start to its kill.
type workerProcess struct {
	process *os.Process
	// progress gets a value as the worker begins to open and to work, and is closed when it dies.
	progress chan struct{}
}

// launch starts a worker, stops it now and then, and kills it.
func (s *launcher) launch(ctx context.Context) error {
	r, log := s.rig, &s.rig.evidence.logs[s.index]
	encoded, err := json.Marshal(assignment{r.store, r.config.Workloads, s.index, s.Uint64()})
	if err != nil {
		return err
	}
	cmd := exec.Command(r.config.Command[0], r.config.Command[1:]...)
	var complaint bytes.Buffer
	cmd.Env, cmd.ExtraFiles = append(os.Environ(), assignmentVariable+"="+string(encoded)), []*os.File{r.evidence.file}
	cmd.Stderr, cmd.SysProcAttr = &complaint, childAttributes()
	_, inputErr := cmd.StdinPipe()
	output, outputErr := cmd.StdoutPipe()
	log.working.Store(false)
	if err := errors.Join(inputErr, outputErr, cmd.Start()); err != nil {
		return err
	}
	l := workerProcess{cmd.Process, make(chan struct{}, 2)}
	go l.listen(output)

	stops, hung := s.disturb(ctx, l)
	_ = l.process.Kill() // if it has died by itself, its status says so
	for range l.progress {
	}
	_ = cmd.Wait()
	const killed = -1
	switch status, words := cmd.ProcessState.ExitCode(), strings.TrimSpace(complaint.String()); {
	case hung:
		return fmt.Errorf("%w: hung: worker %d did not get to work in %v", ErrViolation, s.index, hangTimeout)
	case status == 1:
		return fmt.Errorf("worker %d: %s", s.index, words)
	case status != killed || words != "":
		return fmt.Errorf("%w: worker %d: %s", ErrViolation, s.index, strings.Replace(words, ErrViolation.Error()+": ", "", 1))
	}
	r.count(func(report *Report) {
		report.Kills++
		if report.Stops += stops; !log.working.Load() {
			report.KillsWhileOpening++
		}
	})
	return nil
}

func (l workerProcess) listen(output io.Reader) {
	defer close(l.progress)
	for {
		if _, err := output.Read(make([]byte, 1)); err != nil {
			return
		}
		l.progress <- struct{}{}
	}
}

// await waits for the worker's next stage, or its death. It outlasts the cycle,
// whose end would otherwise kill a worker that hangs in Open before anybody noticed.
func (l workerProcess) await() (hung bool) {
	select {
	case <-l.progress:
		return false
	case <-time.After(hangTimeout):
		return true
	}
}

// disturb returns when the worker is due to be killed.
func (s *launcher) disturb(ctx context.Context, l workerProcess) (stops int, hung bool) {
	if l.await() {
		return 0, true
	}
	began := time.Now()
	switch s.IntN(earlyKillOdds) {
	case 0:
		s.pause(s.opening)
		return 0, false
	case 1:
		s.pause(s.opening)
		stops += s.stop(l)
		hung = l.await()
	default:
		hung = l.await()
		s.opening = (3*s.opening + min(time.Since(began), 2*s.opening)) / 4
	}
	mean := meanStops
	if s.index == 0 {
		mean = meanStopsOfFirst
	}
	for s.pause(longestStretch); !hung && ctx.Err() == nil && s.IntN(mean+1) != 0; s.pause(longestStretch) {
		stops += s.stop(l)
	}
	return stops, hung
}

func (s *launcher) stop(l workerProcess) (stops int) {
	if l.process.Signal(stopSignal) != nil {
		return 0
	}
	s.pause(longestStop)
	_ = l.process.Signal(continueSignal) // the kill follows either way
	return 1
}

func (s *launcher) pause(longest time.Duration) {
	time.Sleep(time.Duration(s.Int64N(int64(longest) + 1)))
}
