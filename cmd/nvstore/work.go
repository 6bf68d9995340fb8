package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os/exec"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/child"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/shell"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/show"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/queue"
)

func init() {
	register(groupJobs, workCommand)
	register(groupJobs, guardCommand)
}

// maxParallel keeps a slip of the finger from becoming a fork bomb.
const maxParallel = 4096

const (
	// defaultGrace is the time between SIGTERM and SIGKILL.
	defaultGrace = 5 * time.Second
	// signalLag is how much later than a job this process may get a signal that is sent to both.
	// A failure that does not look like a signal's waits only briefLag, and only if it would make the job dead.
	signalLag, briefLag = time.Second, 50 * time.Millisecond
)

type worker struct {
	parallel          int
	drain, line       bool
	to                []string
	jobTimeout, grace time.Duration
	graceGiven        bool

	dir       string
	arguments []string
	targets   []*queue.Queue
	runner    *child.Runner
	queue     *queue.Queue
	// signalled ends at a signal. So does stopping, which stop ends for other reasons too.
	signalled, stopping context.Context
	stop                context.CancelCauseFunc
}

func workCommand() *cobra.Command {
	var w worker
	command := &cobra.Command{
		Use:   "work STORE QUEUE -- CMD...",
		Short: "Run a command for each job",
		Long: `Runs CMD for each job, with the job's body on its standard input. No shell sees
the body. Exit status 0 acks the job; any other fails the attempt, and the end of
CMD's standard error becomes the job's last error. A body that was pushed as a line
has no newline, which the shell's read needs: --line adds one.

A job can run more than once, as when this process is killed before the ack. CMD
can tell by NVSTORE_JOB_ID, which every run of a job shares. It also gets
NVSTORE_JOB_ATTEMPT and NVSTORE_JOB_KEY.

Ctrl-C or SIGTERM lets running jobs finish, for up to --grace or else the queue's
lease. Those that then fail or are stopped use no attempt. To stop a job, as also at
--job-timeout or when its lease is lost, CMD and its children get SIGTERM, and after
--grace SIGKILL. If this process is killed, they are killed with it.

CMD has no controlling terminal, so it cannot ask for a password.`,
		Example: `  nvstore work jobs.nv email -j 4 -- ./send-email
  nvstore work jobs.nv urls --line --job-timeout 5m -- sh -c 'read -r url && curl -fO "$url"'
  nvstore work jobs.nv photos --drain --to thumbnails -- convert - -resize 128x128 -`,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(1),
		RunE:              w.run,
	}
	flags := command.Flags()
	flags.IntVarP(&w.parallel, "jobs", "j", 1, "run up to `N` jobs at a time")
	flags.BoolVar(&w.drain, "drain", false, "stop when no job is ready, delayed or running")
	flags.StringArrayVar(&w.to, "to", nil, "enqueue CMD's output, if there is any, on this `QUEUE` in one step with the ack; may be repeated")
	flags.BoolVar(&w.line, "line", false, "end the body with a newline, unless it has one")
	flags.Var(newDuration(&w.jobTimeout), "job-timeout", "stop a job that has run this long, and fail its attempt (default none)")
	flags.Var(newDuration(&w.grace), "grace", "how long a job has to finish after Ctrl-C (default the queue's lease), and then to exit after SIGTERM (default 5s)")
	return command
}

const guardName = "work-guard"

func guardCommand() *cobra.Command {
	return &cobra.Command{Use: guardName, Hidden: true, Args: cobra.NoArgs, Run: func(*cobra.Command, []string) { child.Guard() }}
}

func (w *worker) run(command *cobra.Command, args []string) error {
	switch w.dir, w.arguments = args[0], args[2:]; {
	case command.ArgsLenAtDash() != 2:
		return usagef("put -- between QUEUE and the command")
	case w.parallel < 1 || w.parallel > maxParallel:
		return usagef("-j is from 1 to %d", maxParallel)
	case len(w.to) > jobs.MaxQueues:
		return usagef("--to can be given at most %d times", jobs.MaxQueues)
	}
	if _, err := exec.LookPath(w.arguments[0]); err != nil {
		return advise(err, "CMD is a program and its arguments; for a shell, write: -- sh -c '...'")
	}
	if command.Flags().Changed("timeout") && !command.Flags().Changed("job-timeout") {
		notef("--timeout bounds waits for the store, not jobs; --job-timeout bounds a job")
	}
	if w.graceGiven = command.Flags().Changed("grace"); !w.graceGiven {
		w.grace = defaultGrace
	}
	// The pool works on past a damaged job, and tells only its logger.
	options := nvstore.Options{MustExist: true, Logger: slog.New(warnings{})}
	return withOptions(command, args[0], options, onQueue(args[1], func(st *nvstore.Store, q *queue.Queue) (err error) {
		w.targets = make([]*queue.Queue, len(w.to))
		for i, name := range w.to {
			if w.targets[i], err = openQueue(st, name); err != nil {
				return err
			}
		}
		if w.runner, err = child.NewRunner(w.grace, guardName); err != nil {
			return err
		}
		defer w.runner.Close()
		return w.serve(command.Context(), q)
	}))
}

// errFinished is the cause of a stop that is no failure.
var errFinished = errors.New("finished")

func (w *worker) serve(ctx context.Context, q *queue.Queue) error {
	w.queue, w.signalled = q, ctx
	ctx, w.stop = context.WithCancelCause(ctx)
	w.stopping = ctx
	defer w.stop(nil)
	if w.drain {
		go func() { w.stop(cmp.Or(q.WaitDrained(ctx), errFinished)) }()
	}
	if err := cmp.Or(q.Work(ctx, w.parallel, w.handle), context.Cause(ctx)); !errors.Is(err, errFinished) {
		return err
	}
	stats, err := q.Stats()
	if stats.Dead > 0 {
		notef("%q has %s; `nvstore jobs %s %s --state dead` lists them", q.Name(), show.Count(stats.Dead, "dead job"), shell.Quote(w.dir), shell.Quote(q.Name()))
	}
	return err
}

// withGrace returns a job's context in which --grace, and not the pool's one lease, is the time to finish after a stop.
func (w *worker) withGrace(pooled context.Context) (_ context.Context, release func()) {
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(pooled))
	go func() {
		var graceOver <-chan time.Time
		for stopping, ended := w.stopping.Done(), pooled.Done(); ctx.Err() == nil; {
			select {
			case <-stopping:
				stopping, graceOver = nil, time.After(w.grace)
			case <-graceOver:
				cancel(nil)
			case <-ended:
				if ended = nil; w.stopping.Err() == nil || !errors.Is(context.Cause(pooled), context.Canceled) {
					cancel(context.Cause(pooled))
				}
			case <-ctx.Done():
			}
		}
	}()
	return ctx, func() { cancel(nil) }
}

var errJobTimeout = errors.New("timed out")

func (w *worker) runCommand(ctx context.Context, job *queue.Job) ([]byte, error) {
	run := child.Command{Arguments: w.arguments, Input: job.Body, Variables: []string{
		"NVSTORE_JOB_ID=" + job.ID.String(),
		fmt.Sprint("NVSTORE_JOB_ATTEMPT=", job.Attempts),
		"NVSTORE_JOB_KEY=" + strings.ReplaceAll(job.Key, "\x00", "\uFFFD"),
	}}
	if len(w.targets) > 0 {
		run.OutputLimit = nvstore.MaxValueSize
	}
	if w.line && !bytes.HasSuffix(job.Body, []byte("\n")) {
		run.Input = append(run.Input, '\n')
	}
	if w.jobTimeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, w.jobTimeout, fmt.Errorf("%w after %v", errJobTimeout, w.jobTimeout))
		defer cancel()
	}
	return w.runner.Run(ctx, run)
}

func (w *worker) handle(ctx context.Context, job *queue.Job) error {
	if w.graceGiven {
		var release func()
		ctx, release = w.withGrace(ctx)
		defer release()
	}
	output, err := w.runCommand(ctx, job)
	switch {
	case err == nil:
		return w.forward(ctx, job, output)
	case errors.Is(err, queue.ErrLeaseLost):
		notef("job %v was stopped, since its lease was lost", job.ID)
		return err
	case errors.Is(err, context.Canceled) || !errors.Is(err, errJobTimeout) && w.failedAtSignal(job, err):
		notef("job %v was interrupted, and is ready again with no attempt used", job.ID)
		return job.Release()
	case errors.Is(err, child.ErrStart):
		return w.giveUp(job, err)
	case len(w.targets) == 0 && child.OutputClosed():
		return w.giveUp(job, errFinished)
	}
	// The command's own words have been passed on already.
	summary, _, _ := strings.Cut(err.Error(), "\n")
	if exited, ok := errors.AsType[*exec.ExitError](err); ok {
		summary = exited.Error()
	}
	notef("job %v failed on attempt %d: %s", job.ID, job.Attempts, summary)
	return err
}

// failedAtSignal reports whether this process has been told to stop, so that a failure may be no fault of the
// job's. A service manager signals every process of the service, one after another: the job can die of
// its signal, or catch it and exit with any status, before this process has noticed its own.
func (w *worker) failedAtSignal(job *queue.Job, failure error) bool {
	var lag time.Duration
	if child.EndedByStopSignal(failure) {
		lag = signalLag
	} else if job.Attempts == w.queue.Options().MaxAttempts {
		lag = briefLag
	}
	select {
	case <-w.signalled.Done():
	case <-time.After(lag):
	}
	return w.signalled.Err() != nil
}

func (w *worker) forward(ctx context.Context, job *queue.Job, output []byte) error {
	var results []queue.Draft
	for _, target := range w.targets {
		if len(output) > 0 {
			results = append(results, target.Draft(output))
		}
	}
	err := job.Forward(ctx, results...)
	switch {
	case errors.Is(err, queue.ErrLeaseLost) || errors.Is(context.Cause(ctx), queue.ErrLeaseLost) && err != nil:
		notef("job %v ran, but its lease had expired", job.ID)
	case err != nil && (ctx.Err() == nil || errors.Is(context.Cause(ctx), context.Canceled) && w.stopping.Err() != nil):
		return w.giveUp(job, err)
	}
	return err
}

// giveUp stops the worker for a reason that is not the job's fault, and so costs it no attempt.
func (w *worker) giveUp(job *queue.Job, cause error) error {
	w.stop(cause)
	return job.Release()
}
