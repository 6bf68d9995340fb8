package main

import (
	"cmp"
	"context"
	"log/slog"
	"regexp"
	"strings"
)

// warnings prints the library's warnings as the command's own lines.
type warnings struct{}

func (warnings) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelWarn }
func (w warnings) WithAttrs([]slog.Attr) slog.Handler             { return w }
func (w warnings) WithGroup(string) slog.Handler                  { return w }

func (warnings) Handle(_ context.Context, record slog.Record) error {
	parts, values := []string{record.Message}, map[string]string{}
	for attribute := range record.Attrs {
		values[attribute.Key] = attribute.Value.String()
		if attribute.Key == "error" {
			parts = append(parts, attribute.Value.String())
		} else {
			parts = append(parts, attribute.Key+" "+attribute.Value.String())
		}
	}
	if values["attempt"] != "" {
		noteFailure(values["job"], values["attempt"], values["error"], record.Level >= slog.LevelError)
	} else {
		notef("%s", strings.Join(parts, ": "))
	}
	return nil
}

// ending is how a job's command ended. What follows it in an error are the command's own words, which have been passed on already.
var ending = regexp.MustCompile(`^(exit status \d+|signal: [^:]+|timed out after [^:]+)`)

func noteFailure(job, attempt, reason string, dead bool) {
	switch reason = cmp.Or(ending.FindString(reason), reason); {
	case attempt == "0":
		notef("job %s is dead: %s", job, reason)
	case dead:
		notef("job %s failed on attempt %s: %s; it is now dead", job, attempt, reason)
	default:
		notef("job %s failed on attempt %s: %s", job, attempt, reason)
	}
}
