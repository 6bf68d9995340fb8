//go:build linux

package release

// This file has the first release write stores, which this checkout then takes over.

import (
	"bufio"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

// shown is what the ledger program finds in a store.
type shown struct {
	step        int
	interrupted bool
	contents    string
}

func (b build) show(t *testing.T, store string) (s shown) {
	t.Helper()
	first, contents, _ := strings.Cut(runIn(t, ".", b.ledger, "show", store), "\n")
	must(fmt.Sscanf(first, "step %d interrupted %t", &s.step, &s.interrupted))
	s.contents = contents
	return s
}

func (b build) write(t *testing.T, store string, until int) {
	t.Helper()
	runIn(t, ".", b.ledger, "write", store, strconv.Itoa(until))
}

func requireSame(t *testing.T, what, got, want string) {
	t.Helper()
	gotLines, wantLines := strings.Split(got+"\nthe end", "\n"), strings.Split(want+"\nthe end", "\n")
	for i := range min(len(gotLines), len(wantLines)) {
		if gotLines[i] != wantLines[i] {
			t.Fatalf("%s: line %d is %q, and should be %q", what, i+1, gotLines[i], wantLines[i])
		}
	}
}

// takeOver requires a store to hold what the release, undisturbed, makes of as
// many steps. It must still do so after this checkout has made some more.
func takeOver(t *testing.T, old, current build, store string, leastStep int) shown {
	t.Helper()
	runIn(t, ".", current.command, "check", store)
	found, reference := current.show(t, store), filepath.Join(t.TempDir(), "reference")
	if found.step < leastStep {
		t.Fatalf("the store is at step %d, and had got to %d", found.step, leastStep)
	}
	old.write(t, reference, found.step)
	requireSame(t, "as it was left", found.contents, old.show(t, reference).contents)
	old.write(t, reference, found.step+300)
	current.write(t, store, found.step+300)
	requireSame(t, "after more steps", current.show(t, store).contents, old.show(t, reference).contents)
	return found
}

// requireRefusal runs a command that must fail, and name the reason.
func requireRefusal(t *testing.T, reason, program string, arguments ...string) {
	t.Helper()
	output, err := exec.Command(program, arguments...).CombinedOutput()
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.ExitCode() != 1 || !strings.Contains(string(output), reason) {
		t.Errorf("%v gave %v: %s", arguments, err, output)
	}
}

func closedByRelease(t *testing.T, old, current build) {
	const steps = 2500
	dir := t.TempDir()
	in := func(name string) string { return filepath.Join(dir, name) }
	old.write(t, in("closed"), steps)
	runIn(t, dir, old.command, "snapshot", "closed", "snapshot")
	succeed(t, os.WriteFile(in("dump"), []byte(runIn(t, dir, old.command, "dump", "closed")), 0o600))
	found := takeOver(t, old, current, in("closed"), steps-1)
	requireRefusal(t, "newer", old.command, "ls", in("closed"))

	requireSame(t, "the snapshot", current.show(t, in("snapshot")).contents, found.contents)
	runIn(t, dir, current.command, "load", "loaded", "dump")
	requireSame(t, "the dump", current.show(t, in("loaded")).contents, found.contents)

	// A store that has only just been made.
	runIn(t, dir, old.command, "create", "new", "deque", "--kind", "deque")
	current.write(t, in("new"), steps)
	requireSame(t, "the new store", current.show(t, in("new")).contents, found.contents)
}

// killWhen starts a program, and kills it once ready has returned. It must not have ended by then.
func killWhen(t *testing.T, cmd *exec.Cmd, ready func()) {
	t.Helper()
	cmd.Stderr = t.Output()
	succeed(t, cmd.Start())
	defer func() {
		_ = cmd.Process.Kill() // the status tells
		if err := cmd.Wait(); cmd.ProcessState.Sys().(syscall.WaitStatus).Signal() != syscall.SIGKILL {
			t.Fatalf("%v ended by itself: %v", cmd, err)
		}
	}()
	ready()
}

// kill has a build's ledger killed in mid-work, and returns the last steps that it said were done and durable.
func kill(t *testing.T, b build, store string, beyond int) (done, durable int) {
	t.Helper()
	cmd := exec.Command(b.ledger, "write", store, "1000000000")
	lines := bufio.NewScanner(must(cmd.StdoutPipe()))
	killWhen(t, cmd, func() {
		for (durable == 0 || done <= durable+beyond) && lines.Scan() {
			word, number, _ := strings.Cut(lines.Text(), " ")
			if done = must(strconv.Atoi(number)); word == "durable" && durable == 0 {
				durable = done
			}
		}
		time.Sleep(rand.N(200 * time.Microsecond))
	})
	return done, durable
}

func killedUnderRelease(t *testing.T, old, current build) {
	const least, most = 3, 40
	for kills, interrupted := 0, 0; kills < least || interrupted == 0; kills++ {
		if kills == most {
			t.Fatalf("none of %d kills interrupted an operation", most)
		}
		store := filepath.Join(t.TempDir(), "killed")
		done, durable := kill(t, old, store, rand.N(500))
		if kills == 1 { // as after a power cut
			runIn(t, ".", current.command, "recover", store, "--from-checkpoint")
			done = durable
		}
		if takeOver(t, old, current, store, done).interrupted {
			interrupted++
		}
	}
}

// await polls until a condition holds.
func await(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited a minute for %s", what)
		}
	}
}

// commandsKilledUnderRelease has this checkout's command finish an import, an export and some jobs that the release's began.
func commandsKilledUnderRelease(t *testing.T, old, current build) {
	dir := t.TempDir()
	start := func(arguments ...string) *exec.Cmd {
		cmd := exec.Command(old.command, arguments...)
		cmd.Dir = dir
		return cmd
	}
	exists := func(name string) func() bool {
		return func() bool { info, err := os.Stat(filepath.Join(dir, name)); return err == nil && info.Size() > 0 }
	}
	var text []byte
	for i := range 100_000 {
		text = fmt.Appendf(text, "line %d\n", i)
	}
	succeed(t, os.WriteFile(filepath.Join(dir, "in"), text, 0o600))

	// The release gets only half of its input. A pipe holds less than that, so it has been at work.
	push := start("push", "import", "lines", "--client", "importer", "--from", "/dev/stdin")
	input := must(push.StdinPipe())
	killWhen(t, push, func() { must(input.Write(text[:len(text)/2])) })
	if count := strings.TrimSpace(runIn(t, dir, current.command, "len", "import", "lines")); count == "0" {
		t.Fatal("the release was killed before it had pushed a line")
	}
	runIn(t, dir, current.command, "push", "import", "lines", "--client", "importer", "--from", "in")
	requireSame(t, "the import", runIn(t, dir, current.command, "pop", "import", "lines", "--all"), string(text))

	runIn(t, dir, old.command, "push", "export", "lines", "--from", "in")
	export := []string{"pop", "export", "lines", "--client", "exporter", "--to", "out", "--all"}
	killWhen(t, start(append(export, "--wait", "1h")...), func() { await(t, "the export", exists("out")) })
	runIn(t, dir, current.command, export...)
	requireSame(t, "the export", string(must(os.ReadFile(filepath.Join(dir, "out")))), string(text))

	runIn(t, dir, old.command, "create", "work", "jobs", "--kind", "queue", "--backoff", "1ms")
	runIn(t, dir, old.command, "push", "work", "jobs", "first", "second")
	worker := start("work", "work", "jobs", "--", "sh", "-c", `cat >began; while kill -0 $PPID; do sleep 0.05; done >/dev/null 2>&1`)
	killWhen(t, worker, func() {
		await(t, "the job", exists("began"))
		requireRefusal(t, "release", current.command, "ls", filepath.Join(dir, "work"))
	})
	output := runIn(t, dir, current.command, "work", "work", "jobs", "--drain", "--", "sh", "-c", `echo "$(cat) $NVSTORE_JOB_ATTEMPT"`)
	if output != "first 2\nsecond 1\n" && output != "second 1\nfirst 2\n" {
		t.Errorf("the jobs ran as %q", output)
	}
	for _, store := range []string{"import", "export", "work"} {
		runIn(t, dir, current.command, "check", store)
	}
}
