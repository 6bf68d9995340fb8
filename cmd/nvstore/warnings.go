package main

import (
	"context"
	"log/slog"
	"strings"
)

// warnings prints the library's warnings as the command's own lines.
type warnings struct{}

func (warnings) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelWarn }
func (w warnings) WithAttrs([]slog.Attr) slog.Handler             { return w }
func (w warnings) WithGroup(string) slog.Handler                  { return w }

func (warnings) Handle(_ context.Context, record slog.Record) error {
	parts := []string{record.Message}
	for attribute := range record.Attrs {
		if attribute.Key == "error" {
			parts = append(parts, attribute.Value.String())
		} else {
			parts = append(parts, attribute.Key+" "+attribute.Value.String())
		}
	}
	notef("%s", strings.Join(parts, ": "))
	return nil
}
