package main

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore/cmd/nvstore/internal/lines"
)

// formatFlags adds -0 and --raw, and returns a function that gives the choice.
func formatFlags(command *cobra.Command, raw string) func() lines.Format {
	nul := command.Flags().BoolP("null", "0", false, "values are exact bytes, each ended by a NUL")
	whole := command.Flags().Bool("raw", false, raw)
	command.MarkFlagsMutuallyExclusive("null", "raw")
	return func() lines.Format {
		switch {
		case *nul:
			return lines.NUL
		case *whole:
			return lines.Raw
		default:
			return lines.Text
		}
	}
}

// input is a file whose reads end with a context, even while they wait on a pipe or a terminal.
type input struct {
	ctx  context.Context
	file *os.File
	// size is that of a regular file, and otherwise -1.
	size int64
	// scratch is where a read that may be abandoned puts its bytes.
	scratch []byte
}

// openInput opens a file, or standard input for "-".
func openInput(ctx context.Context, path string) (*input, error) {
	in := &input{ctx: ctx, file: os.Stdin, size: -1}
	if path != "-" {
		var err error
		// Opening a named pipe waits for its writer.
		if in.file, err = abandonable(ctx, func() (*os.File, error) { return os.Open(path) }); err != nil {
			return nil, err
		}
	}
	info, err := in.file.Stat()
	if err == nil && info.IsDir() {
		err = fmt.Errorf("%s is a directory; name a file", in.file.Name())
	}
	if err != nil {
		in.close()
		return nil, err
	}
	if info.Mode().IsRegular() {
		in.size = info.Size()
	}
	return in, nil
}

func (in *input) close() { _ = in.file.Close() } // it was only read

func (in *input) Read(p []byte) (int, error) {
	if err := in.ctx.Err(); err != nil {
		return 0, err
	}
	if in.size >= 0 {
		return in.file.Read(p)
	}
	if len(in.scratch) < len(p) {
		in.scratch = make([]byte, len(p))
	}
	scratch := in.scratch[:len(p)]
	n, err := abandonable(in.ctx, func() (int, error) { return in.file.Read(scratch) })
	return copy(p, scratch[:n]), err
}

// abandonable runs a call that cannot be interrupted, and stops waiting for it when the context ends.
func abandonable[T any](ctx context.Context, call func() (T, error)) (T, error) {
	type outcome struct {
		result T
		err    error
	}
	done := make(chan outcome, 1)
	go func() {
		result, err := call()
		done <- outcome{result, err}
	}()
	var o outcome
	select {
	case o = <-done:
	case <-ctx.Done():
		select {
		case o = <-done:
		default:
			o.err = ctx.Err()
		}
	}
	return o.result, o.err
}
