package damage

import (
	"bytes"
	"context"
	"encoding/json"
	"maps"
	"math/rand/v2"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/nvstore/nvstore/internal/testbed"
)

// poppable has the containers that pop can drain, and whether it prints their keys.
var poppable = map[string]bool{
	"deque": false, "list": false, "priority": false, "fifo": false, "stack": false, "ring": false, "sorted": false,
	"set": true, "multiset": true,
}

func TestCommandsOnSeededDamage(t *testing.T) {
	program := get(testbed.BuildCommand(t.TempDir()))
	closed, open := newFixture(t, true), newFixture(t, false)
	t.Run("sound", func(t *testing.T) {
		c := commandTrial{trial: &trial{T: t, fixture: closed, dir: closed.copy(t)}, program: program}
		c.run([]string{"queue"}, slices.Sorted(maps.Keys(poppable)))
		if c.failures > 0 || c.dumped == 0 || c.listed == 0 || c.popped == 0 {
			t.Errorf("%d commands failed; %d values dumped, %d listed and %d popped", c.failures, c.dumped, c.listed, c.popped)
		}
	})
	for seed := range seeds(3, 2000) {
		t.Run(strconv.Itoa(seed), func(t *testing.T) {
			t.Parallel()
			c := commandTrial{trial: newTrial(t, seed, closed, open), program: program}
			graphed, popped := slices.Sorted(maps.Keys(c.containers)), slices.Sorted(maps.Keys(poppable))
			if seed%20 != 19 {
				random := rand.New(rand.NewPCG(uint64(seed), 1))
				graphed, popped = []string{pick(random, graphed)}, []string{pick(random, popped)}
			}
			c.harm.inflict(t, c.dir)
			c.run(graphed, popped)
			t.Logf("%d commands failed; %d values dumped and %d popped", c.failures, c.dumped, c.popped)
		})
	}
}

// commandTrial is a trial through the nvstore command.
type commandTrial struct {
	*trial
	program                          string
	failures, dumped, listed, popped int
}

// run starts with the commands that leave the store as it is, so that each meets the damage.
func (t *commandTrial) run(graphed, popped []string) {
	for _, name := range []string{"check", "inspect", "history"} {
		t.command(name)
	}
	t.auditDump(t.command("dump"))
	for _, name := range graphed {
		t.command("graph", name)
	}
	t.command("repair", filepath.Join(t.TempDir(), "repaired"))
	t.command("ls")
	t.command("metrics")
	t.command("top", "--frames", "1")
	t.command("snapshot", filepath.Join(t.TempDir(), "snapshot"))
	t.auditJobs(t.command("jobs", "queue", "--json"))
	const key = "key 30"
	if got := t.command("get", "map", key); len(got) > 0 && !slices.Contains(t.containers["map"][0], pair{key, strings.TrimSuffix(string(got), "\n")}) {
		t.Errorf("get: %.40q was never stored", got)
	}
	for _, name := range popped {
		t.auditPop(name, t.command("pop", name, "--all"))
	}
	t.command("recover")
}

// command returns the standard output of a command on the store.
func (t *commandTrial) command(name string, arguments ...string) []byte {
	ctx, cancel := context.WithTimeout(t.Context(), hangLimit)
	defer cancel()
	var complaints strings.Builder
	cmd := exec.CommandContext(ctx, t.program, append([]string{name, t.dir}, arguments...)...)
	cmd.Stderr = &complaints
	output, err := cmd.Output()
	if err != nil {
		t.failures++
	}
	// A panic exits with 2, and a command that was killed for hanging has the status -1.
	if !slices.Contains([]int{0, 1, 3, 4}, cmd.ProcessState.ExitCode()) {
		t.Errorf("%s %q: %v (deadline: %v)\n%s", name, arguments, err, ctx.Err(), &complaints)
	}
	return output
}

func (t *commandTrial) auditDump(output []byte) {
	container, part := "", 0
	for text := range bytes.Lines(output) {
		var line struct {
			Container, Key, Value *string
			Key64, Value64        []byte
			Part                  *int
		}
		must(t, json.Unmarshal(text, &line))
		key, hasKey := either(line.Key, line.Key64)
		value, hasValue := either(line.Value, line.Value64)
		switch parts := t.containers[container]; {
		case line.Container != nil:
			container, part = *line.Container, 0
		case line.Part != nil:
			part = *line.Part
		case hasKey || hasValue:
			t.dumped++
			if part >= len(parts) || !slices.ContainsFunc(slices.Concat(parts[part], t.unfilled.containers[container][part]), func(p pair) bool {
				return (!hasKey || p.key == key) && (!hasValue || p.value == value)
			}) {
				t.Errorf("dump of %q, part %d: %v was never stored", container, part, pair{key, value})
			}
		}
	}
}

// either returns whichever of a dump's two forms of a field is present.
func either(text *string, binary []byte) (_ string, present bool) {
	if text != nil {
		return *text, true
	}
	return string(binary), binary != nil
}

func (t *commandTrial) auditPop(name string, output []byte) {
	for line := range strings.Lines(string(output)) {
		t.popped++
		if !slices.ContainsFunc(t.containers[name][0], func(p pair) bool {
			if poppable[name] {
				return line == p.key+"\n"
			}
			return line == p.value+"\n"
		}) {
			t.Errorf("pop of %q: %.40q was never stored", name, line)
		}
	}
}

func (t *commandTrial) auditJobs(output []byte) {
	for text := range bytes.Lines(output) {
		var job struct{ Body *string }
		must(t, json.Unmarshal(text, &job))
		if job.Body == nil {
			continue
		}
		t.listed++
		if !slices.ContainsFunc(slices.Concat(t.containers["queue"]...), func(p pair) bool { return p.value == *job.Body }) {
			t.Errorf("jobs: %.40q was never stored", *job.Body)
		}
	}
}
