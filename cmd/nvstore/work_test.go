//go:build unix

package main

import (
	"bufio"
	"io"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/queue"
)

func init() {
	scriptCommands["jobid"] = findJobID
	// "keep NAME" sets a variable to the last command's output.
	scriptCommands["keep"] = func(ts *testscript.TestScript, _ bool, args []string) {
		ts.Setenv(args[0], strings.TrimSpace(ts.ReadFile("stdout")))
	}
}

// findJobID is "jobid STORE QUEUE BODY": it sets $JOB to the id of the job with that body.
func findJobID(ts *testscript.TestScript, _ bool, args []string) {
	st, err := nvstore.Open(ts.MkAbs(args[0]), nil)
	ts.Check(err)
	defer func() { ts.Check(st.Close()) }()
	q, err := queue.Open(st, args[1], nil)
	ts.Check(err)
	for _, state := range jobStates {
		for job, err := range q.Jobs(state) {
			if ts.Check(err); string(job.Body) == args[2] {
				ts.Setenv("JOB", job.ID.String())
				return
			}
		}
	}
	ts.Fatalf("no job has the body %q", args[2])
}

// startWork runs a script on the first of two jobs, and returns once it has printed a line.
func startWork(t *testing.T, script string) (*exec.Cmd, io.Reader, *queue.Queue) {
	dir := filepath.Join(t.TempDir(), "store")
	st, err := nvstore.Open(dir, nil)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = st.Close() })
	q, err := queue.Open(st, "q", nil)
	if err == nil {
		_, err = q.EnqueueAll(t.Context(), make([][]byte, 2))
	}
	if err != nil {
		t.Fatal(err)
	}
	work := exec.CommandContext(t.Context(), "nvstore", "work", dir, "q", "--", "sh", "-c", script)
	pipe, err := work.StdoutPipe()
	if err == nil {
		err = work.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	output := bufio.NewReader(pipe)
	if _, err := output.ReadString('\n'); err != nil {
		t.Fatal(err)
	}
	return work, output, q
}

func TestWorkTakesItsChildrenWithIt(t *testing.T) {
	t.Parallel()
	work, output, q := startWork(t, "(echo started; sleep 30; echo grandchild) & sleep 30; echo child")
	if err := work.Process.Kill(); err != nil {
		t.Fatal(err)
	}
	// The pipe ends when the last process that holds it has.
	if rest, err := io.ReadAll(output); len(rest) != 0 || err != nil {
		t.Errorf("after the kill came %q, %v", rest, err)
	}
	_ = work.Wait()
	if stats, err := q.Stats(); stats.Ready != 2 || err != nil {
		t.Errorf("the stats are %+v, %v; want both jobs ready", stats, err)
	}
}

func TestWorkFinishesItsJobAtASignal(t *testing.T) {
	t.Parallel()
	work, output, q := startWork(t, "echo started; kill -INT $PPID; sleep 1; echo finished")
	if rest, err := io.ReadAll(output); string(rest) != "finished\n" || err != nil {
		t.Errorf("after the signal came %q, %v", rest, err)
	}
	if _ = work.Wait(); work.ProcessState.ExitCode() != 128+int(syscall.SIGINT) {
		t.Errorf("it ended with %v", work.ProcessState)
	}
	if stats, err := q.Stats(); stats.Acked != 1 || stats.Delivered != 1 || err != nil {
		t.Errorf("the stats are %+v, %v; want one job delivered and acked", stats, err)
	}
}
