package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/show"
	"github.com/nvstore/nvstore/queue"
)

func init() { register(groupJobs, jobsCommand) }

var jobStates = []queue.State{queue.Running, queue.Ready, queue.Delayed, queue.Blocked, queue.Dead, queue.Completed, queue.Cancelled}

// tableRows is how many jobs of each state a table has, unless -n says otherwise.
const tableRows = 50

func jobsCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "jobs STORE QUEUE",
		Short: "List a queue's jobs by state",
		Long: `Prints a queue's counts and the first jobs in each state: running, ready (in the
order of delivery), delayed, blocked, dead, and those kept as completed or cancelled.
DUE is when a lease expires, a delay ends, or a job died or finished. With --json it
prints every job in full, one object a line, which push --jsonl can read.`,
		Example: `  nvstore jobs jobs.nv email
  nvstore jobs jobs.nv email --state dead --json | jq -r .lastError`,
		Annotations:       onlyLooks,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(1),
	}
	states := addStateFlag(command, "list only", jobStates...)
	group := command.Flags().String("group", "", "list only the jobs of this `GROUP`")
	count := command.Flags().UintP("count", "n", 0, "list at most `N` jobs of each state (default 50, or all with --json)")
	asJSON := jsonFlag(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		list := jobList{states: states.or(jobStates...), group: given(command, "group", group), limit: given(command, "count", count)}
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
	group  *string
	limit  *uint
}

// each goes on past a damaged job, and returns the damage at the end.
func (l jobList) each(ctx context.Context, q *queue.Queue, print func(*queue.Info) error) (damage error) {
	for _, state := range l.states {
		count := uint(0)
		for job, err := range q.Jobs(state) {
			if err == nil && l.group != nil && job.Group != *l.group && ctx.Err() == nil {
				continue
			}
			if count++; l.limit != nil && count > *l.limit {
				break
			}
			if errors.Is(err, nvstore.ErrCorrupt) {
				damage = cmp.Or(damage, fmt.Errorf("job %v: %w", job.ID, err))
				continue
			}
			if err = cmp.Or(err, ctx.Err()); err == nil {
				err = print(&job)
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
	for i, count := range []int{stats.Blocked, stats.Completed, stats.Cancelled} {
		if count > 0 {
			summary += fmt.Sprintf(", %d %v", count, []queue.State{queue.Blocked, queue.Completed, queue.Cancelled}[i])
		}
	}
	if stats.Ready > 0 {
		summary += fmt.Sprintf("; the oldest ready job is %v old, and the longest wait %v", stats.Oldest.Round(time.Second), stats.Waiting.Round(time.Second))
	}
	if stats.Paused {
		summary += "; paused"
	}
	if rows := uint(tableRows); l.limit == nil {
		if l.limit = &rows; max(stats.Running, stats.Ready, stats.Delayed, stats.Dead, stats.Blocked, stats.Completed, stats.Cancelled) > tableRows {
			summary += fmt.Sprintf("; listing the first %d of each (-n changes that)", tableRows)
		}
	}
	_, _ = fmt.Fprintln(out, summary) // buffered until Flush
	rows, grouped := [][]string{{"ID", "STATE", "PRIORITY", "ATTEMPTS", "DUE", "BODY", "LAST ERROR", "GROUP"}}, false
	brief := func(text string, size int) string {
		if text == "" {
			return "-"
		}
		return show.Brief(text, size)
	}
	err = l.each(ctx, q, func(job *queue.Info) error {
		due := "-"
		if grouped = grouped || job.Group != ""; !job.Due.IsZero() {
			due = job.Due.Format(time.RFC3339)
		}
		rows = append(rows, []string{
			job.ID.String(), job.State.String(), strconv.Itoa(job.Priority), strconv.Itoa(job.Attempts), due,
			show.Brief(job.Body, 40), brief(job.LastError, 80), brief(job.Group, 40),
		})
		return nil
	})
	columns := len(rows[0])
	if !grouped {
		columns--
	}
	table := show.NewTable(out, rows[0][:columns]...)
	for _, row := range rows[1:] {
		table.Row(row[:columns]...)
	}
	return cmp.Or(table.Flush(), err)
}

func (l jobList) printJSON(ctx context.Context, out io.Writer, q *queue.Queue) error {
	return l.each(ctx, q, func(job *queue.Info) error {
		if job.State == queue.Completed { // only Get has its result
			whole, err := q.Get(job.ID)
			if errors.Is(err, queue.ErrNotFound) {
				return nil
			} else if job = &whole; err != nil {
				return err
			}
		}
		return printJobJSON(out, job)
	})
}
