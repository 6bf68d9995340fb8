package queue

import (
	"cmp"
	"fmt"
	"time"

	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/ticks"
)

// Timing is when a schedule ticks. Cron and Every make one.
type Timing struct {
	Cron  string
	Zone  *time.Location
	Every time.Duration
	// CatchUp is how many of the ticks that were missed, while nothing used the
	// queue, still make jobs: the latest so many, up to 1,000. The default is 1. With SkipMissed,
	// a tick makes none if it is over a minute late, or the next has come.
	CatchUp int
}

// SkipMissed is the CatchUp that makes no job for a tick that was missed.
const SkipMissed = jobs.SkipMissed

// Cron ticks at the times of an expression such as "0 3 * * *" (minute, hour, day of month,
// month, day of week) or "@daily", in a time zone. A nil zone is UTC.
//
// When daylight saving skips such a time, the tick comes at the change. When it repeats one,
// the tick comes the first time. An expression that has every hour just follows elapsed time.
func Cron(expression string, zone *time.Location) Timing { return Timing{Cron: expression, Zone: zone} }

// Every ticks at an interval of at least 10 ms, from when the schedule is set.
func Every(interval time.Duration) Timing { return Timing{Every: interval} }

// Schedule stores a schedule with the queue, in place of any of that name. Each tick makes
// exactly one job, with this body of at most 1 MiB and these options, however many processes
// run, restart or die; whichever receives from the queue, or looks at it, does that. The job has the headers
// "nvstore.schedule", the name, and "nvstore.tick", the tick's time in RFC 3339.
//
// Setting a schedule again with the same timing keeps its next tick, so a program can do it at each start.
//
// By default a tick makes a job even if the last one is unfinished. With a UniqueKey it then
// makes none, and with a Group its job waits for the last. At, ExpireAt and After do not apply.
func (q *Queue) Schedule(name string, when Timing, body []byte, options ...Option) (err error) {
	d := q.Draft(body, options...)
	s := jobs.Schedule{Name: name, Timing: ticks.Timing{Cron: when.Cron, Every: when.Every}, CatchUp: cmp.Or(when.CatchUp, 1), Job: d.job}
	if err = d.err; when.Cron != "" && when.Every != 0 {
		err = fmt.Errorf("%w: a schedule has a cron expression or an interval, not both", ErrSettings)
	} else if when.Cron != "" && err == nil {
		if s.Timing.Zone, err = ticks.ZoneOf(cmp.Or(when.Zone, time.UTC)); err != nil {
			err = fmt.Errorf("%w: %w", ErrSettings, err)
		}
	}
	if err == nil {
		err = q.run(func(x *op.Client) error { return q.jobs.SetSchedule(x, &s) })
	}
	return aboutSchedule(name, err)
}

// Unschedule removes a schedule, or fails with ErrNotFound. The jobs that it has made stay.
func (q *Queue) Unschedule(name string) error {
	return aboutSchedule(name, q.run(func(x *op.Client) error { return q.jobs.Unschedule(x, name) }))
}

func aboutSchedule(name string, err error) error {
	if err != nil {
		return fmt.Errorf("schedule %.40q: %w", name, err)
	}
	return nil
}

// ScheduleInfo describes a schedule.
type ScheduleInfo struct {
	Name   string
	Timing Timing
	Body   []byte
	// Next is its next tick. That is past if nothing has received from the queue, or looked at its jobs, since.
	Next time.Time
}

// Schedules returns the queue's schedules, by name.
func (q *Queue) Schedules() (all []ScheduleInfo, err error) {
	err = q.store.Run(nil, func(x *op.Client) error {
		stored, err := q.jobs.Schedules(x)
		for _, s := range stored {
			when := Timing{Cron: s.Timing.Cron, Every: s.Timing.Every, CatchUp: s.CatchUp}
			if when.Cron != "" {
				when.Zone, _ = ticks.Location(s.Timing.Zone) // it has been checked
			}
			all = append(all, ScheduleInfo{s.Name, when, s.Job.Body, s.Next.Time()})
		}
		return err
	})
	return all, err
}
