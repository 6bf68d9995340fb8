package main

// This file is a queue's settings as flags, for create and configure.

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/when"
)

// settingsFlags are all but --capacity, which other kinds have too.
type settingsFlags struct {
	flags *pflag.FlagSet
	given jobs.Settings
}

func addSettingsFlags(flags *pflag.FlagSet) *settingsFlags {
	f := &settingsFlags{flags: flags}
	s := &f.given
	flags.Var((*whenFull)(&s.WhenFull), "when-full", "what a push does at a queue's capacity: wait, or drop-oldest (default wait)")
	flags.Var((*limit)(&s.MaxAttempts), "max-attempts", "a queue's deliveries of a job before it is dead, or none for no limit (default 10)")
	flags.Var(newDuration(&s.Lease), "lease", "how long a queue's worker can stall and keep its job (default 30s)")
	flags.Var(newDuration(&s.Backoff), "backoff", "a queue's wait after a job's first failure; it doubles with each (default 1s)")
	flags.Var(newDuration(&s.MaxBackoff), "max-backoff", "the most that the backoff grows to (default 1h)")
	flags.Var(newDuration(&s.KeyWindow), "key-window", "how long a queue refuses a second job with the same key (default 1h)")
	flags.Var((*timeLimit)(&s.MaxAge), "max-age", "cancel a job that is not running this long after its push (default none)")
	flags.Var((*timeLimit)(&s.Retention), "retention", "keep completed and cancelled jobs, with their results, this long (default none)")
	flags.Var((*limit)(&s.MaxRetained), "max-retained", "keep at most this many of them, or none for no limit (default none)")
	flags.Var((*limit)(&s.GroupLimit), "group-limit", "run at most this many jobs of one group at once, or none for no limit (default 1)")
	flags.Var((*rate)(&s.Rate), "rate", "deliver at most this many jobs, such as 20/s or 100/h, over all workers (default none)")
	flags.IntVar(&s.Rate.Burst, "burst", 0, "how many deliveries of --rate can be saved up (default one period's)")
	flags.Var((*rate)(&s.GroupRate), "group-rate", "as --rate, for each group (default none)")
	flags.IntVar(&s.GroupRate.Burst, "group-burst", 0, "as --burst, for --group-rate")
	return f
}

// change returns what the flags would alter in some complete settings. The capacity may be nil.
func (f *settingsFlags) change(from jobs.Settings, capacity *int) (_ jobs.Settings, err error) {
	s := f.given
	f.flags.VisitAll(func(flag *pflag.Flag) {
		if flag.Changed && flag.Value.String() == "0" {
			err = usagef("--%s cannot be 0", flag.Name)
			if strings.Contains(flag.Usage, "none") {
				err = advise(err, "none turns it off")
			}
		}
	})
	if capacity != nil {
		if s.Capacity = *capacity; s.Capacity < 1 && s.Capacity != jobs.Unlimited {
			err = usagef("a queue's --capacity is at least 1, or none")
		}
	}
	if err = cmp.Or(err, keepRate(&s.Rate, from.Rate, ""), keepRate(&s.GroupRate, from.GroupRate, "group-")); err != nil {
		return s, err
	}
	if _, err := from.With(s); err != nil {
		return s, withStatus(statusUsage, err)
	}
	return s, nil
}

// keepRate gives the old rate to a burst that came without one.
func keepRate(r *jobs.Rate, old jobs.Rate, prefix string) error {
	if r.Burst != 0 && r.Count == 0 {
		r.Count, r.Per = old.Count, old.Per
	}
	if r.Burst != 0 && r.Count < 1 {
		return usagef("--%sburst needs a --%[1]srate", prefix)
	}
	return nil
}

const none = "none"

func meansNone(text string) bool { return text == none || text == "unlimited" || text == "off" }

// limit is a flag for a number that can also be none, for jobs.Unlimited.
type limit int

func (*limit) Type() string { return "number" }

func (l *limit) String() string {
	if *l == jobs.Unlimited {
		return none
	}
	return strconv.Itoa(int(*l))
}

func (l *limit) Set(text string) error {
	if meansNone(text) {
		*l = jobs.Unlimited
		return nil
	}
	parsed, err := strconv.ParseInt(text, 0, strconv.IntSize)
	if *l = limit(parsed); err != nil {
		return errors.New("want a whole number, or none")
	}
	return nil
}

// timeLimit is a duration that can also be none.
type timeLimit duration

func (*timeLimit) Type() string { return "duration" }

func (l *timeLimit) String() string { return (*duration)(l).String() }

func (l *timeLimit) Set(text string) error {
	if meansNone(text) {
		*l = jobs.Unlimited
		return nil
	}
	return (*duration)(l).Set(text)
}

// rate is a flag for a jobs.Rate, all but its burst.
type rate jobs.Rate

func (*rate) Type() string { return "rate" }

func (r *rate) String() string {
	if r.Count < 1 {
		return ""
	}
	period := when.Length(r.Per)
	if r.Per == time.Second || r.Per == time.Minute || r.Per == time.Hour {
		period = period[1:]
	}
	return fmt.Sprintf("%d/%s", r.Count, period)
}

func (r *rate) Set(text string) (err error) {
	if r.Count, r.Per = jobs.Unlimited, 0; !meansNone(text) {
		r.Count, r.Per, err = when.Rate(text)
	}
	return err
}

// whenFull is a flag for a jobs.WhenFull.
type whenFull jobs.WhenFull

func (*whenFull) Type() string { return "rule" }

func (w *whenFull) String() string {
	if *w == 0 {
		return ""
	}
	return jobs.WhenFull(*w).String()
}

func (w *whenFull) Set(text string) error {
	for _, rule := range []jobs.WhenFull{jobs.WaitForRoom, jobs.DropOldest} {
		if text == rule.String() {
			*w = whenFull(rule)
			return nil
		}
	}
	return errors.New("want wait or drop-oldest")
}
