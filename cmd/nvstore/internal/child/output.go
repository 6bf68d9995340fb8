package child

import (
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
		p.ended = err == nil
		_ = reader.Close() // a command that writes on gets SIGPIPE
	}()
	return p, nil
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
	err   error
}

func (c *collector) Write(p []byte) (int, error) {
	if len(c.bytes)+len(p) > c.limit {
		c.err = fmt.Errorf("the command's output is over the limit of %d bytes", c.limit)
		return 0, c.err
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
