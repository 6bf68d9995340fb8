package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os/exec"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/child"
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

type worker struct {
	parallel int
	drain    bool
	to       []string

	arguments []string
	targets   []*queue.Queue
	group     *child.Group
	stop      context.CancelCauseFunc
}

func workCommand() *cobra.Command {
	var w worker
	command := &cobra.Command{
		Use:   "work STORE QUEUE -- CMD...",
		Short: "Run a command for each job",
		Long: `Runs CMD for each job, with the job's body on its standard input. No shell sees
the body. Exit status 0 acks the job; any other fails the attempt, and the end of
CMD's standard error becomes the job's last error.

A job can run more than once, as when this process is killed before the ack. CMD
can tell by NVSTORE_JOB_ID, which every run of a job shares. It also gets
NVSTORE_JOB_ATTEMPT and NVSTORE_JOB_KEY.

Ctrl-C lets running jobs finish, for up to the queue's lease. However this process
ends, CMD and its children are killed with it.`,
		Example: `  nvstore work jobs.nv email -j 4 -- ./send-email
  nvstore work jobs.nv photos --drain --to thumbnails -- convert - -resize 128x128 -`,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(1),
		RunE:              w.run,
	}
	flags := command.Flags()
	flags.IntVarP(&w.parallel, "jobs", "j", 1, "run up to `N` jobs at a time")
	flags.BoolVar(&w.drain, "drain", false, "stop when no job is ready, delayed or running")
	flags.StringArrayVar(&w.to, "to", nil, "enqueue CMD's output, if there is any, on this `QUEUE` in one step with the ack; may be repeated")
	return command
}

const guardName = "work-guard"

func guardCommand() *cobra.Command {
	return &cobra.Command{Use: guardName, Hidden: true, Args: cobra.NoArgs, RunE: func(*cobra.Command, []string) error { return child.Guard() }}
}

func (w *worker) run(command *cobra.Command, args []string) error {
	switch w.arguments = args[2:]; {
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
	// The pool works on past a damaged job, and tells only its logger.
	options := nvstore.Options{MustExist: true, Logger: slog.New(warnings{})}
	return withOptions(command, args[0], options, onQueue(args[1], func(st *nvstore.Store, q *queue.Queue) (err error) {
		w.targets = make([]*queue.Queue, len(w.to))
		for i, name := range w.to {
			if w.targets[i], err = openQueue(st, name); err != nil {
				return err
			}
		}
		if w.group, err = child.NewGroup(guardName); err != nil {
			return err
		}
		defer w.group.Close()
		return w.serve(command.Context(), q)
	}))
}

// errFinished is the cause of a stop that is no failure.
var errFinished = errors.New("finished")

func (w *worker) serve(ctx context.Context, q *queue.Queue) error {
	ctx, w.stop = context.WithCancelCause(ctx)
	defer w.stop(nil)
	if w.drain {
		go func() { w.stop(cmp.Or(q.WaitDrained(ctx), errFinished)) }()
	}
	if err := cmp.Or(q.Work(ctx, w.parallel, w.handle), context.Cause(ctx)); !errors.Is(err, errFinished) {
		return err
	}
	stats, err := q.Stats()
	if stats.Dead > 0 {
		notef("%q has %s; `nvstore jobs --state dead` lists them", q.Name(), show.Count(stats.Dead, "dead job"))
	}
	return err
}

func (w *worker) handle(ctx context.Context, job *queue.Job) error {
	run := child.Command{Arguments: w.arguments, Input: job.Body, Variables: []string{
		"NVSTORE_JOB_ID=" + job.ID.String(),
		fmt.Sprint("NVSTORE_JOB_ATTEMPT=", job.Attempts),
		"NVSTORE_JOB_KEY=" + strings.ReplaceAll(job.Key, "\x00", "\uFFFD"),
	}}
	if len(w.targets) > 0 {
		run.OutputLimit = nvstore.MaxValueSize
	}
	output, err := w.group.Run(ctx, run)
	switch {
	case err == nil:
		return w.forward(ctx, job, output)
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
	case err != nil && ctx.Err() == nil:
		return w.giveUp(job, err)
	}
	return err
}

// giveUp stops the worker for a reason that is not the job's fault, and so costs it no attempt.
func (w *worker) giveUp(job *queue.Job, cause error) error {
	w.stop(cause)
	return job.Release()
}
