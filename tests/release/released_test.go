//go:build linux

package release

// This file builds the first release, and holds this checkout against it. The release's source
// is kept in testdata, so that a checkout with no history, or with another, tests the same.

import (
	"bytes"
	"crypto/sha256"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var released = flag.Bool("released", false, "build the first release, and run its stores and programs against this checkout")

// The archive is commit 814cde81378c91b6c15e6e137ba68a80ff6f9be0, less .ci, docs, scripts and tests. It is never made again.
const (
	releaseArchive = "testdata/release1.tar.gz"
	releaseDigest  = "5fd1931f3e73d8be263a2f80e9899ed3dfb1a44b7c7a173f293ce265915a08f7"
)

// build is one version's programs.
type build struct{ source, command, ledger string }

func buildFrom(t *testing.T, source string) build {
	dir := t.TempDir()
	b := build{source, filepath.Join(dir, "nvstore"), filepath.Join(dir, "ledger")}
	runIn(t, source, "go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", b.command, "./cmd/nvstore")
	runIn(t, source, "go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", b.ledger, must(filepath.Abs("testdata/ledger/main.go")))
	return b
}

// runIn returns what a program prints. The program must succeed.
func runIn(t *testing.T, dir, program string, arguments ...string) string {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.CommandContext(t.Context(), program, arguments...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s%s", cmd, err, output, &stderr)
	}
	return string(output)
}

func TestReleased(t *testing.T) {
	if !*released {
		t.Skip("needs -released")
	}
	if digest := fmt.Sprintf("%x", sha256.Sum256(must(os.ReadFile(releaseArchive)))); digest != releaseDigest {
		t.Fatalf("%s is not the release: its SHA-256 is %s", releaseArchive, digest)
	}
	source := t.TempDir()
	runIn(t, ".", "tar", "-xzf", releaseArchive, "-C", source)
	old, current := buildFrom(t, source), buildFrom(t, must(filepath.Abs(checkout)))
	for name, test := range map[string]func(t *testing.T, old, current build){
		"programs": releasedPrograms, "scripts": releasedScripts, "flags": releasedFlags, "reports": releasedReports,
		"closed": closedByRelease, "killed": killedUnderRelease, "commands": commandsKilledUnderRelease,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, old, current)
		})
	}
}

// requirePasses fails unless the output of go test -v has so many passes.
func requirePasses(t *testing.T, output, prefix string, want int) {
	t.Helper()
	if got := strings.Count(output, "--- PASS: "+prefix); got < want {
		t.Fatalf("%d of %s passed, and not %d:\n%s", got, prefix, want, output)
	}
}

// sharedByTests stands in for a helper that the release kept in a file with internal imports.
const sharedByTests = `package nvstore_test

import "sync"

func together(workers int, work func(worker int)) {
	var group sync.WaitGroup
	for worker := range workers {
		group.Go(func() { work(worker) })
	}
	group.Wait()
}

func errorOf[T any](_ T, err error) error { return err }
`

// releasedPrograms runs, as another module, the release's examples and those of its tests that use only its API.
func releasedPrograms(t *testing.T, old, current build) {
	dir := t.TempDir()
	put := func(name string, contents []byte) {
		path := filepath.Join(dir, name)
		succeed(t, os.MkdirAll(filepath.Dir(path), 0o700))
		succeed(t, os.WriteFile(path, contents, 0o600))
	}
	for _, pattern := range []string{"*_test.go", "*/example_test.go", "*/*/example_test.go"} {
		for _, path := range must(filepath.Glob(filepath.Join(old.source, pattern))) {
			if text := must(os.ReadFile(path)); !bytes.Contains(text, []byte(module+"/internal/")) {
				put(must(filepath.Rel(old.source, path)), text)
			}
		}
	}
	put("shared_test.go", []byte(sharedByTests))
	for _, name := range []string{"go.mod", "go.sum"} {
		put(name, must(os.ReadFile(filepath.Join(current.source, name))))
	}
	runIn(t, dir, "go", "mod", "edit", "-module", "example.com/user", "-require", module+"@v0.0.0", "-replace", module+"="+current.source)
	output := runIn(t, dir, "go", "test", "-v", "-short", "-count=1", "-vet=off", "-ldflags=-s -w", "./...")
	requirePasses(t, output, "Example", 14)
	requirePasses(t, output, "Test", 40)
}

// unpromised is the lines of the release's scripts that ask for what docs/compatibility.md does not keep, and what stands in for each.
var unpromised = map[string]string{
	// The wording of errors, notices and a picture.
	`(! )?stderr .*`:                        "",
	`stdout 'label="delayed".*\n.*issued.*`: "",
	// This was refused, and now has a meaning.
	`status 2 nvstore push s open --key k a b\n.*\n.*`: "",
	// A dump's first line has its version.
	`exec nvstore dump s\ncmp stdout all.jsonl`: "exec sh -c 'nvstore dump s | sed 1s/[0-9]/1/'\ncmp stdout all.jsonl",
}

// releasedScripts runs the release's own scripts of its commands, with this checkout's command.
func releasedScripts(t *testing.T, old, current build) {
	dir := t.TempDir()
	scripts, runner := filepath.Join(dir, "testdata/script"), filepath.Join(dir, "runner")
	succeed(t, os.MkdirAll(scripts, 0o700))
	for _, path := range must(filepath.Glob(filepath.Join(old.source, "cmd/nvstore/testdata/script/*.txtar"))) {
		script := must(os.ReadFile(path))
		for lines, instead := range unpromised {
			script = regexp.MustCompile("(?m)^"+lines+"$").ReplaceAllLiteral(script, []byte(instead))
		}
		succeed(t, os.WriteFile(filepath.Join(scripts, filepath.Base(path)), script, 0o600))
	}
	runIn(t, current.source, "go", "test", "-c", "-vet=off", "-ldflags=-s -w", "-o", runner, "./cmd/nvstore")
	requirePasses(t, runIn(t, dir, runner, "-test.run=^TestScript$", "-test.v"), "TestScript/", 22)
}

// requireKept fails unless all that a pattern finds in the release's output is found in this checkout's.
func requireKept(t *testing.T, what, pattern, old, current string) {
	t.Helper()
	find := func(text string) (found []string) {
		for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
			found = append(found, match[1])
		}
		return slices.Compact(slices.Sorted(slices.Values(found)))
	}
	before, now := find(old), find(current)
	if len(before) == 0 {
		t.Errorf("%s: nothing in the release's output matches %s:\n%s", what, pattern, old)
	}
	if lost := slices.DeleteFunc(before, func(name string) bool { return slices.Contains(now, name) }); len(lost) != 0 {
		t.Errorf("%s has lost %q", what, lost)
	}
}

func releasedFlags(t *testing.T, old, current build) {
	commands := regexp.MustCompile(`(?m)^  ([a-z]+)  +[A-Z]`).FindAllStringSubmatch(runIn(t, ".", old.command, "--help"), -1)
	if len(commands) != 32 {
		t.Fatalf("the release's help shows %d commands", len(commands))
	}
	for _, command := range commands {
		before, now := runIn(t, ".", old.command, command[1], "--help"), runIn(t, ".", current.command, command[1], "--help")
		requireKept(t, command[1], `(?m)^ +(?:-\w, )?(--[\w-]+)`, before, now)
		requireKept(t, command[1], `(?m)^ +(-\w, --[\w-]+)`, before, now)
	}
}

// releasedReports compares the fields of reports, and the names of metrics, on one store.
func releasedReports(t *testing.T, old, current build) {
	dir := t.TempDir()
	kill(t, old, filepath.Join(dir, "s"), 0)
	runIn(t, dir, old.command, "recover", "s")
	const fields = `"(\w+)":`
	reports := [][2]string{
		{"ls s --json", fields}, {"inspect s --json", fields}, {"check s --json", fields}, {"history s --json", fields},
		{"jobs s jobs --json", fields}, {"jobs s jobs --state dead --json", fields}, {"metrics s", `(?m)^# TYPE (.*)`},
	}
	var before []string
	for _, report := range reports {
		before = append(before, runIn(t, dir, old.command, strings.Fields(report[0])...))
	}
	for i, report := range reports {
		requireKept(t, report[0], report[1], before[i], runIn(t, dir, current.command, strings.Fields(report[0])...))
	}
}
