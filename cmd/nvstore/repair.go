package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/progress"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/show"
	"github.com/nvstore/nvstore/queue"
	recovery "github.com/nvstore/nvstore/recover"
)

func init() { register(groupOperate, repairCommand) }

type repairReport struct {
	// Complete says that everything is known to have been saved, in order.
	Complete       bool                       `json:"complete"`
	Damage         map[recovery.Source]string `json:"damage"`
	Metadata       string                     `json:"metadataDamage,omitempty"`
	RestoredChunks int                        `json:"restoredChunks"`
	Behind         uint64                     `json:"operationsAfterCheckpoint"`
	MayBeBehind    bool                       `json:"mayLackOperationsAfterCheckpoint,omitempty"`
	Nameless       int                        `json:"containersLost"`
	Containers     []repairedContainer        `json:"containers"`
	Clients        []repairedClient           `json:"clients"`
}

type repairedContainer struct {
	Name       userName        `json:"name"`
	Kind       string          `json:"kind"`
	From       recovery.Source `json:"from"`
	Saved      int             `json:"saved"`
	SavedJobs  *int            `json:"savedJobs,omitempty"` // a queue's Saved counts its counters and indexes too
	Lost       int             `json:"lost"`
	Losses     []lossReport    `json:"losses,omitempty"`
	Relinked   []string        `json:"relinked,omitempty"`
	Unlisted   bool            `json:"unlisted,omitempty"`
	Incomplete bool            `json:"mayLackMore,omitempty"`
	Disordered bool            `json:"mayBeOutOfOrder,omitempty"`
}

type lossReport struct {
	Part     int    `json:"part,omitempty"`
	Position int    `json:"position"`
	Key      []byte `json:"key64,omitempty"`
	Job      string `json:"job,omitempty"`
	JobState string `json:"jobState,omitempty"`
	JobKey   []byte `json:"jobKey64,omitempty"`
	// Held says what an element of a queue was for, if it was no job and cannot be made again.
	Held  string `json:"held,omitempty"`
	Cause string `json:"cause"`
}

type repairedClient struct {
	Name userName `json:"name"`
	Lost string   `json:"lost,omitempty"`
}

func repairCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "repair STORE DEST",
		Short: "Salvage a damaged store into a new one",
		Long: `Builds a new store at DEST, which must be absent or empty, from whatever can be
read of STORE's heap, last checkpoint and metadata. It never writes to STORE.
Values keep their order, and named clients their bookmarks.

The exit status is 0 if everything was saved, and 4 if DEST was made but
something was, or may have been, lost. The report says what.`,
		Example: `  nvstore repair jobs.nv repaired.nv
  nvstore repair jobs.nv repaired.nv --from heap --json`,
		Args:              argumentsAsInUse,
		ValidArgsFunction: cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs),
	}
	asJSON := jsonFlag(command)
	from := command.Flags().String("from", "", "read only this `SOURCE`: heap or checkpoint")
	command.RunE = func(command *cobra.Command, args []string) error {
		source := recovery.Source(*from)
		if source != "" && source != recovery.Heap && source != recovery.Checkpoint {
			return usagef("--from is heap or checkpoint, not %q", source)
		}
		if args[0] == "" || args[1] == "" {
			return usagef("STORE or DEST is empty")
		}
		meter := progress.Start("salvaging", "values")
		repaired, err := recovery.Repair(command.Context(), args[0], args[1], recovery.RepairOptions{
			From: source, Progress: func(values int) { meter.Set(int64(values), 0) },
		})
		switch meter.Stop(); {
		case errors.Is(err, fs.ErrExist):
			return advise(err, "choose a new directory for DEST")
		case errors.Is(err, nvstore.ErrCorrupt):
			return withStatus(statusFailed, advise(err, "nothing can be salvaged from these files"))
		case err != nil:
			return err
		}
		if err := printReport(command, *asJSON, reportRepair(repaired)); err != nil || repaired.Complete() {
			return err
		}
		return silently(statusDamage)
	}
	return command
}

func textOf(err error) string {
	if err == nil {
		return ""
	}
	return strings.ReplaceAll(err.Error(), "\n", "; ")
}

func reportRepair(found *recovery.Repaired) *repairReport {
	r := &repairReport{
		Complete: found.Complete(), Damage: map[recovery.Source]string{}, Metadata: textOf(found.Metadata),
		RestoredChunks: found.RestoredChunks, Behind: found.Behind, MayBeBehind: found.MayBeBehind, Nameless: found.Nameless,
		Containers: []repairedContainer{}, Clients: []repairedClient{},
	}
	for source, problem := range found.Problems {
		r.Damage[source] = textOf(problem)
	}
	for _, c := range found.Containers {
		container := repairedContainer{
			Name: userName(c.Name), Kind: c.Kind, From: c.From, Saved: c.Saved, Lost: c.Lost,
			Unlisted: c.Unlisted, Incomplete: c.Incomplete, Disordered: c.Disordered,
		}
		for _, loss := range c.Losses {
			container.Losses = append(container.Losses, lossReport{Part: loss.Part, Position: loss.Position, Key: loss.Key, Cause: textOf(loss.Cause)})
		}
		if c.Kind == jobs.Kind {
			container.describeJobs(c.SavedByPart)
		}
		for _, damage := range c.Relinked {
			container.Relinked = append(container.Relinked, textOf(damage))
		}
		r.Containers = append(r.Containers, container)
	}
	for _, c := range found.Clients {
		r.Clients = append(r.Clients, repairedClient{userName(c.Name), textOf(c.Err)})
	}
	return r
}

// describeJobs tells a queue's jobs from the rest of its elements.
func (c *repairedContainer) describeJobs(savedByPart []int) {
	var legend jobs.Legend
	c.SavedJobs = new(0)
	for part, saved := range savedByPart {
		if legend.HoldsJobs(part) {
			*c.SavedJobs += saved
		}
	}
	for i := range c.Losses {
		loss := &c.Losses[i]
		if job, ok := legend.Job(loss.Part, loss.Key); ok {
			loss.Job, loss.JobKey = queue.ID(job.ID.Pack()).String(), job.Key
			loss.JobState = queue.State(legend.State(loss.Part, &job)).String()
		}
		loss.Held = legend.Held(loss.Part, loss.Key)
	}
}

func (r *repairReport) print(out *strings.Builder) {
	table := show.NewTable(out, "CONTAINER", "KIND", "FROM", "SAVED", "LOST")
	for _, c := range r.Containers {
		lost := strconv.Itoa(c.Lost)
		if c.Incomplete {
			lost += " or more"
		}
		saved := *cmp.Or(c.SavedJobs, &c.Saved)
		table.Row(c.Name.String(), c.Kind, string(c.From), strconv.Itoa(saved), lost)
	}
	_ = table.Flush() // into memory
	say(out, "")
	r.printSources(out)
	for _, c := range r.Containers {
		c.print(out)
	}
	for _, c := range r.Clients {
		if c.Lost != "" {
			say(out, "Client %v is lost, with its bookmark: %s.", c.Name, c.Lost)
		} else {
			say(out, "Client %v keeps its bookmark and its last outcome.", c.Name)
		}
	}
	if r.Complete {
		say(out, "Everything was saved.")
	} else {
		say(out, "The new store is sound, but may lack what is listed above.")
	}
}

func (r *repairReport) printSources(out *strings.Builder) {
	for _, source := range []recovery.Source{recovery.Heap, recovery.Checkpoint} {
		if damage := r.Damage[source]; damage != "" {
			say(out, "In the %s: %s.", source, damage)
		}
	}
	if r.Metadata != "" {
		say(out, "The metadata was not used: %s.", r.Metadata)
	}
	if r.RestoredChunks > 0 {
		say(out, "The chunk table was rebuilt from the allocator checkpoint: %s.", show.Count(r.RestoredChunks, "chunk"))
	}
	if r.Behind > 0 {
		say(out, "What comes from the checkpoint lacks up to %s after it; --from heap salvages the heap instead.", show.Count(r.Behind, "operation"))
	}
	if r.MayBeBehind {
		say(out, "The store was not closed, so whatever was done after its last checkpoint is missing. Only the heap could say how much.")
	}
	if r.Nameless > 0 {
		say(out, "Nothing is left of %s but a damaged listing.", show.Count(r.Nameless, "container"))
	}
}

// lossesShown is how many lost values are listed for people. The JSON has more.
const lossesShown = 20

func (c *repairedContainer) print(out *strings.Builder) {
	if c.Unlisted {
		say(out, "%v: the directory had lost it, and it was found again.", c.Name)
	}
	for _, damage := range c.Relinked {
		say(out, "%v: its values were gathered one by one, because the %s.", c.Name, damage)
	}
	shown := c.Losses[:min(len(c.Losses), lossesShown)]
	for _, loss := range shown {
		say(out, "%v: lost %s: %s.", c.Name, c.subjectOf(&loss), loss.Cause)
	}
	if more := c.Lost - len(shown); more > 0 {
		say(out, "%v: lost %s besides.", c.Name, show.Count(more, "value"))
	}
	if c.Incomplete {
		say(out, "%v: nothing is left to show how many values it had.", c.Name)
	}
	if c.Disordered {
		say(out, "%v: some runs of values had lost their place, and may be out of order.", c.Name)
	}
}

func (c *repairedContainer) subjectOf(loss *lossReport) string {
	var legend jobs.Legend
	subject, key := fmt.Sprintf("value %d", loss.Position+1), loss.Key
	switch {
	case c.Kind != jobs.Kind:
	case loss.Job != "":
		subject, key = "job "+loss.Job, loss.JobKey
		if loss.JobState != queue.Ready.String() {
			subject += " (" + loss.JobState + ")"
		}
	case loss.Held != "":
		return "no job, but " + loss.Held
	case legend.HoldsJobs(loss.Part):
		return "a job whose id cannot be read"
	default:
		return fmt.Sprintf("no job, but an entry of its part %q", legend.Part(loss.Part))
	}
	if len(key) > 0 {
		subject += ", key " + show.Brief(key, 64)
	}
	return subject
}
