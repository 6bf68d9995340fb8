//go:build linux

package life

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/nvstore/nvstore/internal/testbed"
)

var plantBugs = flag.Bool("mutants", false, "plant bugs in copies of the source, and require a short day to catch each")

const (
	enqueueing = "d := q.Draft(body, options...)\n\treturn d.enqueue("
	acking     = "return j.run(true, func(x *op.Client) error { return j.queue.jobs.Ack("
	serving    = "protocol, id := wire.ProtocolOf(r)"
)

// mutants each put some code before a piece of the source. So that one build serves for all,
// BUG(n) is true one time in n while that one is tried. The day must fail with the complaint.
var mutants = []struct{ name, file, before, code, complaint string }{
	{"an enqueue is dropped", "queue/enqueue.go", enqueueing, "if BUG(50) { return ID{}, nil }", "lost: "},
	{"a refused enqueue takes effect", "queue/enqueue.go", enqueueing, "if BUG(50) { q.Enqueue(ctx, body, options...); return ID{}, ErrFull }", "invented: "},
	{"an ack is a release", "queue/job.go", acking, "if BUG(50) { return j.Release() }", "repeated: "},
	{"a forward only acks", "queue/job.go", "s := newStep(j.queue.store, j.queue.client, drafts)", "if BUG(50) { return j.Ack() }", "lost: "},
	{"a tick is skipped", "internal/jobs/ticks.go", "if err := c.prepare(&d); err != nil {", "skip = skip || BUG(20)", "lost: .* beats/"},
	{"a tick comes twice", "internal/jobs/ticks.go", "d, skip := s.DraftAt(", "if BUG(20) { at -= Instant(s.Timing.Every) }", "repeated: .*beats/"},
	{"Sync does not wait", "internal/session/durable.go", "return s.sync(ctx)", "if BUG(1) { return nil }", "(lost|repeated): .*after cut"},
	{"a descriptor leaks", "sqs/handler.go", serving, "if BUG(3) { planted.Keep(planted.File()) }", "leaked: descriptors +sqs"},
	{"the server's memory leaks", "sqs/handler.go", serving, "if BUG(1) { planted.Keep(planted.Bytes(256 << 10)) }", "leaked: private memory.* sqs"},
	{"the library's memory leaks", "queue/enqueue.go", enqueueing, `if planted.In("producer") && BUG(1) { planted.Keep(planted.Bytes(256 << 10)) }`, "leaked: live Go memory.* producer"},
	{"the heap leaks", "store.go", "return s.session().Sync(ctx) }", `if d, err := s.Deque("leak"); err == nil && BUG(1) { d.PushBack(planted.Bytes(256 << 10)) }`, "(?s)leaked: heap.*leaked: disk"},
	{"keys are never forgotten", "internal/jobs/keys.go", "window := &c.rival", "if BUG(1) { return nil }", "leaked: drained, mail"},
}

const plantedPackage = `package planted

import ("bytes"; "math/rand/v2"; "os"; "sync")

func Bug(name string, odds int) bool { return os.Getenv("PLANTED_BUG") == name && rand.N(odds) == 0 }
func In(role string) bool            { return os.Getenv("NVSTORE_TEST_ROLE") == role }
func Bytes(size int) []byte          { return bytes.Repeat([]byte{1}, size) }
func File() *os.File                 { f, _ := os.Open(os.DevNull); return f }
func Keep(thing any)                 { kept.Store(new(int), thing) }

var kept sync.Map
`

func TestMutants(t *testing.T) {
	overlay, dir := plantMutants(t), t.TempDir()
	if !*plantBugs {
		t.Skip("the source matches; the rest needs -mutants")
	}
	test, nvstore := filepath.Join(dir, "life"), filepath.Join(dir, "nvstore")
	for _, build := range [][]string{
		{"test", "-overlay", overlay, "-vet=off", "-c", "-o", test}, {"build", "-overlay", overlay, "-o", nvstore, "../../cmd/nvstore"},
	} {
		if output, err := exec.Command("go", build...).CombinedOutput(); err != nil {
			t.Fatalf("%v:\n%s", err, output)
		}
	}
	for _, m := range mutants {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			day := 5 * time.Minute // it ends at the first broken promise, which may take several cuts
			if strings.Contains(m.complaint, "leaked") {
				day = 40 * time.Second
			}
			cmd := exec.Command(test, "-test.run", "Day", "-test.v", "-duration", day.String(), "-command", nvstore)
			cmd.Env = append(os.Environ(), "PLANTED_BUG="+m.name)
			output, err := cmd.CombinedOutput()
			if err == nil && strings.Contains(string(output), "--- SKIP") {
				t.Skipf("%s", output)
			}
			complaint := regexp.MustCompile(m.complaint + `[^\n]*`).Find(output)
			if err == nil || complaint == nil {
				t.Fatalf("not caught:\n%.5000s", output)
			}
			t.Logf("%.200s", complaint)
		})
	}
}

// plantMutants makes copies of the source that have all the bugs.
func plantMutants(t *testing.T) (overlay string) {
	root := must(filepath.Abs("../.."))
	sources := map[string]string{filepath.Join(root, "internal/planted/planted.go"): plantedPackage}
	for _, m := range mutants {
		path := filepath.Join(root, m.file)
		if sources[path] == "" {
			sources[path] = regexp.MustCompile(`(?m)^package \w+$`).ReplaceAllString(
				string(must(os.ReadFile(path))), `$0; import "github.com/nvstore/nvstore/internal/planted"`)
		}
		if strings.Count(sources[path], m.before) != 1 {
			t.Fatalf("%s must have %q exactly once", m.file, m.before)
		}
		code := strings.ReplaceAll(m.code, "BUG(", fmt.Sprintf("planted.Bug(%q, ", m.name))
		sources[path] = strings.Replace(sources[path], m.before, code+"\n"+m.before, 1)
	}
	return testbed.Overlay(t, sources)
}
