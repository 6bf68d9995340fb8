package main

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"go/build"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
)

// sandbox runs nvstore in a directory of its own, whose store is "s".
type sandbox struct {
	*testing.T
	dir string
}

func newSandbox(t *testing.T) sandbox {
	t.Parallel()
	return sandbox{t, t.TempDir()}
}

func (s sandbox) check(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s sandbox) path(name string) string { return filepath.Join(s.dir, name) }

func (s sandbox) read(name string) string {
	s.Helper()
	text, err := os.ReadFile(s.path(name))
	s.check(err)
	return string(text)
}

func (s sandbox) write(name, text string) { s.check(os.WriteFile(s.path(name), []byte(text), 0o600)) }

func (s sandbox) command(line string) *exec.Cmd {
	command := exec.CommandContext(s.Context(), "nvstore", strings.Fields(line)...)
	command.Dir, command.Stderr = s.dir, new(strings.Builder)
	return command
}

// run wants a status, and returns standard output.
func (s sandbox) run(want status, line string) string {
	s.Helper()
	var out strings.Builder
	command := s.command(line)
	command.Stdout = &out
	s.check(command.Start())
	s.wait(command, want)
	return out.String()
}

// wait wants a status, and returns standard error.
func (s sandbox) wait(command *exec.Cmd, want status) string {
	s.Helper()
	if err := command.Wait(); command.ProcessState.ExitCode() != int(want) {
		s.Fatalf("%v: %v, want status %d\n%s", command.Args, err, want, command.Stderr)
	}
	return fmt.Sprint(command.Stderr)
}

// watch opens the store in this process, and returns a function that gives the length of "q".
func (s sandbox) watch() func() int {
	st, err := nvstore.Open(s.path("s"), nil)
	s.check(err)
	s.Cleanup(func() { s.check(st.Close()) })
	q, err := st.Deque("q")
	s.check(err)
	return func() int {
		length, err := q.Len()
		s.check(err)
		return length
	}
}

func (s sandbox) until(condition func() bool) {
	s.Helper()
	for deadline := time.Now().Add(time.Minute); !condition(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			s.Fatal("waited in vain")
		}
	}
}

// killAndRerun runs a command to its end, and returns the number of kills. Up to most runs are
// killed: every third at a random moment, and the others once they have changed what progress returns.
func (s sandbox) killAndRerun(line string, progress func() int, most int) (kills int) {
	s.Helper()
	for lifetime := 10 * time.Millisecond; kills < most; kills++ {
		command, before, began := s.command(line), progress(), time.Now()
		s.check(command.Start())
		ended := make(chan error, 1)
		go func() { ended <- command.Wait() }()
		if kills%3 == 2 {
			time.Sleep(rand.N(lifetime))
		} else {
			for len(ended) == 0 && progress() == before {
				time.Sleep(50 * time.Microsecond)
			}
			lifetime = time.Since(began) + time.Millisecond
		}
		_ = command.Process.Kill() // it may have ended
		if err := <-ended; err == nil {
			return kills
		} else if command.ProcessState.Exited() {
			s.Fatalf("%s: %v\n%s", line, err, command.Stderr)
		}
	}
	s.run(statusDone, line)
	return kills
}

// goSource returns at least some lines of the Go distribution, none of them blank.
func goSource(t *testing.T, count int) string {
	var text strings.Builder
	err := filepath.WalkDir(filepath.Join(build.Default.GOROOT, "src")+"/", func(path string, entry fs.DirEntry, err error) error {
		if count <= 0 {
			return fs.SkipAll
		}
		if err != nil || entry.IsDir() || filepath.Ext(path) != ".go" {
			return err
		}
		source, err := os.ReadFile(path)
		for line := range strings.Lines(string(source)) {
			if line = strings.TrimRight(line, "\r\n"); line != "" {
				text.WriteString(line + "\n")
				count--
			}
		}
		return err
	})
	if err != nil || count > 0 {
		t.Fatalf("the Go sources are %d lines short: %v", count, err)
	}
	return text.String()
}

func numbered(from, to int) string {
	var text strings.Builder
	for i := from; i < to; i++ {
		fmt.Fprintf(&text, "%07d\n", i)
	}
	return text.String()
}

func (s sandbox) sizeOf(name string) func() int {
	return func() int {
		info, err := os.Stat(s.path(name))
		if err != nil {
			return 0
		}
		return int(info.Size())
	}
}

func TestAFileGoesThroughOnceUnderKills(t *testing.T) {
	const wantedKills = 30
	s := newSandbox(t)
	text, length := goSource(t, 100_000), s.watch()
	// How far a run gets before its kill depends on the machine, so the file grows until there have been enough.
	var whole string
	pushKills, popKills := 0, 0
	for pushKills < wantedKills || popKills < wantedKills {
		whole += text
		s.write("in", whole)
		pushKills += s.killAndRerun("push s q --client a --from in", length, wantedKills)
		if pushKills >= wantedKills {
			popKills += s.killAndRerun("pop s q --client b --to out --all", s.sizeOf("out"), wantedKills)
		}
	}
	t.Logf("%d lines, %d kills of push and %d of pop", strings.Count(whole, "\n"), pushKills, popKills)
	if s.read("out") != whole {
		t.Error("the output differs from the input")
	}
	if listed := s.run(statusDone, "ls s"); strings.Contains(listed, "nvstore.") || length() != 0 {
		t.Errorf("left behind:\n%s", listed)
	}
	s.run(statusDone, "check s")
}

func TestKilledPopsShareAContainer(t *testing.T) {
	s := newSandbox(t)
	want := numbered(0, 20_000)
	s.write("in", want)
	s.run(statusDone, "push s q --from in")
	t.Run("consumers", func(t *testing.T) {
		for _, name := range []string{"a", "b"} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				sandbox{t, s.dir}.killAndRerun("pop s q --all --client "+name+" --to "+name, s.sizeOf(name), 6)
			})
		}
	})
	if got := strings.Join(slices.Sorted(strings.Lines(s.read("a")+s.read("b"))), ""); got != want {
		t.Errorf("the two files hold %d bytes, want each of %d once", len(got), len(want))
	}
	s.run(statusDone, "check s")
}

func TestAReaderThatLeavesLosesNothing(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux tells a writer how much of a pipe is unread")
	}
	s := newSandbox(t)
	s.write("in", numbered(0, 3000))
	s.run(statusDone, "push s q --from in")
	next := 0
	for _, lines := range []int{0, 1, 2000} {
		command := s.command("pop s q --all")
		out, err := command.StdoutPipe()
		s.check(errors.Join(err, command.Start()))
		want := numbered(next, next+lines)
		got := make([]byte, len(want))
		_, err = io.ReadFull(out, got)
		s.check(errors.Join(err, out.Close()))
		if complaint := s.wait(command, statusDone); complaint != "" || string(got) != want {
			t.Fatalf("reading %d lines from line %d: %.30q, %s", lines, next, got, complaint)
		}
		next += lines
	}

	// Like head, this reader takes whatever the pipe holds.
	command := s.command("pop s q --all")
	out, err := command.StdoutPipe()
	s.check(errors.Join(err, command.Start()))
	time.Sleep(200 * time.Millisecond)
	_, err = bufio.NewReader(out).ReadString('\n')
	s.check(errors.Join(err, out.Close()))
	s.wait(command, statusDone)

	command = s.command("pop s q --all")
	command.Stdout, err = os.OpenFile("/dev/full", os.O_WRONLY, 0)
	s.check(errors.Join(err, command.Start()))
	s.wait(command, statusFailed)

	if rest := s.run(statusDone, "pop s q --all"); rest != numbered(next+1, 3000) {
		t.Errorf("%d values are left, from %.8q; want those from %d", strings.Count(rest, "\n"), rest, next+1)
	}
}

func TestInterruptEndsAWait(t *testing.T) {
	const interrupted = 128 + status(syscall.SIGINT)
	s := newSandbox(t)
	length := s.watch()

	push := s.command("push s q")
	in, err := push.StdinPipe()
	s.check(errors.Join(err, push.Start()))
	_, err = io.WriteString(in, "arrived\nunfinis")
	s.check(err)
	s.until(func() bool { return length() == 1 })
	s.check(push.Process.Signal(os.Interrupt))
	complaint := s.wait(push, interrupted)

	var out strings.Builder
	pop := s.command("pop s q --all --wait 1h")
	pop.Stdout = &out
	s.check(pop.Start())
	s.until(func() bool { return length() == 0 })
	s.check(pop.Process.Signal(os.Interrupt))
	if complaint += s.wait(pop, interrupted); complaint != "" || out.String() != "arrived\n" {
		t.Errorf("output %q, error %q", out.String(), complaint)
	}
}

func TestInterruptEndsWorkThatIsUnderWay(t *testing.T) {
	s := newSandbox(t)
	s.write("in", strings.Repeat("some text\n", 30_000))
	s.run(statusDone, "push s q --from in")
	const interrupted = 128 + status(syscall.SIGINT)
	// Each has more to say than a pipe holds, or never ends, and nobody reads on.
	for _, line := range []string{"dump s", "graph s q --ends 1000", "top s --interval 1ms"} {
		command := s.command(line)
		out, err := command.StdoutPipe()
		s.check(errors.Join(err, command.Start()))
		_, err = out.Read(make([]byte, 1))
		s.check(errors.Join(err, command.Process.Signal(os.Interrupt)))
		if complaint := s.wait(command, interrupted); complaint != "" {
			t.Errorf("%s: %s", line, complaint)
		}
	}
	load := s.command("load other")
	in, err := load.StdinPipe()
	s.check(errors.Join(err, load.Start()))
	dump := s.run(statusDone, "dump s")
	_, err = io.WriteString(in, dump[:len(dump)/2])
	s.check(errors.Join(err, load.Process.Signal(os.Interrupt)))
	if s.wait(load, interrupted); s.run(statusDone, "ls other --json") != "[]\n" {
		t.Error("the load left something behind")
	}
}

func TestAKilledLoadLeavesNothing(t *testing.T) {
	s := newSandbox(t)
	dump := `{"container":"d","kind":"deque"}` + "\n" + strings.Repeat(`{"value":"some text"}`+"\n", 30_000)
	load := s.command("load s")
	in, err := load.StdinPipe()
	s.check(errors.Join(err, load.Start()))
	_, err = io.WriteString(in, dump) // more than a pipe holds, so the load is under way
	s.check(errors.Join(err, load.Process.Kill()))
	s.wait(load, -1)
	if listed := s.run(statusDone, "ls s --json"); listed != "[]\n" {
		t.Errorf("left behind: %s", listed)
	}
	if report := s.run(statusDone, "check s --json"); !strings.Contains(report, `"blocks": 0`) {
		t.Errorf("not freed: %s", report)
	}
}

func TestADamagedValueIsNeverPrinted(t *testing.T) {
	s := newSandbox(t)
	s.run(statusDone, "push s q before rotten-1 between rotten-2 after")
	heap, err := os.OpenFile(s.path("s/heap"), os.O_RDWR, 0)
	s.check(err)
	contents, err := io.ReadAll(heap)
	s.check(err)
	for _, victim := range []string{"rotten-1", "rotten-2"} {
		_, err = heap.WriteAt([]byte("R"), int64(bytes.Index(contents, []byte(victim))))
		s.check(err)
	}
	s.check(heap.Close())

	if dump := s.run(statusDamage, "dump s"); strings.Contains(dump, "otten") || !strings.Contains(dump, `"values":3,"damaged":2`) {
		t.Errorf("dump:\n%s", dump)
	}
	printed := s.run(statusDamage, "pop s q -n 2")
	s.run(statusDamage, "pop s q --all --client c --to out")
	if got := printed + s.read("out"); got != "before\nbetween\nafter\n" {
		t.Errorf("popped %q", got)
	}
}
