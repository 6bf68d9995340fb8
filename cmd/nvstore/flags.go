package main

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/show"
	"github.com/nvstore/nvstore/internal/when"
)

// argumentsAsInUse checks a command's arguments against the upper-case words of its Use
// line, such as "push STORE NAME [VALUE...]", and names the one that is missing.
func argumentsAsInUse(command *cobra.Command, args []string) error {
	var required []string
	most := 0
	for _, word := range strings.Fields(command.Use)[1:] {
		if strings.HasPrefix(word, "--") && word != "--" {
			break
		}
		if word == "--" {
			continue
		}
		if !strings.HasPrefix(word, "[") {
			required = append(required, strings.TrimSuffix(word, "..."))
		}
		if most++; strings.Contains(word, "...") {
			most = math.MaxInt32
		}
	}
	if len(args) < len(required) {
		return usagef("%s needs %s", command.Name(), strings.Join(required[len(args):], " and "))
	}
	if len(args) > most {
		return usagef("unexpected argument %q", args[most])
	}
	return nil
}

// completeNames completes a directory as the first argument, and containers' names up to argument last.
func completeNames(last int) cobra.CompletionFunc {
	return func(command *cobra.Command, args []string, prefix string) (names []string, _ cobra.ShellCompDirective) {
		if len(args) == 0 {
			return nil, cobra.ShellCompDirectiveFilterDirs
		}
		if len(args) <= last {
			timeout = time.Second
			_ = withStore(command, args[0], func(st *nvstore.Store) error { // no store, no names
				containers, err := st.Containers()
				for _, c := range containers {
					if strings.HasPrefix(c.Name, prefix) && show.Text(c.Name) == c.Name {
						names = append(names, c.Name)
					}
				}
				return err
			})
		}
		return names, cobra.ShellCompDirectiveNoFileComp
	}
}

// jsonFlag adds --json to a command that prints a report.
func jsonFlag(command *cobra.Command) *bool {
	return command.Flags().Bool("json", false, "print JSON")
}

// duration is a flag for a length of time, which cannot be negative.
type duration time.Duration

func newDuration(d *time.Duration) *duration { return (*duration)(d) }

func (*duration) Type() string { return "duration" }

func (d *duration) String() string {
	if *d == 0 {
		return "0"
	}
	return time.Duration(*d).String()
}

func (d *duration) Set(text string) error {
	parsed, err := when.Duration(text)
	*d = duration(parsed)
	return err
}

// moment is a flag for a point in time.
type moment struct{ time.Time }

func (*moment) Type() string { return "time" }

func (m *moment) String() string {
	if m.IsZero() {
		return ""
	}
	return m.Format(time.RFC3339)
}

func (m *moment) Set(text string) (err error) {
	m.Time, err = when.Time(text, time.Now())
	return err
}

// byteSize is a flag for a size with a unit.
type byteSize int64

func (*byteSize) Type() string { return "size" }

func (b *byteSize) String() string {
	if *b == 0 {
		return "0"
	}
	return humanize.IBytes(uint64(*b))
}

func (b *byteSize) Set(text string) error {
	parsed, err := humanize.ParseBytes(text)
	if err != nil || parsed == 0 || parsed > math.MaxInt64 {
		return errors.New("want a size such as 64MiB or 10GB")
	}
	*b = byteSize(parsed)
	return nil
}

// sizeCap is a byteSize that can also be "none", or 0, for nvstore.NoMaxSize.
type sizeCap byteSize

func (*sizeCap) Type() string { return "size" }

func (c *sizeCap) String() string { return (*byteSize)(c).String() }

func (c *sizeCap) Set(text string) error {
	if text == "none" || text == "unlimited" || text == "0" {
		*c = nvstore.NoMaxSize
	} else if err := (*byteSize)(c).Set(text); err != nil {
		return fmt.Errorf("%w, or none", err)
	}
	return nil
}

// fileMode is a flag for permissions, in octal.
type fileMode fs.FileMode

func (*fileMode) Type() string { return "octal" }

func (m *fileMode) String() string { return strconv.FormatUint(uint64(*m), 8) }

func (m *fileMode) Set(text string) error {
	parsed, err := strconv.ParseUint(text, 8, 9)
	if err != nil || parsed&0o600 != 0o600 {
		return errors.New("want permissions that let the owner read and write, such as 600 or 660")
	}
	*m = fileMode(parsed)
	return nil
}
