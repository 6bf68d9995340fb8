//go:build linux

package release

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nvstore/nvstore/internal/testbed"
)

func glob(patterns ...string) (paths []string) {
	for _, pattern := range patterns {
		paths = append(paths, must(filepath.Glob(filepath.Join(checkout, pattern)))...)
	}
	return paths
}

func pages() []string { return glob("README.md", "docs/*.md") }

// blocks returns a page's fenced blocks of a language.
func blocks(page, language string) (texts []string) {
	fence := regexp.MustCompile("(?ms)^```" + language + "\n(.*?)^```$")
	for _, match := range fence.FindAllStringSubmatch(string(must(os.ReadFile(page))), -1) {
		texts = append(texts, match[1])
	}
	return texts
}

// Go code in the manual is a whole program, which runs here, or lines of an example, which go test runs.
func TestCodeInTheManualRuns(t *testing.T) {
	var examples []string
	for _, file := range glob("example*_test.go", "queue/example*_test.go", "queue/*/example*_test.go", "sqs/example*_test.go", "ui/example*_test.go", "nvtest/example*_test.go") {
		for line := range strings.Lines(string(must(os.ReadFile(file)))) {
			examples = append(examples, strings.TrimSpace(line))
		}
	}
	programs := 0
	for _, page := range pages() {
		for _, code := range blocks(page, "go") {
			if strings.HasPrefix(code, "package main") {
				programs++
				runProgram(t, code)
				continue
			}
			for line := range strings.Lines(code) {
				if !slices.Contains(examples, strings.TrimSpace(line)) {
					t.Errorf("%s shows a line that is in no example: %s", page, line)
				}
			}
		}
	}
	if programs == 0 {
		t.Error("the manual has no whole program")
	}
}

// runProgram expects the output that the program's "// prints" comment gives.
func runProgram(t *testing.T, code string) {
	dir := t.TempDir()
	source, program := filepath.Join(dir, "main.go"), filepath.Join(dir, "example")
	succeed(t, os.WriteFile(source, []byte(code), 0o600))
	goLines(t, "build", "-ldflags=-s -w", "-o", program, source)
	cmd := exec.Command(program)
	cmd.Dir = dir
	if output := string(must(cmd.CombinedOutput())); output == "" || !strings.Contains(code, "// prints "+output) {
		t.Errorf("the program printed %q:\n%s", output, code)
	}
}

// Each page's nvstore commands run in order, in a directory that has a store and the files that they name.
func TestCommandsInTheManualRun(t *testing.T) {
	bin := t.TempDir()
	must(testbed.BuildCommand(bin))
	for _, page := range pages() {
		t.Run(filepath.Base(page), func(t *testing.T) {
			t.Parallel()
			commands := []string{`printf 'a\nb\n' | tee in.txt >addresses.txt; ln -s /bin/cat send-email; nvstore push jobs.nv inbox first`}
			for line := range strings.Lines(strings.ReplaceAll(strings.Join(blocks(page, "sh"), ""), "\\\n", "")) {
				if strings.HasPrefix(line, "nvstore ") {
					commands = append(commands, "exec "+line)
				}
			}
			dir := t.TempDir()
			for _, command := range commands {
				runCommand(t, bin, dir, command)
			}
		})
	}
}

var (
	// endless commands are interrupted, as their user would.
	endless = regexp.MustCompile(`nvstore (work|top|ui) |--listen`)
	// remote commands name a server that is not ours, so only their flags are parsed.
	remote = regexp.MustCompile(`nvstore relay `)
	// The manual's port may be taken, so the kernel picks one.
	listening = regexp.MustCompile(`--listen \S+`)
)

func runCommand(t *testing.T, bin, dir, command string) {
	ctx := t.Context()
	if endless.MatchString(command) {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, 2*time.Second)
		defer cancel()
	}
	command = listening.ReplaceAllString(command, "--listen 127.0.0.1:0")
	cmd := exec.CommandContext(ctx, "sh", "-c", remote.ReplaceAllString(command, "$0--help "))
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "PATH="+bin+":"+os.Getenv("PATH"))
	cmd.Cancel = func() error { return cmd.Process.Signal(os.Interrupt) }
	output, err := cmd.CombinedOutput()
	const interrupted = 130
	if err != nil && !errors.Is(err, context.DeadlineExceeded) && cmd.ProcessState.ExitCode() != interrupted {
		t.Errorf("%s\n%v\n%s", command, err, output)
	}
}

func TestLinksInTheManualLeadSomewhere(t *testing.T) {
	code := regexp.MustCompile("(?ms)^```.*?^```$")
	link := regexp.MustCompile(`\]\(([^):#]+)(#[^)]*)?\)`)
	for _, page := range pages() {
		for _, match := range link.FindAllStringSubmatch(code.ReplaceAllString(string(must(os.ReadFile(page))), ""), -1) {
			if _, err := os.Stat(filepath.Join(filepath.Dir(page), match[1])); err != nil {
				t.Errorf("%s: %v", page, err)
			}
		}
	}
}
