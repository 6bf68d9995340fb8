package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os/exec"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/child"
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
	parallel            int
	drain, line, strict bool
	weights             []int
	to                  []string
	jobTimeout, grace   time.Duration
	graceGiven          bool

	dir             string
	arguments       []string
	queues, targets []*queue.Queue
	runner          *child.Runner
	// signalled ends at a signal. So does stopping, which stop ends for other reasons too.
	signalled, stopping context.Context
	stop                context.CancelCauseFunc
}

func workCommand() *cobra.Command {
	var w worker
	command := &cobra.Command{
		Use:   "work STORE QUEUE... -- CMD...",
		Short: "Run a command for each job",
		Long: `Runs CMD for each job, with the job's body on its standard input. No shell sees
the body. Exit status 0 acks the job; any other fails the attempt, and the end of
CMD's standard error becomes the job's last error. A body that was pushed as a line
has no newline, which the shell's read needs: --line adds one. If the queue has a
retention, CMD's output is also kept as the job's result.

A job can run more than once, as when this process is killed before the ack. CMD
can tell by NVSTORE_JOB_ID, which every run of a job shares. It also gets
NVSTORE_JOB_ATTEMPT, _KEY, _GROUP and _QUEUE, and for a header such as user-id,
NVSTORE_JOB_HEADER_USER_ID.

Ctrl-C or SIGTERM lets running jobs finish, for up to --grace or else the queue's
lease. Those that then fail or are stopped use no attempt. To stop a job, as also at
its timeout, at cancel --running or when its lease is lost, CMD and its children get
SIGTERM, and after --grace SIGKILL. If this process is killed, they are killed with it.

CMD has no controlling terminal, so it cannot ask for a password.`,
		Example: `  nvstore work jobs.nv email -j 4 -- ./send-email
  nvstore work jobs.nv urls --line --job-timeout 5m -- sh -c 'read -r url && curl -fO "$url"'
  nvstore work jobs.nv photos --drain --to thumbnails -- convert - -resize 128x128 -
  nvstore work jobs.nv urgent bulk --strict -j 8 -- ./run`,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(64),
		RunE:              w.run,
	}
	flags := command.Flags()
	flags.IntVarP(&w.parallel, "jobs", "j", 1, "run up to `N` jobs at a time")
	flags.BoolVar(&w.drain, "drain", false, "stop when no job is blocked, delayed, ready or running")
	flags.StringArrayVar(&w.to, "to", nil, "enqueue CMD's output, if there is any, on this `QUEUE` in one step with the ack; may be repeated")
	flags.BoolVar(&w.line, "line", false, "end the body with a newline, unless it has one")
	flags.Var(newDuration(&w.jobTimeout), "job-timeout", "stop a job that has run this long, and fail its attempt, unless it has a timeout of its own (default none)")
	flags.Var(newDuration(&w.grace), "grace", "how long a job has to finish after Ctrl-C (default the queue's lease), and then to exit after SIGTERM (default 5s)")
	flags.BoolVar(&w.strict, "strict", false, "take a job from a queue only when those named before it have none ready")
	flags.IntSliceVar(&w.weights, "weights", nil, "share the workers between the queues in these `PROPORTIONS`, such as 3,1 (default equally)")
	command.MarkFlagsMutuallyExclusive("strict", "weights")
	return command
}

const guardName = "work-guard"

func guardCommand() *cobra.Command {
	return &cobra.Command{Use: guardName, Hidden: true, Args: cobra.NoArgs, Run: func(*cobra.Command, []string) { child.Guard() }}
}

func (w *worker) run(command *cobra.Command, args []string) error {
	dash := command.ArgsLenAtDash()
	if dash < 2 || dash == len(args) {
		return usagef("put -- between QUEUE and the command")
	}
	names := args[1:dash]
	switch w.dir, w.arguments = args[0], args[dash:]; {
	case w.weights != nil && (len(w.weights) != len(names) || slices.Min(w.weights) < 1):
		return usagef("--weights has a number of at least 1 for each QUEUE")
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
	// The pool works on past a failure or a damaged job, and tells only its logger.
	options := nvstore.Options{MustExist: true, Logger: slog.New(warnings{})}
	forgetHeaders()
	return withOptions(command, args[0], options, func(st *nvstore.Store) (err error) {
		for _, name := range names {
			if err := onQueue(name, func(_ *nvstore.Store, q *queue.Queue) error { w.queues = append(w.queues, q); return nil })(st); err != nil {
				return err
			}
		}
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
		return w.serve(command.Context())
	})
}

// errFinished is the cause of a stop that is no failure.
var errFinished = errors.New("finished")

func (w *worker) serve(ctx context.Context) error {
	w.signalled = ctx
	ctx, w.stop = context.WithCancelCause(ctx)
	w.stopping = ctx
	defer w.stop(nil)
	pool := queue.Pool{Workers: w.parallel, Strict: w.strict}
	if w.graceGiven {
		pool.Grace = cmp.Or(w.grace, queue.None)
	}
	for i, q := range w.queues {
		weight := 1
		if w.strict {
			weight = len(w.queues) - i
		} else if w.weights != nil {
			weight = w.weights[i]
		}
		pool.Add(q, weight, w.handle)
	}
	if w.drain {
		go func() { w.stop(cmp.Or(w.awaitDrained(ctx), errFinished)) }()
	}
	if err := cmp.Or(pool.Run(ctx), context.Cause(ctx)); !errors.Is(err, errFinished) {
		return err
	}
	return w.reportDead()
}

var errJobTimeout = errors.New("timed out")

func (w *worker) runCommand(pooled context.Context, job *queue.Job, keeps bool) ([]byte, error) {
	run := child.Command{Arguments: w.arguments, Input: job.Body, Variables: jobVariables(job), Echo: len(w.targets) == 0}
	if len(w.targets) > 0 || keeps {
		run.OutputLimit = nvstore.MaxValueSize
	}
	if w.line && !bytes.HasSuffix(job.Body, []byte("\n")) {
		run.Input = append(run.Input, '\n')
	}
	timeout := cmp.Or(job.Timeout, w.jobTimeout)
	if timeout == 0 {
		return w.runner.Run(pooled, run)
	}
	// The pool's own end for a job's timeout has a cause that says too little.
	late := fmt.Errorf("%w after %v", errJobTimeout, timeout)
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(pooled))
	defer cancel(nil)
	defer time.AfterFunc(timeout, func() { cancel(late) }).Stop()
	defer context.AfterFunc(pooled, func() {
		if cause := context.Cause(pooled); errors.Is(cause, context.DeadlineExceeded) {
			cancel(late)
		} else {
			cancel(cause)
		}
	})()
	return w.runner.Run(ctx, run)
}

// handle leaves it to the pool's logger to tell of a failure.
func (w *worker) handle(ctx context.Context, job *queue.Job) error {
	keeps := job.Queue().Options().Retention > 0
	output, err := w.runCommand(ctx, job, keeps)
	switch {
	case errors.Is(err, child.ErrNotCollected):
		notef("job %v has no result: %v", job.ID, err)
		return w.complete(ctx, job, nil, false)
	case err == nil:
		return w.complete(ctx, job, output, keeps)
	case errors.Is(err, queue.ErrLeaseLost):
		notef("job %v was stopped, since its lease was lost", job.ID)
	case errors.Is(err, queue.ErrCancelled):
		notef("job %v was stopped, since it has been cancelled", job.ID)
		return queue.ErrCancelled
	case errors.Is(err, context.Canceled) || !errors.Is(err, errJobTimeout) && w.failedAtSignal(job, err):
		notef("job %v was interrupted, and is ready again with no attempt used", job.ID)
		return job.Release()
	case errors.Is(err, child.ErrStart):
		return w.giveUp(job, err)
	case len(w.targets) == 0 && child.OutputClosed():
		return w.giveUp(job, errFinished)
	}
	return err
}

// failedAtSignal reports whether this process has been told to stop, so that a failure may be no fault of the
// job's. A service manager signals every process of the service, one after another: the job can die of
// its signal, or catch it and exit with any status, before this process has noticed its own.
func (w *worker) failedAtSignal(job *queue.Job, failure error) bool {
	var lag time.Duration
	if child.EndedByStopSignal(failure) {
		lag = signalLag
	} else if job.Attempts == cmp.Or(job.MaxAttempts, job.Queue().Options().MaxAttempts) {
		lag = briefLag
	}
	select {
	case <-w.signalled.Done():
	case <-time.After(lag):
	}
	return w.signalled.Err() != nil
}

func (w *worker) complete(ctx context.Context, job *queue.Job, output []byte, keeps bool) error {
	var result []byte
	if keeps {
		result = output
	}
	var forwarded []queue.Draft
	for _, target := range w.targets {
		if len(output) > 0 {
			forwarded = append(forwarded, target.Draft(output))
		}
	}
	err := job.Complete(ctx, result, forwarded...)
	if len(result) > 0 && errors.Is(err, nvstore.ErrFull) && !errors.Is(err, nvstore.ErrNotDurable) {
		// Or a full store could not be drained.
		if err = job.Forward(ctx, forwarded...); err == nil {
			notef("job %v has no result: the store is full", job.ID)
		}
	}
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
