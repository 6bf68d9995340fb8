package main

import (
	"context"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"
)

// lastWriteTimeout is how long a write may still take after Ctrl-C.
const lastWriteTimeout = 200 * time.Millisecond

// outputOf returns standard output, for bytes that the store does not lose by writing them.
// Its writes end at Ctrl-C, even while they wait for a reader that has stalled.
func outputOf(command *cobra.Command) io.Writer { return output{command.Context()} }

type output struct{ ctx context.Context }

func (o output) Write(p []byte) (int, error) {
	lasting, abandon := context.WithCancel(context.Background())
	defer abandon()
	defer context.AfterFunc(o.ctx, func() { time.AfterFunc(lastWriteTimeout, abandon) })()
	return abandonable(lasting, func() (int, error) { return os.Stdout.Write(p) })
}
