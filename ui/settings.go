package ui

// This file is the form of a queue's settings.

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/show"
	"github.com/nvstore/nvstore/internal/when"
)

// setting is a field of the form. Section is set in the first of each.
type setting struct {
	Section, Name, Label, Help string
	codec
	// discards says that a new value can cost jobs.
	discards bool
}

// codec reads a setting from complete settings, and puts it in a change.
type codec struct {
	get func(*jobs.Settings) string
	set func(*jobs.Settings, string) error
	// Choices, if there are any, are all its values.
	Choices []string
}

var allSettings = []setting{
	{"Attempts", "max-attempts", "Attempts", "Deliveries before a failing job is dead, or unlimited.",
		limit(func(s *jobs.Settings) *int { return &s.MaxAttempts }, jobs.Unlimited), false},
	{"", "lease", "Lease", "How long a worker can hold a job without extending it.",
		duration(func(s *jobs.Settings) *time.Duration { return &s.Lease }), false},
	{"", "backoff", "Backoff", "The wait after a first failure. It doubles with each further one.",
		duration(func(s *jobs.Settings) *time.Duration { return &s.Backoff }), false},
	{"", "max-backoff", "Longest backoff", "Where the doubling stops.",
		duration(func(s *jobs.Settings) *time.Duration { return &s.MaxBackoff }), false},

	{"Admission", "capacity", "Capacity", "The most unfinished jobs, or unlimited.",
		limit(func(s *jobs.Settings) *int { return &s.Capacity }, jobs.Unlimited), true},
	{"", "when-full", "When full", "What an enqueue does at the capacity.", whenFull, true},
	{"", "max-age", "Longest life", "A job that is not running expires at this age, or none.",
		duration(func(s *jobs.Settings) *time.Duration { return &s.MaxAge }), true},
	{"", "key-window", "Key window", "How long a key makes later jobs duplicates.",
		duration(func(s *jobs.Settings) *time.Duration { return &s.KeyWindow }), false},

	{"Pace", "rate", "Rate", "Deliveries of the whole queue, such as 20/s or 100/m burst 5, or unlimited.",
		rateLimit(func(s *jobs.Settings) *jobs.Rate { return &s.Rate }), false},
	{"", "group-rate", "Rate of each group", "Deliveries of one group, written the same way.",
		rateLimit(func(s *jobs.Settings) *jobs.Rate { return &s.GroupRate }), false},
	{"", "group-limit", "Running in each group", "At 1, a group's jobs run strictly in order.",
		limit(func(s *jobs.Settings) *int { return &s.GroupLimit }, 1), false},

	{"Finished jobs", "retention", "Retention", "How long completed and cancelled jobs are kept, or none.",
		duration(func(s *jobs.Settings) *time.Duration { return &s.Retention }), true},
	{"", "max-retained", "Most kept", "How many are kept, or unlimited.",
		limit(func(s *jobs.Settings) *int { return &s.MaxRetained }, jobs.Unlimited), true},
}

func isOff(text string) bool { return text == "unlimited" || text == "none" }

func limitText(n int) string {
	if n == jobs.Unlimited {
		return "unlimited"
	}
	return strconv.Itoa(n)
}

func parseCount(text string) (int, error) {
	n, err := strconv.Atoi(strings.TrimSpace(text))
	if err != nil || n < 1 {
		return 0, errors.New("want a whole number from 1 up, or unlimited")
	}
	return n, nil
}

// limit is the codec of a number, which is stored as zero if it is the usual one.
func limit(field func(*jobs.Settings) *int, usual int) codec {
	return codec{
		get: func(s *jobs.Settings) string { return limitText(cmp.Or(*field(s), usual)) },
		set: func(s *jobs.Settings, text string) (err error) {
			if *field(s) = jobs.Unlimited; !isOff(text) {
				*field(s), err = parseCount(text)
			}
			return err
		},
	}
}

// durationText is exact, where span rounds.
func durationText(d time.Duration) string {
	switch {
	case d == 0:
		return "none"
	case d%day == 0:
		return fmt.Sprintf("%dd", d/day)
	}
	return when.Length(d)
}

func duration(field func(*jobs.Settings) *time.Duration) codec {
	return codec{
		get: func(s *jobs.Settings) string { return durationText(*field(s)) },
		set: func(s *jobs.Settings, text string) (err error) {
			if *field(s) = jobs.Unlimited; isOff(text) {
				return nil
			}
			if *field(s), err = when.Duration(text); err == nil && *field(s) == 0 {
				return errors.New("want a length of time that is not 0")
			}
			return err
		},
	}
}

func rateLimit(field func(*jobs.Settings) *jobs.Rate) codec {
	return codec{
		get: func(s *jobs.Settings) string {
			switch r := field(s); {
			case r.Count == 0:
				return "unlimited"
			case r.Burst == r.Count:
				return fmt.Sprintf("%d/%s", r.Count, durationText(r.Per))
			default:
				return fmt.Sprintf("%d/%s burst %d", r.Count, durationText(r.Per), r.Burst)
			}
		},
		set: func(s *jobs.Settings, text string) (err error) {
			r := field(s)
			if r.Count = jobs.Unlimited; isOff(text) {
				return nil
			}
			text, burst, bursts := strings.Cut(text, "burst")
			if r.Count, r.Per, err = when.Rate(strings.TrimSpace(text)); err == nil && bursts {
				r.Burst, err = parseCount(burst)
			}
			return err
		},
	}
}

var whenFull = codec{
	Choices: []string{jobs.WaitForRoom.String(), jobs.DropOldest.String()},
	get:     func(s *jobs.Settings) string { return s.WhenFull.String() },
	set: func(s *jobs.Settings, text string) error {
		for _, s.WhenFull = range []jobs.WhenFull{jobs.WaitForRoom, jobs.DropOldest} {
			if s.WhenFull.String() == text {
				return nil
			}
		}
		return errors.New("want wait or drop-oldest")
	},
}

type settingsView struct {
	queueHead
	Sections [][]field
	// Err is why the form that was posted is refused.
	Err error
}

// field has Was, the value that the form was first shown with. Only what the user has
// altered is changed, so that another's change in the meantime is not undone.
type field struct {
	*setting
	Value, Was string
	Err        error
}

func (d *dashboard) settings(_ http.ResponseWriter, r *http.Request) (*page, error) {
	return d.queuePage(r, "settings", func(_ *op.Client, q *jobs.Queue, head queueHead) (any, error) {
		v := &settingsView{queueHead: head}
		for i := range allSettings {
			s := &allSettings[i]
			if s.Section != "" {
				v.Sections = append(v.Sections, nil)
			}
			value, last := s.get(q.Settings()), &v.Sections[len(v.Sections)-1]
			*last = append(*last, field{setting: s, Value: value, Was: value})
		}
		return v, nil
	})
}

func (d *dashboard) configure(w http.ResponseWriter, r *http.Request) (*page, error) {
	form, err := d.settings(w, r)
	if err != nil {
		return nil, err
	}
	v := form.View.(*settingsView)
	wanted, risky := v.fill(r)
	if v.Err == nil {
		v.Err = d.withQueue(v.Name, func(_ *op.Client, q *jobs.Queue) error {
			_, err := q.Settings().With(wanted)
			return err
		})
	}
	switch {
	case v.Err != nil:
		form.status = http.StatusUnprocessableEntity
		return form, nil
	case len(risky) > 0 && !confirmed(r):
		return ask(r, "Change the settings of "+show.Text(v.Name)+"?",
			strings.Join(risky, " ")+" Jobs that are beyond a new limit may be removed at once, and that cannot be undone.", "change them"), nil
	}
	return d.perform(w, r, "Saving", func(_ context.Context, x *op.Client, q *jobs.Queue) (string, error) {
		return reportIf("Saved the settings.", q.Configure(x, wanted))
	})
}

// fill puts what was posted in the form. It returns the change, and a sentence on each part of it that can cost jobs.
func (v *settingsView) fill(r *http.Request) (wanted jobs.Settings, risky []string) {
	for _, section := range v.Sections {
		for i := range section {
			f := &section[i]
			if !r.PostForm.Has(f.Name) {
				continue
			}
			if f.Value, f.Was = strings.TrimSpace(r.PostFormValue(f.Name)), cmp.Or(r.PostFormValue("was-"+f.Name), f.Was); f.Value == f.Was {
				continue
			}
			if f.Err = f.set(&wanted, f.Value); f.Err != nil {
				v.Err = errors.New("mend the fields that are marked")
			} else if f.discards {
				risky = append(risky, fmt.Sprintf("%s goes from %s to %s.", f.Label, f.Was, f.Value))
			}
		}
	}
	return wanted, risky
}
