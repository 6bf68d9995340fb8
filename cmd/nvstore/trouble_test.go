//go:build unix

package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/nvstore/nvstore"
)

func TestLookingDoesNotWaitForAStalledCheckpoint(t *testing.T) {
	s := newSandbox(t)
	s.write("in", numbered(0, 500_000))
	s.run(statusDone, "create s jobs --kind queue")
	push := s.command("push s q --sync --from in")
	s.check(push.Start())
	defer func() { _, _ = push.Process.Kill(), push.Wait() }()
	s.until(func() bool { return s.command("len s q").Run() == nil })

	namesThePush := func(line string) bool {
		command := s.command(line + " --timeout 100ms")
		s.check(command.Start())
		return strings.Contains(s.wait(command, statusDone), fmt.Sprintf("which pid %d ", push.Process.Pid))
	}
	s.until(func() bool {
		s.check(push.Process.Signal(syscall.SIGCONT))
		s.run(statusDone, "len s q")
		s.check(push.Process.Signal(syscall.SIGSTOP))
		return namesThePush("metrics s")
	})
	for _, line := range []string{"top s -n 1", "ls s", "len s q", "jobs s jobs"} {
		if !namesThePush(line) {
			t.Errorf("%s does not name the stalled process", line)
		}
	}
}

func TestAClosedPipeDoesNotHideDamage(t *testing.T) {
	s := newSandbox(t)
	s.run(statusDone, "push s q rotten")
	intoClosedPipe := func(want status, line string) {
		reader, writer, err := os.Pipe()
		s.check(errors.Join(err, reader.Close()))
		command := s.command(line)
		command.Stdout = writer
		s.check(errors.Join(command.Start(), writer.Close()))
		if complaint := s.wait(command, want); want == statusDone && complaint != "" || strings.Contains(complaint, "pipe") {
			t.Errorf("%s: %s", line, complaint)
		}
	}
	for _, line := range []string{"check s", "inspect s", "history s", "dump s", "graph s q", "top s", "metrics s", "ls s", "len s q", "recover s", "repair s whole"} {
		intoClosedPipe(statusDone, line)
	}
	for _, name := range []string{"s/heap", "s/image"} {
		file, err := os.OpenFile(s.path(name), os.O_WRONLY, 0)
		s.check(err)
		_, err = file.WriteAt([]byte("R"), int64(strings.Index(s.read(name), "rotten")))
		s.check(errors.Join(err, file.Close()))
	}
	for _, line := range []string{"check s", "dump s", "graph s q", "repair s part"} {
		intoClosedPipe(statusDamage, line)
	}
}

func TestRepairOwnsUpToWorkAfterTheCheckpoint(t *testing.T) {
	s := newSandbox(t)
	s.run(statusDone, "push s q durable")
	s.run(statusDone, "repair s closed --from checkpoint")

	st, err := nvstore.Open(s.path("s"), &nvstore.Options{SyncInterval: -1})
	s.check(err)
	defer func() { s.check(st.Close()) }()
	q, err := st.Deque("q")
	s.check(errors.Join(err, q.PushBack([]byte("not yet durable"))))
	s.check(os.Mkdir(s.path("headless"), 0o700))
	for _, name := range []string{"image", "journal"} {
		s.write("headless/"+name, s.read("s/"+name))
	}
	for _, line := range []string{"repair s open --from checkpoint", "repair headless new"} {
		if report := s.run(statusDamage, line); !strings.Contains(report, "after its last checkpoint is missing") {
			t.Errorf("%s:\n%s", line, report)
		}
	}
}

func TestAReadOnlyMountHasAWayOut(t *testing.T) {
	refusal := &fs.PathError{Op: "open", Path: "s/heap", Err: syscall.EROFS}
	if wayOut := wayOutOf(newRoot(), refusal, statusFailed); !strings.Contains(wayOut, "dump") {
		t.Errorf("the way out is %q", wayOut)
	}
}
