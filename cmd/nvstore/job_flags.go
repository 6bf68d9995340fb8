package main

// This file is a new job's options as flags, for push, move and schedule.

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"
	"time"
	"unicode"

	"github.com/spf13/pflag"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/lines"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/transfer"
	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/queue"
)

// kindHeader is where queue.NewKind puts a job's kind.
const kindHeader = "nvstore.kind"

type jobFlags struct {
	flags                       *pflag.FlagSet
	group, kind, uniqueKey      string
	headers, after              []string
	afterFrom                   string
	replace                     bool
	maxAttempts                 limit
	timeout, expireAfter, delay time.Duration
	at, expireAt                moment
}

// addJobFlags adds the flags that make sense for every job of a schedule.
func addJobFlags(flags *pflag.FlagSet) *jobFlags {
	f := &jobFlags{flags: flags}
	flags.StringVar(&f.group, "group", "", "put the jobs in this `GROUP`, whose jobs run in order")
	flags.StringArrayVar(&f.headers, "header", nil, "give the jobs this header, as `NAME=VALUE`; may be repeated")
	flags.StringVar(&f.kind, "job-kind", "", "the `KIND` of the jobs, for a queue that several kinds share")
	flags.Var(&f.maxAttempts, "max-attempts", "the jobs' deliveries before they are dead, or none for no limit (default the queue's)")
	flags.Var(newDuration(&f.timeout), "job-timeout", "fail an attempt that has run this long")
	flags.Var(newDuration(&f.expireAfter), "expire-after", "cancel a job that is not running this long after it was added")
	return f
}

// addOneOffFlags adds the rest.
func (f *jobFlags) addOneOffFlags() *jobFlags {
	f.flags.Var(newDuration(&f.delay), "delay", "make the jobs ready only after this long")
	f.flags.Var(&f.at, "at", "make the jobs ready at this `TIME`, such as 03:00, 2031-01-31 or '2031-01-31 09:00 +0100'")
	f.flags.Var(&f.expireAt, "expire-at", "cancel a job that is not running at this `TIME`")
	f.flags.StringVar(&f.uniqueKey, "unique-key", "", "add nothing while a job with this `KEY` is unfinished")
	f.flags.BoolVar(&f.replace, "replace", false, "cancel the waiting job that has the key, and take its place")
	f.flags.StringArrayVar(&f.after, "after", nil, "block the jobs until those of these `IDS`, in any queue of the store, have completed")
	f.flags.StringVar(&f.afterFrom, "after-from", "", "as --after, with the ids in this `FILE`")
	return f
}

// jobOptions are the flags, once they have been checked.
type jobOptions struct {
	list []queue.Option
	// key is either sort, or "".
	key     string
	replace bool
}

// options checks the flags. The place has the key and the priority, which other kinds have too.
func (f *jobFlags) options(ctx context.Context, place transfer.Place) (o jobOptions, err error) {
	if err := f.check(place); err != nil {
		return o, err
	}
	o.replace = f.replace
	add := func(wanted bool, option queue.Option) {
		if wanted {
			o.list = append(o.list, option)
		}
	}
	for _, header := range f.headers {
		name, value, found := strings.Cut(header, "=")
		if !found || name == "" {
			return o, usagef("--header is NAME=VALUE, not %.40q", header)
		}
		add(true, queue.Header(name, value))
	}
	if o.key = f.uniqueKey; place.Key != nil {
		o.key = *place.Key
	}
	if place.Priority != nil {
		add(true, queue.Priority(int(max(min(*place.Priority, math.MaxInt), math.MinInt))))
	}
	after, err := f.dependencies(ctx)
	add(place.Key != nil, queue.Key(o.key))
	add(f.uniqueKey != "", queue.UniqueKey(o.key))
	add(f.replace, queue.Replace())
	add(f.group != "", queue.Group(f.group))
	add(f.kind != "", queue.Header(kindHeader, f.kind))
	add(f.maxAttempts != 0, queue.MaxAttempts(int(f.maxAttempts)))
	add(f.timeout != 0, queue.Timeout(f.timeout))
	add(f.expireAfter != 0, queue.ExpireAfter(f.expireAfter))
	add(f.flags.Changed("expire-at"), queue.ExpireAt(f.expireAt.Time))
	add(f.delay != 0, queue.Delay(f.delay))
	add(f.flags.Changed("at"), queue.At(f.at.Time))
	add(len(after) > 0, queue.After(after...))
	return o, err
}

func (f *jobFlags) check(place transfer.Place) error {
	for _, pair := range [][2]string{{"at", "delay"}, {"expire-at", "expire-after"}} {
		if f.flags.Changed(pair[0]) && f.flags.Changed(pair[1]) {
			return usagef("give either --%s or --%s", pair[0], pair[1])
		}
	}
	// An empty one is most likely a shell's variable that was never set.
	for _, name := range []string{"group", "job-kind", "unique-key", "after-from"} {
		if f.flags.Changed(name) && f.flags.Lookup(name).Value.String() == "" {
			return usagef("--%s cannot be empty", name)
		}
	}
	switch {
	case place.Key != nil && *place.Key == "":
		return usagef("a job's --key cannot be empty")
	case place.Key != nil && f.uniqueKey != "":
		return usagef("a job has one key, so it cannot also have a --unique-key")
	case f.flags.Changed("max-attempts") && f.maxAttempts < 1 && f.maxAttempts != jobs.Unlimited:
		return usagef("--max-attempts is at least 1, or none")
	case f.flags.Changed("expire-after") && f.expireAfter == 0:
		return usagef("--expire-after cannot be 0")
	}
	return nil
}

func (f *jobFlags) dependencies(ctx context.Context) (ids []queue.ID, err error) {
	add := func(text string) error {
		for word := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ',' || unicode.IsSpace(r) }) {
			id, err := queue.ParseID(word)
			if err != nil {
				return advise(withStatus(statusUsage, err), "push prints ids with --ids")
			}
			ids = append(ids, id)
		}
		return nil
	}
	for _, text := range f.after {
		before := len(ids)
		if err := add(text); err != nil || len(ids) == before {
			return nil, cmp.Or(err, usagef("--after names no job"))
		}
	}
	if f.afterFrom == "" {
		return ids, nil
	}
	in, err := openInput(ctx, f.afterFrom)
	if err != nil {
		return nil, err
	}
	defer in.close()
	for reader := lines.NewReader(in, lines.Text, nvstore.MaxValueSize); ; {
		line, err := reader.Next()
		if errors.Is(err, io.EOF) {
			return ids, nil
		} else if err != nil {
			return nil, fmt.Errorf("%s: %w", f.afterFrom, err)
		} else if err := add(string(line)); err != nil {
			return nil, fmt.Errorf("%s, line %d: %w", f.afterFrom, reader.Line(), err)
		}
	}
}
