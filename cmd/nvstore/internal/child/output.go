package child

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"
)

// pipe copies what a command writes.
type pipe struct {
	reader, writer *os.File
	copied         chan struct{}
	// ended says that every writer closed the pipe.
	ended bool
}

func pipeTo(destination io.Writer) (*pipe, error) {
	reader, writer, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	p := &pipe{reader: reader, writer: writer, copied: make(chan struct{})}
	go func() {
		defer close(p.copied)
		_, err := io.Copy(destination, reader)
		p.ended = err == nil || errors.Is(err, os.ErrDeadlineExceeded) && p.copyRest(destination)
		_ = reader.Close() // a command that writes on gets SIGPIPE
	}()
	return p, nil
}

// copyRest copies what the pipe holds, since the time may have gone in waiting for a slow destination.
// It reports whether that was all.
func (p *pipe) copyRest(destination io.Writer) bool {
	const largestPipe, wait = 1 << 20, 250 * time.Millisecond
	_ = p.reader.SetReadDeadline(time.Now().Add(wait)) // a pipe has deadlines
	rest, unread := io.ReadAll(io.LimitReader(p.reader, largestPipe+1))
	_, unwritten := destination.Write(rest)
	return unread == nil && unwritten == nil && len(rest) <= largestPipe
}

// handedOver closes this process's copy of the end that the command writes to.
func (p *pipe) handedOver() { _ = p.writer.Close() }

// finish waits for the last writer until a deadline, and reports whether all was copied.
func (p *pipe) finish(deadline time.Time) bool {
	_ = p.reader.SetReadDeadline(deadline) // it fails if the copy is over
	<-p.copied
	return p.ended
}

// collector keeps what is written to it, up to a limit.
type collector struct {
	bytes []byte
	limit int
	echo  bool
	err   error
}

func (c *collector) Write(p []byte) (int, error) {
	if c.err == nil && len(c.bytes)+len(p) > c.limit {
		c.bytes, c.err = nil, fmt.Errorf("the command's output is over the limit of %d bytes", c.limit)
	}
	switch {
	case c.err != nil && c.echo:
		return os.Stdout.Write(p)
	case c.err != nil:
		return 0, c.err
	case c.echo:
		_, _ = os.Stdout.Write(p) // what is collected is not lost
	}
	c.bytes = append(c.bytes, p...)
	return len(p), nil
}

// tail passes what is written to it on to standard error, and keeps the end.
type tail struct{ last []byte }

func (t *tail) Write(p []byte) (int, error) {
	const kept = 900          // with an exit status, this fits a job's last error
	_, _ = os.Stderr.Write(p) // a lost message is no reason to fail the command
	t.last = append(t.last, p[max(0, len(p)-kept):]...)
	t.last = t.last[max(0, len(t.last)-kept):]
	return len(p), nil
}

func (t *tail) String() string { return strings.TrimSpace(strings.ToValidUTF8(string(t.last), "")) }
