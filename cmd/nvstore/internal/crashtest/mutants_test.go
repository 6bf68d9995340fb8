package crashtest

import (
	"errors"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nvstore/nvstore/internal/testbed"
)

var mutants = flag.Bool("mutants", false, "plant bugs in copies of the code, and see the rig catch them")

// plant builds this package's tests with one piece of one file replaced, and runs a test.
func plant(t *testing.T, file, sound, broken, test, kinds string) (output string, passed bool) {
	t.Helper()
	path, err := filepath.Abs(filepath.Join("../../../..", file))
	source, readErr := os.ReadFile(path)
	if err := errors.Join(err, readErr); err != nil || strings.Count(string(source), sound) != 1 {
		t.Fatalf("%s must have %q exactly once (%v)", file, sound, err)
	}
	if !*mutants {
		t.Skip("the source matches; the rest needs -mutants")
	}
	dir := t.TempDir()
	overlay, binary := testbed.Overlay(t, map[string]string{path: strings.Replace(string(source), sound, broken, 1)}), filepath.Join(dir, "test")
	if built, err := exec.Command("go", "test", "-c", "-vet=off", "-overlay", overlay, "-o", binary).CombinedOutput(); err != nil {
		t.Fatalf("building the mutant: %v\n%s", err, built)
	}
	cmd := exec.Command(binary, "-test.run", test, "-test.v", "-test.failfast", "-test.timeout", "5m", "-soak", "-kinds", kinds)
	cmd.Env = append(os.Environ(), "TMPDIR="+dir)
	printed, err := cmd.CombinedOutput()
	return string(printed), err == nil
}

// Real kills rarely land in a window of a few instructions, so the subtler bugs are planted in tests/sim.
func TestMutants(t *testing.T) {
	for _, m := range []struct{ name, file, sound, broken, test, kinds string }{
		{
			"no deleter CAS", "nvlist/harris.go",
			"return l.M.Load(victim.deleter()) == self", "return true", "TestKills", "set",
		},
		{
			"no Backup write of the round", "backup/record.go",
			"DraftRound(round uint64) {", "DraftRound(round uint64) { round = 0;", "TestKills", "deque",
		},
		{
			"no hazard pointers to nodes", "internal/op/reader.go",
			"Protect(h pmem.Hazard, node pmem.Offset) {", "Protect(h pmem.Hazard, node pmem.Offset) { return;", "TestKills", "set,map,sorted,stack,fifo",
		},
		{
			"a job that waits to retry lets its group go on", "internal/jobs/groups.go",
			"if c.groupLimit() == 1 && !g.led", "if false && !g.led", "TestKills", "groups",
		},
		{
			"a group runs one job too many", "internal/jobs/groups.go",
			"return uint64(c.settings.GroupLimit)", "return uint64(c.settings.GroupLimit) + 1", "TestKills", "groups",
		},
		{
			"two processes make one tick's job", "internal/jobs/ticks.go",
			"err != nil || next != s.Next {", "err != nil || next == 0 {", "TestKills", "schedules",
		},
		{
			"a job waits for all but one", "internal/jobs/dependencies.go",
			"outcome == completed && g.remaining > 0", "outcome == completed && g.remaining > 1", "TestKills", "dependencies",
		},
		{
			"no fdatasync", "pmem/internal/system/os_linux.go",
			`return os.NewSyscallError("fdatasync", unix.Fdatasync(descriptor(f)))`, "return nil", "TestPowerCuts", "deque",
		},
		{
			"a remount goes unnoticed", "pmem/internal/system/identity_linux.go",
			"return stat.Ino\n", "return 1\n", "TestPowerCuts", "deque",
		},
	} {
		t.Run(m.name, func(t *testing.T) {
			output, passed := plant(t, m.file, m.sound, m.broken, m.test, m.kinds)
			if passed && strings.Contains(output, "--- SKIP") {
				t.Skip(output)
			}
			if passed || strings.Contains(output, "test timed out") {
				t.Fatalf("not caught:\n%.2000s", output)
			}
			t.Logf("caught:\n%.1500s", output)
		})
	}
}
