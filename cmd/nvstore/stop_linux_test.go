package main

// These tests are of how work, and a script around any command, is stopped.

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// started is a command whose standard output is read as it comes.
type started struct {
	*exec.Cmd
	lines *bufio.Reader
}

func (s sandbox) start(command *exec.Cmd) started {
	out, err := command.StdoutPipe()
	s.check(errors.Join(err, command.Start()))
	return started{command, bufio.NewReader(out)}
}

// worker starts work on one job that has one attempt, and returns the number that the job's script prints.
func (s sandbox) worker(settings, flags, script string) (started, int) {
	s.run(statusDone, "create s q --kind queue --max-attempts 1 "+settings)
	s.run(statusDone, "push s q job")
	s.write("script", script)
	work := s.start(s.command("work s q " + flags + " -- sh script"))
	line, err := work.lines.ReadString('\n')
	s.check(err)
	number, err := strconv.Atoi(strings.TrimSpace(line))
	s.check(err)
	return work, number
}

// finish wants the rest of the output, which ends when the last process that holds the pipe has, and a status.
func (s sandbox) finish(c started, output string, want status) {
	s.Helper()
	rest, err := io.ReadAll(c.lines)
	s.check(err)
	if complaints := s.wait(c.Cmd, want); string(rest) != output {
		s.Errorf("the output is %q, want %q\n%s", rest, output, complaints)
	}
}

func (s sandbox) wantJob(words ...string) {
	s.Helper()
	listed := s.run(statusDone, "jobs s q --json")
	for _, word := range words {
		if !strings.Contains(listed, word) {
			s.Errorf("the job is %s, want %s", listed, word)
		}
	}
}

const terminated = 128 + status(syscall.SIGTERM)

func TestAServiceManagersSignalReleasesTheJob(t *testing.T) {
	for name, c := range map[string]struct {
		script   string
		jobFirst bool
	}{
		"dies":                {"echo $$; exec sleep 60", false},
		"dies first":          {"echo $$; exec sleep 60", true},
		"exits 143 first":     {"trap 'exit 143' TERM; echo $$; while :; do sleep 0.05; done", true},
		"cleans up and fails": {"trap 'sleep 0.3; exit 1' TERM; echo $$; while :; do sleep 0.05; done", false},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSandbox(t)
			work, job := s.worker("", "", c.script)
			if c.jobFirst {
				s.check(syscall.Kill(-job, syscall.SIGTERM))
				time.Sleep(100 * time.Millisecond)
			}
			s.check(work.Process.Signal(syscall.SIGTERM))
			if !c.jobFirst {
				s.check(syscall.Kill(-job, syscall.SIGTERM))
			}
			s.finish(work, "", terminated)
			s.wantJob(`"state":"ready"`, `"attempts":0`)
		})
	}
}

// stubborn has a grandchild that reports SIGTERM, and runs on for a minute unless it is killed.
const stubborn = `(trap 'echo term' TERM; echo $$; i=0; while [ $((i+=1)) -lt 600 ]; do sleep 0.1; done; echo survived) 2>/dev/null & wait`

func TestAJobGetsTermThenKill(t *testing.T) {
	t.Run("at its timeout", func(t *testing.T) {
		s := newSandbox(t)
		work, _ := s.worker("", "--drain --job-timeout 2s --grace 1s", stubborn)
		s.finish(work, "term\n", statusDone)
		s.wantJob(`"state":"dead"`, "timed out after 2s")
	})
	t.Run("after the grace", func(t *testing.T) {
		s := newSandbox(t)
		work, _ := s.worker("--lease 1h", "--grace 1s", stubborn)
		s.check(work.Process.Signal(syscall.SIGTERM))
		s.finish(work, "term\n", terminated)
		s.wantJob(`"state":"ready"`, `"attempts":0`)
	})
	t.Run("when its lease is lost", func(t *testing.T) {
		s := newSandbox(t)
		work, _ := s.worker("--lease 2s", "--drain --grace 1s", stubborn)
		s.check(work.Process.Signal(syscall.SIGSTOP))
		time.Sleep(2100 * time.Millisecond)
		s.check(work.Process.Signal(syscall.SIGCONT))
		s.finish(work, "term\n", statusDone)
	})
	t.Run("when it has failed", func(t *testing.T) {
		s := newSandbox(t)
		work, _ := s.worker("", "--drain --grace 1s", "mkfifo set; "+strings.NewReplacer("echo $$;", "echo $$; echo >set;", "wait", "read _ <set; exit 1").Replace(stubborn))
		s.finish(work, "term\n", statusDone)
	})
}

func TestGraceCanOutlastTheLease(t *testing.T) {
	s := newSandbox(t)
	work, _ := s.worker("--lease 2s", "--grace 1m", "echo 0; sleep 3; echo finished")
	s.check(work.Process.Signal(syscall.SIGTERM))
	s.finish(work, "finished\n", terminated)
	if listed := s.run(statusDone, "jobs s q --json"); listed != "" {
		t.Errorf("not acked: %s", listed)
	}
}

func TestWhatAJobLeavesRunningEndsWithTheWorker(t *testing.T) {
	s := newSandbox(t)
	work, _ := s.worker("", "--grace 1s", strings.Replace(stubborn, "wait", "", 1))
	s.until(func() bool { return s.run(statusDone, "len s q") == "0\n" })
	s.check(work.Process.Signal(syscall.SIGTERM))
	s.finish(work, "term\n", terminated)
}

// inTerminal starts a bash script in a terminal of its own, and returns the side that a user has.
func (s sandbox) inTerminal(script string) (*exec.Cmd, *os.File) {
	if _, err := exec.LookPath("bash"); err != nil {
		s.Skip(err)
	}
	user, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		s.Skip(err)
	}
	s.Cleanup(func() { _ = user.Close() })
	s.check(unix.IoctlSetPointerInt(int(user.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(user.Fd()), unix.TIOCGPTN)
	s.check(err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	s.check(err)
	bash := exec.CommandContext(s.Context(), "bash", "-c", script)
	bash.Dir, bash.Env, bash.SysProcAttr = s.dir, append(os.Environ(), "TERM=xterm"), &syscall.SysProcAttr{Setsid: true, Setctty: true}
	bash.Stdin, bash.Stdout, bash.Stderr = terminal, terminal, terminal
	s.check(errors.Join(bash.Start(), terminal.Close()))
	return bash, user
}

func TestAJobThatReadsTheTerminalStopsNoOther(t *testing.T) {
	s := newSandbox(t)
	s.run(statusDone, "create s q --kind queue --max-attempts 1")
	s.run(statusDone, "push s q asks signals works")
	s.write("script", `case $(cat) in asks) read _ </dev/tty;; signals) sleep 0.2; kill -KILL 0;; works) sleep 1; echo worked >out;; esac`)
	bash, user := s.inTerminal("nvstore work s q -j 3 --drain --job-timeout 1m -- sh script")
	shown, _ := io.ReadAll(user) // it ends with an error
	if s.check(bash.Wait()); s.read("out") != "worked\n" || strings.Contains(string(shown), "timed out") {
		t.Errorf("the terminal shows %s", shown)
	}
	s.wantJob("/dev/tty")
}

func TestCtrlCStopsAShellLoop(t *testing.T) {
	for line, sign := range map[string]string{
		"push s d":                       "Ctrl-D",
		"pop s d --all --wait 1h":        "value",
		"work s q -- cat":                "value",
		"top s":                          "\x1b[H",
		"metrics s --listen 127.0.0.1:0": "serving",
	} {
		t.Run(line, func(t *testing.T) {
			s := newSandbox(t)
			s.run(statusDone, "create s q --kind queue")
			s.run(statusDone, "push s q value")
			s.run(statusDone, "push s d value")
			bash, user := s.inTerminal("for i in 1; do nvstore " + line + "; echo went on; done")
			for shown, next := "", make([]byte, 1); !strings.Contains(shown, sign); shown += string(next) {
				_, err := user.Read(next)
				s.check(err)
			}
			_, err := user.Write([]byte{3})
			s.check(err)
			shown, _ := io.ReadAll(user) // it ends with an error
			if _ = bash.Wait(); strings.Contains(string(shown), "went on") {
				t.Errorf("the loop went on: %q", shown)
			}
		})
	}
}

func TestAShellSeesStatus130(t *testing.T) {
	s := newSandbox(t)
	s.run(statusDone, "create s q --kind queue")
	s.run(statusDone, "push s q value")
	script := exec.CommandContext(t.Context(), "sh", "-c", `nvstore work s q -- sh -c 'kill -INT $PPID'; echo $?`)
	script.Dir = s.dir
	if output, _ := script.Output(); string(output) != "130\n" {
		t.Errorf("the status is %q", output)
	}
}
