package main

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/lines"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/transfer"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/show"
	"github.com/nvstore/nvstore/internal/ticks"
	"github.com/nvstore/nvstore/internal/when"
	"github.com/nvstore/nvstore/queue"
)

func init() { register(groupJobs, scheduleCommand) }

type scheduleFlags struct {
	// definition has the flags that only setting a schedule heeds.
	definition                        *pflag.FlagSet
	cron, zone, missed, overlap, from string
	every                             time.Duration
	priority                          int64
	job                               *jobFlags

	remove, runNow bool
	asJSON         *bool
	options        *nvstore.Options
}

func scheduleCommand() *cobra.Command {
	f := scheduleFlags{definition: pflag.NewFlagSet("definition", pflag.ContinueOnError)}
	command := &cobra.Command{
		Use:   "schedule STORE QUEUE [NAME [BODY]]",
		Short: "List, set or remove a queue's schedules",
		Long: `With --cron or --every, stores a schedule in place of any of that NAME, and creates
the store and the queue if they are absent. Each tick makes exactly one job with
this BODY, however many workers run. Otherwise it lists the schedules.

No process of its own is needed: a tick is made by whichever is using the queue.`,
		Example: `  nvstore schedule jobs.nv reports nightly sales --cron '0 3 * * *' --tz Europe/Paris
  nvstore schedule jobs.nv polls feeds --every 5m --overlap skip
  nvstore schedule jobs.nv reports
  nvstore schedule jobs.nv reports nightly --run-now
  nvstore schedule jobs.nv reports nightly --remove`,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(1),
		RunE:              f.run,
	}
	f.definition.StringVar(&f.cron, "cron", "", "tick at the times of this `EXPR`: minute, hour, day of month, month, day of week; or @daily")
	f.definition.StringVar(&f.zone, "tz", "", "the time `ZONE` of --cron, such as Europe/Paris, +01:00 or local (default UTC)")
	f.definition.Var(newDuration(&f.every), "every", "tick at this interval")
	f.definition.StringVar(&f.missed, "missed", "one", "the jobs to make for `TICKS` that were missed: skip, one, all (up to 1000) or a number")
	f.definition.StringVar(&f.overlap, "overlap", "allow", "the `RULE` for a tick while the last job is unfinished: allow, skip or wait")
	f.definition.StringVar(&f.from, "from", "", "take the body from this `FILE`, as it is; - is standard input")
	f.definition.Int64Var(&f.priority, "priority", 0, "the jobs' priority")
	f.job = addJobFlags(f.definition)
	command.Flags().AddFlagSet(f.definition)
	command.Flags().BoolVar(&f.remove, "remove", false, "remove the schedule, and leave the jobs that it has made")
	command.Flags().BoolVar(&f.runNow, "run-now", false, "make one of its jobs now, besides its ticks, and print the id")
	f.asJSON, f.options = jsonFlag(command), creating(command)
	command.MarkFlagsMutuallyExclusive("cron", "every", "remove", "run-now", "json")
	return command
}

func (f *scheduleFlags) run(command *cobra.Command, args []string) error {
	sets, defines := f.definition.Changed("cron") || f.definition.Changed("every"), len(args) == 4
	f.definition.VisitAll(func(flag *pflag.Flag) { defines = defines || flag.Changed })
	switch {
	case defines && !sets:
		return usagef("a schedule is set whole, with --cron or --every")
	case len(args) == 2 && (sets || f.remove || f.runNow):
		return usagef("schedule needs NAME")
	case sets:
		return f.set(command, args)
	}
	return withQueue(command, args, func(st *nvstore.Store, q *queue.Queue) (err error) {
		if f.remove {
			err = q.Unschedule(args[2])
		} else {
			err = f.use(command, st, q, args[2:])
		}
		if errors.Is(err, queue.ErrNotFound) {
			return withStatus(statusAbsent, advise(err, "`nvstore schedule STORE QUEUE` lists the schedules"))
		}
		return err
	})
}

// use lists or runs the schedule of a name, or with none lists all.
func (f *scheduleFlags) use(command *cobra.Command, st *nvstore.Store, q *queue.Queue, name []string) error {
	var all []*jobs.Schedule
	var draft jobs.Draft
	err := withJobs(st, q.Name(), func(x *op.Client, inner *jobs.Queue) (err error) {
		if all, err = inner.Schedules(x); err != nil || len(name) == 0 {
			return err
		}
		if all = slices.DeleteFunc(all, func(s *jobs.Schedule) bool { return s.Name != name[0] }); len(all) == 0 {
			return fmt.Errorf("schedule %.40q: %w", name[0], queue.ErrNotFound)
		} else if !f.runNow {
			return nil
		}
		draft = all[0].DraftAt(inner, inner.Clock.Wall())
		return jobs.Enqueue(x, &draft)
	})
	if errors.Is(err, queue.ErrDuplicate) {
		notef("nothing added: job %v has the schedule's key", queue.ID(draft.ID.Pack()))
	} else if err != nil {
		return adviseCapacity(q, err)
	}
	out := bufio.NewWriter(outputOf(command))
	switch {
	case f.runNow:
		_, _ = fmt.Fprintln(out, queue.ID(draft.ID.Pack())) // buffered until Flush, as below
	case *f.asJSON:
		for _, s := range all {
			_ = printJSONLine(out, listSchedule(s))
		}
	default:
		printSchedules(out, all)
	}
	return out.Flush()
}

func (f *scheduleFlags) set(command *cobra.Command, args []string) error {
	name := args[2]
	timing, err := f.timing()
	if err = cmp.Or(checkNames(args[1], name), err); err != nil {
		return err
	}
	options, err := f.job.options(command.Context(), transfer.Place{Priority: given(command, "priority", &f.priority)})
	if err != nil {
		return err
	}
	switch f.overlap {
	case "allow":
	case "skip":
		options.list = append(options.list, queue.UniqueKey(overlapName(name)))
	case "wait":
		options.list = append(options.list, queue.Group(cmp.Or(f.job.group, overlapName(name))))
	default:
		return usagef("--overlap is allow, skip or wait, not %.40q", f.overlap)
	}
	body, err := f.body(command, args[3:])
	if err != nil {
		return err
	}
	return withOptions(command, args[0], *f.options, func(st *nvstore.Store) error {
		q, err := openQueue(st, args[1])
		if err != nil {
			return err
		}
		if f.overlap == "wait" && cmp.Or(q.Options().GroupLimit, 1) != 1 {
			return advise(errors.New("--overlap wait needs a queue whose group limit is 1"), "use --overlap skip, or `nvstore configure STORE QUEUE --group-limit 1`")
		}
		if err := q.Schedule(name, timing, body, options.list...); err != nil {
			return err
		}
		all, err := q.Schedules()
		if at := slices.IndexFunc(all, func(s queue.ScheduleInfo) bool { return s.Name == name }); at >= 0 {
			notef("the next tick is at %s", all[at].Next.In(cmp.Or(timing.Zone, time.Local)).Format(time.RFC3339))
		}
		return err
	})
}

// overlapName is the key or the group that keeps a schedule's jobs apart.
func overlapName(schedule string) string { return "nvstore.schedule:" + schedule }

// timing checks the flags before a store is made for them.
func (f *scheduleFlags) timing() (t queue.Timing, err error) {
	t = queue.Timing{Cron: f.cron, Every: f.every}
	checked := ticks.Timing{Cron: f.cron, Every: f.every}
	if f.definition.Changed("every") && f.definition.Changed("tz") {
		return t, usagef("--tz is for --cron; an interval has no zone")
	} else if f.definition.Changed("cron") {
		if t.Zone = time.Local; !strings.EqualFold(f.zone, "local") {
			t.Zone, err = ticks.Location(f.zone)
		}
		if err == nil {
			checked.Zone, err = ticks.ZoneOf(t.Zone)
		}
	}
	if err == nil {
		_, err = checked.Series()
	}
	if err != nil {
		return t, withStatus(statusUsage, err)
	}
	if t.CatchUp = map[string]int{"skip": queue.SkipMissed, "one": 1, "all": jobs.MaxCatchUp}[f.missed]; t.CatchUp == 0 {
		if t.CatchUp, err = strconv.Atoi(f.missed); err != nil || t.CatchUp < 1 || t.CatchUp > jobs.MaxCatchUp {
			return t, usagef("--missed is skip, one, all or a number from 1 to %d, not %.40q", jobs.MaxCatchUp, f.missed)
		}
	}
	return t, nil
}

func (f *scheduleFlags) body(command *cobra.Command, argument []string) ([]byte, error) {
	switch fromFile := f.definition.Changed("from"); {
	case fromFile && len(argument) > 0:
		return nil, usagef("give either BODY or --from")
	case len(argument) > 0:
		return []byte(argument[0]), nil
	case !fromFile:
		return nil, nil
	}
	in, err := openInput(command.Context(), f.from)
	if err != nil {
		return nil, err
	}
	defer in.close()
	return lines.NewReader(in, lines.Raw, jobs.MaxScheduleBody).Next()
}

type listedSchedule struct {
	Name     userName  `json:"name"`
	Cron     string    `json:"cron,omitempty"`
	Zone     string    `json:"tz,omitempty"`
	Every    string    `json:"every,omitempty"`
	Next     time.Time `json:"next"`
	Missed   string    `json:"missed"`
	Overlap  string    `json:"overlap"`
	Priority int32     `json:"priority"`
	jobTerms
	ExpireAfter string  `json:"expireAfter,omitempty"`
	Body        *string `json:"body,omitempty"`
	BodyBase64  []byte  `json:"body64,omitempty"`
}

func listSchedule(s *jobs.Schedule) listedSchedule {
	m := s.Job.More
	l := listedSchedule{
		Name: userName(s.Name), Cron: s.Timing.Cron, Zone: s.Timing.Zone, Next: s.Next.Time(), Overlap: "allow", Priority: s.Job.Priority,
		Missed:   cmp.Or(map[int]string{queue.SkipMissed: "skip", 1: "one", jobs.MaxCatchUp: "all"}[s.CatchUp], strconv.Itoa(s.CatchUp)),
		jobTerms: termsOf(&queue.Info{Key: s.Job.Key, Group: m.Group, Headers: m.Headers, MaxAttempts: m.MaxAttempts, Timeout: m.Timeout}),
	}
	if l.Cron == "" {
		l.Every = when.Length(s.Timing.Every)
	} else if zone, err := ticks.Location(l.Zone); err == nil {
		l.Next, l.Zone = l.Next.In(zone), cmp.Or(l.Zone, "UTC")
	}
	if m.Unique && s.Job.Key != "" {
		l.Overlap = "skip"
	} else if m.Group != "" {
		l.Overlap = "wait"
	}
	if m.ExpireAfter != 0 {
		l.ExpireAfter = when.Length(m.ExpireAfter)
	}
	l.Body, l.BodyBase64 = bodyOrBytes(s.Job.Body)
	return l
}

func printSchedules(out io.Writer, all []*jobs.Schedule) {
	table := show.NewTable(out, "NAME", "WHEN", "ZONE", "NEXT", "MISSED", "OVERLAP", "BODY")
	for _, s := range all {
		l := listSchedule(s)
		table.Row(l.Name.String(), cmp.Or(l.Cron, "every "+l.Every), cmp.Or(l.Zone, "-"), l.Next.Format(time.RFC3339), l.Missed, l.Overlap, show.Brief(s.Job.Body, 40))
	}
	_ = table.Flush() // into a buffer
}
