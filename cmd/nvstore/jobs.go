package main

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/show"
	"github.com/nvstore/nvstore/queue"
)

func init() { register(groupJobs, jobsCommand) }

var jobStates = []queue.State{queue.Running, queue.Ready, queue.Delayed, queue.Dead}

// tableRows is how many jobs of each state a table has, unless -n says otherwise.
const tableRows = 50

func jobsCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "jobs STORE QUEUE",
		Short: "List a queue's jobs by state",
		Long: `Prints a queue's counts and the first jobs in each state: running, ready (in the
order of delivery), delayed and dead. DUE is when a lease expires, a delay ends,
or a job died. With --json it prints every job in full, one object a line.`,
		Example: `  nvstore jobs jobs.nv email
  nvstore jobs jobs.nv email --state dead --json | jq -r .lastError`,
		Annotations:       onlyLooks,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(1),
	}
	state := command.Flags().String("state", "", "list only the jobs in this `STATE`: ready, delayed, running or dead")
	limit := command.Flags().UintP("count", "n", 0, "list at most `N` jobs of each state (default 50, or all with --json)")
	asJSON := jsonFlag(command)
	_ = command.RegisterFlagCompletionFunc("state", cobra.FixedCompletions([]string{"ready", "delayed", "running", "dead"}, cobra.ShellCompDirectiveNoFileComp)) // the flag exists
	command.RunE = func(command *cobra.Command, args []string) error {
		list := jobList{states: jobStates, limit: given(command, "count", limit)}
		if command.Flags().Changed("state") {
			i := slices.IndexFunc(jobStates, func(s queue.State) bool { return s.String() == *state })
			if i < 0 {
				return advise(usagef("there is no state %q", *state), "the states are ready, delayed, running and dead")
			}
			list.states = jobStates[i : i+1]
		}
		return withQueue(command, args, func(_ *nvstore.Store, q *queue.Queue) error {
			out, print := bufio.NewWriter(outputOf(command)), list.printTable
			if *asJSON {
				print = list.printJSON
			}
			return cmp.Or(print(command.Context(), out, q), out.Flush())
		})
	}
	return command
}

type jobList struct {
	states []queue.State
	limit  *uint
}

// each goes on past a damaged job, and returns the damage at the end.
func (l jobList) each(ctx context.Context, q *queue.Queue, print func(queue.State, *queue.Info) error) (damage error) {
	for _, state := range l.states {
		count := uint(0)
		for job, err := range q.Jobs(state) {
			if count++; l.limit != nil && count > *l.limit {
				break
			}
			if errors.Is(err, nvstore.ErrCorrupt) {
				damage = cmp.Or(damage, fmt.Errorf("job %v: %w", job.ID, err))
				continue
			}
			if err = cmp.Or(err, ctx.Err()); err == nil {
				err = print(state, &job)
			}
			if err != nil {
				return err
			}
		}
	}
	return damage
}

func (l jobList) printTable(ctx context.Context, out io.Writer, q *queue.Queue) error {
	stats, err := q.Stats()
	if err != nil {
		return err
	}
	summary := fmt.Sprintf("%d running, %d ready, %d delayed, %d dead", stats.Running, stats.Ready, stats.Delayed, stats.Dead)
	if stats.Ready > 0 {
		summary += fmt.Sprintf("; the oldest ready job is %v old", stats.Oldest.Round(time.Second))
	}
	if stats.Paused {
		summary += "; paused"
	}
	if rows := uint(tableRows); l.limit == nil {
		if l.limit = &rows; max(stats.Running, stats.Ready, stats.Delayed, stats.Dead) > tableRows {
			summary += fmt.Sprintf("; listing the first %d of each (-n changes that)", tableRows)
		}
	}
	_, _ = fmt.Fprintln(out, summary) // buffered until Flush
	table := show.NewTable(out, "ID", "STATE", "PRIORITY", "ATTEMPTS", "DUE", "BODY", "LAST ERROR")
	err = l.each(ctx, q, func(state queue.State, job *queue.Info) error {
		due, lastError := "-", "-"
		if !job.Due.IsZero() {
			due = job.Due.Format(time.RFC3339)
		}
		if job.LastError != "" {
			lastError = show.Brief(job.LastError, 80)
		}
		table.Row(job.ID.String(), state.String(), strconv.Itoa(job.Priority), strconv.Itoa(job.Attempts), due, show.Brief(job.Body, 40), lastError)
		return nil
	})
	return cmp.Or(table.Flush(), err)
}

// listedJob has a body or key as text if it is UTF-8, and otherwise in base64.
type listedJob struct {
	ID         queue.ID  `json:"id"`
	State      string    `json:"state"`
	Priority   int       `json:"priority"`
	Attempts   int       `json:"attempts"`
	Enqueued   time.Time `json:"enqueued"`
	Due        time.Time `json:"due,omitzero"`
	Key        string    `json:"key,omitempty"`
	KeyBase64  []byte    `json:"key64,omitempty"`
	LastError  string    `json:"lastError,omitempty"`
	Body       *string   `json:"body,omitempty"`
	BodyBase64 []byte    `json:"body64,omitempty"`
}

func (l jobList) printJSON(ctx context.Context, out io.Writer, q *queue.Queue) error {
	encoder := json.NewEncoder(out)
	encoder.SetEscapeHTML(false)
	return l.each(ctx, q, func(state queue.State, job *queue.Info) error {
		listed := listedJob{
			ID: job.ID, State: state.String(), Priority: job.Priority, Attempts: job.Attempts,
			Enqueued: job.Enqueued, Due: job.Due, Key: job.Key, LastError: job.LastError, BodyBase64: job.Body,
		}
		if utf8.Valid(job.Body) {
			listed.Body, listed.BodyBase64 = new(string(job.Body)), nil
		}
		if !utf8.ValidString(job.Key) {
			listed.Key, listed.KeyBase64 = "", []byte(job.Key)
		}
		return encoder.Encode(listed)
	})
}
