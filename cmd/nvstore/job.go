package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/show"
	"github.com/nvstore/nvstore/internal/when"
	"github.com/nvstore/nvstore/queue"
)

func init() { register(groupJobs, jobCommand) }

type jobQuery struct {
	key, wait    string
	asJSON       *bool
	resultOnly   bool
	id           queue.ID
	waits, bound bool
	patience     time.Duration
}

const forever = "forever"

func jobCommand() *cobra.Command {
	var j jobQuery
	command := &cobra.Command{
		Use:   "job STORE QUEUE [ID]",
		Short: "Print one job, or wait for its result",
		Long: `Prints the job that has an ID, or a --key. The status is 3 if there is none. A job
that has finished is known only while the queue keeps it: see configure --retention.

With --wait it first waits until the job has finished or died, and the status is 0
only if it completed.`,
		Example: `  nvstore job jobs.nv email 5f0c9a1e77d2b3c40000000000000011
  nvstore job jobs.nv email --key order-17 --json
  nvstore job jobs.nv resize "$(nvstore push jobs.nv resize --ids cat.jpg)" --wait --result`,
		Annotations:       onlyLooks,
		ValidArgsFunction: completeNames(1),
		Args:              func(command *cobra.Command, args []string) error { return j.parse(command, args) },
		RunE: func(command *cobra.Command, args []string) error {
			return withQueue(command, args, func(_ *nvstore.Store, q *queue.Queue) error { return j.run(command, q) })
		},
	}
	flags := command.Flags()
	flags.StringVar(&j.key, "key", "", "find the job by its `KEY`")
	flags.StringVar(&j.wait, "wait", "", "wait for the job to finish, or for at most a `DURATION`")
	flags.Lookup("wait").NoOptDefVal = forever
	flags.BoolVar(&j.resultOnly, "result", false, "print only the result, as it is")
	j.asJSON = jsonFlag(command)
	command.MarkFlagsMutuallyExclusive("json", "result")
	return command
}

func (j *jobQuery) parse(command *cobra.Command, args []string) (err error) {
	// A flag whose value is optional does not take the next word, but --wait does in every other command.
	if j.waits = command.Flags().Changed("wait"); j.wait == forever && len(args) > 2 {
		if at := slices.IndexFunc(args[2:], isDuration); at >= 0 {
			j.wait, args = args[2+at], slices.Concat(args[:2+at], args[3+at:])
		}
	}
	if j.bound = j.waits && j.wait != forever; j.bound {
		if j.patience, err = when.Duration(j.wait); err != nil {
			return usagef("--wait: %w", err)
		}
	}
	switch err := argumentsAsInUse(command, args); {
	case err != nil:
		return err
	case (len(args) == 3) == (j.key != ""):
		return usagef("job needs either an ID or --key")
	case len(args) == 3:
		j.id, err = parseID(args[2])
		return err
	}
	return nil
}

func isDuration(text string) bool {
	_, notID := queue.ParseID(text)
	_, err := when.Duration(text)
	return notID != nil && err == nil
}

func (j *jobQuery) run(command *cobra.Command, q *queue.Queue) error {
	get := func() (queue.Info, error) { return q.Get(j.id) }
	if j.key != "" {
		get = func() (queue.Info, error) { return q.GetByKey(j.key) }
	}
	job, err := get()
	var outcome error
	if err == nil && j.waits {
		if outcome = j.await(command.Context(), q, job.ID); errors.Is(outcome, queue.ErrNotFound) {
			err = fmt.Errorf("job %v has finished, and was not kept: %w", job.ID, queue.ErrNotFound)
		} else if err = command.Context().Err(); err == nil {
			job, err = q.Get(job.ID)
		}
	}
	switch {
	case errors.Is(err, queue.ErrNotFound):
		return unknownJob(q, err)
	case err != nil:
		return err
	case j.resultOnly && job.State != queue.Completed:
		return cmp.Or(outcome, advise(fmt.Errorf("job %v is %v, so it has no result", job.ID, job.State), "--wait waits for one"))
	case j.resultOnly:
		_, err = outputOf(command).Write(job.Result)
	case *j.asJSON:
		err = printJobJSON(outputOf(command), &job)
	default:
		err = printReport(command, false, (*jobReport)(&job))
	}
	if job.State == queue.Completed {
		return err
	}
	return cmp.Or(outcome, err)
}

func (j *jobQuery) await(ctx context.Context, q *queue.Queue, id queue.ID) error {
	if j.bound {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, j.patience)
		defer cancel()
	}
	_, err := q.Wait(ctx, id)
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		return advise(fmt.Errorf("job %v has not finished within %s", id, j.wait), "see that a worker runs, or wait longer")
	case errors.Is(err, queue.ErrDead):
		return advise(err, fmt.Sprintf("`nvstore retry STORE QUEUE %v` runs it again", id))
	}
	return err
}

// jobReport is one job, for people.
type jobReport queue.Info

// dueMeans names what Info.Due is in each state.
var dueMeans = map[queue.State]string{
	queue.Running: "lease ends", queue.Dead: "died", queue.Completed: "finished", queue.Cancelled: "finished",
}

func (r *jobReport) print(out *strings.Builder) {
	const shownBytes, shownIDs = 500, 10
	table := show.NewTable(out, "id", r.ID.String())
	row := func(wanted bool, name, value string) {
		if wanted {
			table.Row(name, value)
		}
	}
	moment := func(name string, t time.Time) { row(!t.IsZero(), name, t.Format(time.RFC3339)) }
	row(true, "state", r.State.String())
	row(r.Key != "", "key", show.Text(r.Key))
	row(r.Group != "", "group", show.Text(r.Group))
	row(true, "priority", strconv.Itoa(r.Priority))
	row(true, "attempts", strconv.Itoa(r.Attempts))
	row(r.MaxAttempts != 0, "max attempts", (*limit)(&r.MaxAttempts).String())
	row(r.Timeout != 0, "timeout", when.Length(r.Timeout))
	moment("enqueued", r.Enqueued)
	moment("started", r.Started)
	moment(cmp.Or(dueMeans[r.State], "due"), r.Due)
	moment("expires", r.Expires)
	for _, id := range r.After[:min(len(r.After), shownIDs)] {
		row(true, "after", id.String())
	}
	row(len(r.After) > shownIDs, "after", show.Count(len(r.After)-shownIDs, "more job"))
	for _, name := range slices.Sorted(maps.Keys(r.Headers)) {
		row(true, "header", show.Brief(name, shownBytes)+"="+show.Brief(r.Headers[name], shownBytes))
	}
	row(r.Progress != queue.Progress{}, "progress", fmt.Sprintf("%d of %d %s", r.Progress.Done, r.Progress.Total, r.Progress.Note))
	for _, f := range r.Failures {
		row(true, "failure", fmt.Sprintf("attempt %d, %s: %s", f.Attempt, f.At.Format(time.RFC3339), show.Text(f.Error)))
	}
	row(len(r.Failures) == 0 && r.LastError != "", "last error", show.Text(r.LastError))
	row(true, "body", show.Brief(r.Body, shownBytes))
	row(len(r.Result) > 0, "result", show.Brief(r.Result, shownBytes))
	_ = table.Flush() // into memory
}
