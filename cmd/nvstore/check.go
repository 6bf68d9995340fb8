package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/progress"
	"github.com/nvstore/nvstore/internal/catalog"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/meta"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/internal/show"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

func init() { register(groupOperate, checkCommand) }

type checkReport struct {
	Sound        bool     `json:"sound"`
	Containers   int      `json:"containers"`
	Values       int      `json:"values"`
	Blocks       int      `json:"blocks"`
	ProblemCount int      `json:"problemCount"`
	Problems     []string `json:"problems"`
	Notes        []string `json:"notes"`
}

func checkCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "check STORE",
		Short: "Verify every structure, checksum and block",
		Long: `Verifies a private copy of one instant of STORE, which may be in use, and holds
it against the metadata, and each queue's counts against its jobs. It changes
nothing. The exit status is 4 if it finds damage.`,
		Example: `  nvstore check jobs.nv
  nvstore check jobs.nv --checkpoint`,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(0),
	}
	asJSON := jsonFlag(command)
	checkpoint := command.Flags().Bool("checkpoint", false, "verify the last checkpoint, which a power cut would bring back, in place of the heap")
	command.RunE = func(command *cobra.Command, args []string) error {
		source := pmem.SourceCurrent
		if *checkpoint {
			source = pmem.SourceCheckpoint
		}
		report, err := check(command.Context(), args[0], source)
		if err == nil {
			err = printReport(command, *asJSON, report)
		}
		if err == nil && !report.Sound {
			return advise(fmt.Errorf("%w: %s", nvstore.ErrCorrupt, show.Count(report.ProblemCount, "problem")), report.wayOut())
		}
		return err
	}
	return command
}

func check(ctx context.Context, dir string, source pmem.Source) (*checkReport, error) {
	if dir == "" {
		return nil, usagef("STORE is empty")
	}
	meter := progress.Start("checking", "values")
	defer meter.Stop()
	report := &checkReport{Problems: []string{}, Notes: []string{}}
	records, err := meta.Read(dir)
	if err != nil {
		records = new(meta.Records)
		report.Notes = append(report.Notes, fmt.Sprintf("%v; the store does not need it, and `nvstore recover` makes it anew", err))
	}
	heap, err := pmem.OpenPrivate(ctx, dir, source)
	if errors.Is(err, nvstore.ErrCorrupt) {
		report.ProblemCount, report.Problems = 1, []string{err.Error()}
		return report, nil
	} else if err != nil {
		return nil, err
	}
	if rollback, due := heap.Rollback(); due {
		report.Notes = append(report.Notes, fmt.Sprintf("opening would go back to checkpoint %d, so that was checked: %v", rollback.Checkpoint, rollback.Cause))
	}
	found, err := recovery.Check(ctx, heap, records, func(items int) { meter.Set(int64(items), 0) })
	if err == nil && found.ProblemCount == 0 {
		err = report.verifyQueues(ctx, heap, found)
	}
	if err = errors.Join(err, heap.Close(ctx)); err != nil {
		return nil, err
	}
	report.Sound, report.ProblemCount = found.ProblemCount == 0, found.ProblemCount
	report.Containers, report.Values, report.Blocks = found.Containers, found.Items, found.Blocks
	for _, problem := range found.Problems {
		report.Problems = append(report.Problems, problem.Error())
	}
	return report, nil
}

// verifyQueues holds each queue's counters and notes against its jobs, in a private heap whose structures are sound.
func (r *checkReport) verifyQueues(ctx context.Context, heap *pmem.Heap, found *recovery.Report) error {
	x, err := session.Examiner(heap, recovery.Kinds())
	if err != nil {
		return err
	}
	defer x.M.Release()
	entries, err := catalog.List(x)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if entry.Kind != jobs.Kind || ctx.Err() != nil {
			continue
		}
		q, err := jobs.Open(x, entry, jobs.System{})
		if err == nil {
			err = q.Verify(x)
		}
		if errors.Is(err, nvstore.ErrCorrupt) {
			found.Problems, found.ProblemCount = append(found.Problems, fmt.Errorf("container %q: %w", entry.Name, err)), found.ProblemCount+1
		} else if err != nil {
			r.Notes = append(r.Notes, fmt.Sprintf("the counts of queue %q were not held against its jobs: %v", entry.Name, err))
		}
	}
	return ctx.Err()
}

func (r *checkReport) wayOut() string {
	elsewhere := func(problem string) bool {
		return !strings.HasPrefix(problem, fmt.Sprintf("container %q:", session.DamagedName))
	}
	if r.ProblemCount > len(r.Problems) || slices.ContainsFunc(r.Problems, elsewhere) {
		return "`nvstore repair STORE DEST` salvages it into a new store"
	}
	return "all are in values that were set aside, which `nvstore drop STORE " + session.DamagedName + "` discards"
}

func (r *checkReport) print(out *strings.Builder) {
	for _, problem := range r.Problems {
		say(out, "%s", problem)
	}
	if more := r.ProblemCount - len(r.Problems); more > 0 {
		say(out, "... and %s more", show.Count(more, "problem"))
	}
	for _, note := range r.Notes {
		say(out, "note: %s", note)
	}
	summary := "ok"
	if !r.Sound {
		summary = "damaged"
	}
	say(out, "%s: %s, %s, %s", summary, show.Count(r.Containers, "container"), show.Count(r.Values, "value"), show.Count(r.Blocks, "block"))
}
