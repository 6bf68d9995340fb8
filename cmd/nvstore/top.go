package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/monitor"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/shell"
	"github.com/nvstore/nvstore/internal/sample"
)

func init() { register(groupOperate, topCommand) }

// restFactor keeps sampling to a tenth of the time, however large the store.
const restFactor = 9

type top struct {
	title    string
	interval time.Duration
	frames   uint
	sample   func(*nvstore.Store) (*sample.Sample, error)
}

func topCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "top STORE",
		Short: "Watch lengths, rates, clients and durability lag",
		Long: `Shows a store live, until q or Ctrl-C. With --frames, or when the output is not a
terminal, it prints one frame after another.

A length such as 100,001+ is a lower bound: that kind keeps no count, and counting
stopped at --walk. Rates start with the second frame.`,
		Example: `  nvstore top jobs.nv
  nvstore top jobs.nv --frames 2 --interval 5s`,
		Annotations:       onlyLooks,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(0),
	}
	t := top{interval: time.Second, sample: samplingFlag(command)}
	command.Flags().Var(newDuration(&t.interval), "interval", "the time between frames")
	command.Flags().UintVarP(&t.frames, "frames", "n", 0, "print this many frames and stop")
	command.RunE = func(command *cobra.Command, args []string) error {
		if t.title = args[0]; t.interval == 0 || t.frames == 0 && command.Flags().Changed("frames") {
			return usagef("--interval and --frames cannot be 0")
		}
		return withStore(command, args[0], func(st *nvstore.Store) (err error) {
			if t.frames != 0 || !monitor.IsScreen(os.Stdout) {
				return t.watch(command.Context(), st, func(now, before *sample.Sample) error {
					_, err := fmt.Fprint(outputOf(command), strings.Join(monitor.Frame(now, t.title, before, 0), "\n"), "\n\n")
					return err
				})
			}
			screen, err := monitor.OpenScreen(os.Stdin, os.Stdout)
			if err != nil {
				return err
			}
			defer func() { err = cmp.Or(err, screen.Close()) }()
			return t.display(command.Context(), st, screen)
		})
	}
	return command
}

var errQuit = errors.New("quit")

func (t *top) display(ctx context.Context, st *nvstore.Store, screen *monitor.Screen) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	go func() {
		for key := range screen.Keys {
			switch key {
			case 'q', 'Q':
				stop(errQuit)
			case monitor.CtrlC:
				shell.InterruptGroup()
			}
		}
	}()
	err := t.watch(ctx, st, func(now, before *sample.Sample) error {
		return screen.Draw(monitor.Frame(now, t.title, before, screen.Height()))
	})
	if errors.Is(err, errQuit) {
		return nil
	}
	return err
}

func (t *top) watch(ctx context.Context, st *nvstore.Store, draw func(now, before *sample.Sample) error) error {
	var before *sample.Sample
	for frame := uint(1); ; frame++ {
		start := time.Now()
		now, err := t.sample(st)
		if err != nil {
			return err
		}
		// The cap keeps a process that was suspended in mid-sample from resting for hours.
		rest := max(t.interval, min(restFactor*time.Since(start), 30*time.Second))
		if err := draw(now, before); err != nil || frame == t.frames {
			return cmp.Or(err, now.Err())
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(rest):
			before = now
		}
	}
}
