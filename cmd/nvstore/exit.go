package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/shell"
	"github.com/nvstore/nvstore/internal/session"
	"github.com/nvstore/nvstore/internal/show"
	"github.com/nvstore/nvstore/pmem"
)

// status is the process's exit status.
type status int

const (
	statusDone status = iota
	statusFailed
	statusUsage
	statusAbsent
	statusDamage
)

// exit is an error with a chosen status. With no error, nothing is printed.
type exit struct {
	status status
	err    error
}

func (e exit) Error() string {
	if e.err == nil {
		return fmt.Sprintf("exit status %d", e.status)
	}
	return e.err.Error()
}

func (e exit) Unwrap() error { return e.err }

// withStatus picks an error's exit status. Without it ErrEmpty gives statusAbsent,
// ErrCorrupt statusDamage, and all else statusFailed.
func withStatus(s status, err error) error { return exit{s, err} }

// silently ends a command that has already said what there is to say.
func silently(s status) error { return exit{status: s} }

func usagef(format string, args ...any) error { return exit{statusUsage, fmt.Errorf(format, args...)} }

// advised is an error with its own way out, in place of the one in waysOut.
type advised struct {
	error
	wayOut string
}

func (a advised) Unwrap() error { return a.error }

// advise adds the way out to an error, which may be nil.
func advise(err error, wayOut string) error {
	if err == nil {
		return nil
	}
	return advised{err, wayOut}
}

var waysOut = []struct {
	cause  error
	wayOut string
}{
	{syscall.ENOMEM, ""}, // the error has its own, and the next ones would mislead
	{nvstore.ErrCorrupt, "`nvstore check STORE` finds all the damage, and `nvstore repair STORE DEST` salvages the rest"},
	{nvstore.ErrNoStore, "check the path; push, put, create, schedule and load make a store"},
	{nvstore.ErrForeign, "name a store, or a directory that is absent or empty"},
	{nvstore.ErrFull, "take values out or free disk space; if the store has a cap, `nvstore create STORE --max-size none --max-disk none` removes it"},
	{pmem.ErrSmallCap, "give a larger --max-disk, or take values out first"},
	{session.ErrInUse, "wait for that process, or use another --client"},
	{nvstore.ErrInUse, "stop the other processes first"},
	{nvstore.ErrKind, "use another name, or drop the container first"},
	{nvstore.ErrDropped, "`nvstore ls STORE` lists the containers"},
	{context.DeadlineExceeded, "continue or kill the process that has stalled, or raise --timeout"},
	{syscall.EROFS, "a store on a read-only mount allows only inspect, check, history, graph, dump and repair"},
	{fs.ErrPermission, "run as the owner, or change the permissions"},
}

// ranError marks an error from a command's own work. Any other is cobra refusing the command line.
type ranError struct{ error }

func (r ranError) Unwrap() error { return r.error }

func markRunErrors(command *cobra.Command) {
	if run := command.RunE; run != nil {
		command.RunE = func(c *cobra.Command, args []string) error {
			if err := run(c, args); err != nil {
				return ranError{err}
			}
			return nil
		}
	}
	for _, child := range command.Commands() {
		markRunErrors(child)
	}
}

// conclude prints a command's error as one line, and returns the exit status.
func conclude(ctx context.Context, command *cobra.Command, err error) status {
	if err == nil {
		return statusDone
	}
	chosen, isChosen := errors.AsType[exit](err)
	if isChosen && chosen.err == nil {
		return chosen.status
	}
	if signal, ok := errors.AsType[interruption](context.Cause(ctx)); ok && errors.Is(err, context.Canceled) && !isChosen {
		return signal.status()
	}
	if readerLeft(err) && !isChosen {
		return statusDone
	}
	s := statusOf(err)
	line := strings.ReplaceAll(err.Error(), "\n", "; ")
	if wayOut := wayOutOf(command, err, s); wayOut != "" {
		line += "; " + withArguments(wayOut, command.Flags().Args())
	}
	notef("%s", line)
	return s
}

// placeholders finds, in the commands that advice suggests, the words that the user's own arguments can replace.
var placeholders = regexp.MustCompile("((?:`|\\| )nvstore [a-z]+) STORE( QUEUE\\b)?")

// withArguments makes advice ready to be pasted.
func withArguments(wayOut string, args []string) string {
	return placeholders.ReplaceAllStringFunc(wayOut, func(found string) string {
		parts, count := placeholders.FindStringSubmatch(found), 1
		if parts[2] != "" {
			count = 2
		}
		if len(args) < count {
			return found
		}
		for _, argument := range args[:count] {
			parts[1] += " " + shell.Quote(argument)
		}
		return parts[1]
	})
}

// readerLeft reports whether standard output was a pipe whose reader has had enough.
func readerLeft(err error) bool {
	failed, ok := errors.AsType[*fs.PathError](err)
	return ok && failed.Path == os.Stdout.Name() && errors.Is(failed, syscall.EPIPE)
}

func statusOf(err error) status {
	if chosen, ok := errors.AsType[exit](err); ok {
		return chosen.status
	}
	switch _, ran := errors.AsType[ranError](err); {
	case !ran:
		return statusUsage
	case errors.Is(err, nvstore.ErrCorrupt):
		return statusDamage
	case errors.Is(err, nvstore.ErrEmpty):
		return statusAbsent
	default:
		return statusFailed
	}
}

func wayOutOf(command *cobra.Command, err error, s status) string {
	if a, ok := errors.AsType[advised](err); ok {
		return a.wayOut
	}
	if s == statusUsage {
		return fmt.Sprintf("see `%s --help`", command.CommandPath())
	}
	for _, known := range waysOut {
		if errors.Is(err, known.cause) {
			return known.wayOut
		}
	}
	return ""
}

// notef writes one line to standard error.
func notef(format string, args ...any) {
	fmt.Fprintln(os.Stderr, "nvstore:", show.Line(fmt.Sprintf(format, args...)))
}
