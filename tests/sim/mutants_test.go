package sim

import (
	"bytes"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/nvstore/nvstore/internal/testbed"
)

var plantBugs = flag.Bool("mutants", false, "plant bugs in copies of the source, and require the simulator to catch each")

// mutants are bugs that the simulator must catch. Each replaces the matches of a
// pattern in one file, and names the tests that are to fail. So that one build
// serves for all, BUG stands for a condition that is true while that one is tried.
var mutants = []struct{ name, file, pattern, replacement, tests string }{
	{"no deleter CAS", "nvlist/harris.go", `l\.M\.CAS\(victim\.deleter\(\)`, "if BUG { l.M.Store(victim.deleter(), self) }; $0", "Random/^set$"},
	{"no Backup write of a new node", "nvlist/harris.go", `l\.Record\.SetWitness\(backup\.Subject.*`, omitted, "EveryCrashPoint$/^set$"},
	{"no Backup write of a victim", "nvlist/harris.go", `l\.Record\.SetWitness\(backup\.Victim.*`, omitted, "EveryCrashPoint$/^set$"},
	{"no Backup write of a round", "internal/op/planner.go", `x\.Record\.DraftRound\(.*`, omitted, "EveryCrashPoint$/^deque$"},
	{"no hazard pointer in a list search", "nvlist/harris.go", `(Protect\(h, )(curr\.next\(\))`, zeroed, "Random/^map$"},
	{"no hazard pointer to a deque's node", "nvdeque/chromo.go", `(Protect\(h, )(n\.owner\(\))`, zeroed, "Random/^deque$"},
	{"no hazard pointer in a quick plan", "nvdeque/quick.go", `(Hazard\(\), )(to\.owner\(\))`, zeroed, "Random/^deque$"},
	{"a quick plan reads a link twice", "nvdeque/quick.go", `\tp, rank := .*\n.*plus\(-1\)`, "if BUG { forth = l.M.View(left.owner()).Cell(rightCell) }\n$0", "Random/^priority$"},
	{"no hazard pointer to a large value", "internal/op/item.go", `x\.Arena\.Protect\(h, .*`, omitted, "EveryStall/^allocator-reader$"},
	{"no pin on an outcome", "backup/record.go", `r\.pin\(h\.structure\(false\), item.*`, omitted, "Random/^deque$"},
	{"a delete gives up on a moved node", "nvlist/harris.go", `(\(replaced\|)(moved)`, zeroed, "Random/^map$"},
	{"no hazard pointer to a bucket", "nvlist/buckets.go", `(Protect\(h, )(head\.next\(\))`, zeroed, "TableChanges"},
	{"a bucket is used after its segment has gone", "nvlist/buckets.go", `l\.segment\(b\.level\(\)\) != segment`, "$0 && !BUG", "TableChanges"},
	{"a bucket that was never linked is not retired", "nvlist/shrink.go", `l\.swapLink\(head`, "if BUG { return }; $0", "Random/^map-table$"},
	{"a retired bucket is not marked", "nvlist/shrink.go", `(w\.next\|)(retired)\)`, "${1}pmem.Unless(BUG, $2)); if BUG { l.Plan.Run(); return }", "Random/^map-table$"},
	{"a sleeper retires a bucket of a later table", "nvlist/shrink.go", `own\); !l\.unchanged\(t\)`, "$0 && (!BUG || head == 0)", "TableChanges"},
	{"a sleeper's batch counts for a later table", "nvlist/shrink.go", `\t\tl\.Plan\.ClaimExact`, "if now := l.table(); BUG && now.retiring == t.retiring { t = now }\n$0", "TableChanges"},
	{"a segment is not freed", "nvlist/shrink.go", `l\.Removes\(.*`, omitted, "Random/^map-table$"},
	{"no guard on a colour", "nvdeque/chromo.go", `l\.Plan\.Guard\(left\.left\(\), link\)`, omitted, "Random/^deque$"},
	{"recovery leaves a round unfinished", "internal/op/recover.go", `x\.Descriptor\.Resume\(\)`, omitted, "EveryCrashPoint$/^deque$"},
	{"a solo CAS is overwritten unacknowledged", "internal/multi/solo.go", `p\.d\.acknowledge\(at, writer\)`, omitted, "Random/^fifo$"},
	{"recovery ignores a solo CAS's stamp", "internal/multi/solo.go", `\.Stamp == uint64\(self\)`, "$0 && !BUG", "EveryCrashPoint$/^stack$"},
	{"no flush of a node", "internal/op/item.go", `x\.M\.Flush\(node, size\)`, omitted, "Checkpoints/^deque$"},
	{"a claim of blocks is not recorded", "allocator/refill.go", `(p\.offset\(\), )(transit)`, "${1}pmem.Unless(BUG, uint64($2))", "EveryCrashPoint$/^deque$"},
	{"a withdrawn hint is not restored", "allocator/hints.go", `a\.m\.Update\(c\.hintAt\(\), 0, hintExhausted\)`, omitted, "Random/^allocator-hints$"},
	{"a container is freed with a client inside", "internal/catalog/directory.go", `x\.Arena\.Shared\(`, "!BUG && $0", "Random/^directory$"},
	{"a dead worker keeps its job", "internal/jobs/lease.go", `return process < processes`, "if BUG { return true }; $0", "Random/^queue$"},
	{"a live worker loses its job", "internal/jobs/lease.go", `return process < processes`, "if BUG { return false }; $0", "Random/^queue$"},
	{"a receive ignores unfiled jobs", "internal/jobs/receive.go", `!c\.stuck && `, "!BUG && $0", "Random/^queue$"},
	{"room in a queue is not claimed", "internal/jobs/capacity.go", `(c\.settings\.Capacity\n\tif )`, "${1}BUG || ", "Random/^queue$"},
	{"an ack keeps a large body", "internal/jobs/finish.go", `c\.x\.Discard\(&j\.Element\)\n\treturn nil`, "if BUG { return nil }; $0", "Random/^queue$"},
	{"a job that waits to retry lets its group go on", "internal/jobs/groups.go", `c\.groupLimit\(\) == 1 && `, "!BUG && $0", "Random/^queue-groups$"},
	{"a lowered group limit is passed", "internal/jobs/groups.go", `limited && g\.running`, "!BUG && $0", "Races/^a_lower"},
	{"a raised group limit is missed", "internal/jobs/groups.go", `c\.planSameSettings\(\) != nil \{\n\t\t// The limit`, "!BUG && $0", "Races/^a_limit"},
	{"a group loses its leader", "internal/jobs/groups.go", `next\.cursor\.KeepGap\(\)`, omitted, "Races/^a_job_joins"},
	{"a rate is not spent", "internal/jobs/rate.go", `c\.tally\(\)\.Set\(rateDue.*`, omitted, "Random/^queue-rates$"},
	{"a group's rate is not spent", "internal/jobs/groups.go", `if g\.due = due;`, "if BUG { due = 0 }; $0", "Random/^queue-rates$"},
	{"two processes make one tick's job", "internal/jobs/ticks.go", `next != s\.Next`, "$0 && !BUG", "Random/^queue-time$"},
	{"a countdown is replaced unseen", "internal/jobs/dependencies.go", `(return countdown\{in\.word\(\), in\.word\(\)\}, )c`, "if BUG { ${1}nil }; $0", "Races/^a_job_is_linked"},
	{"an ack misses a new edge", "internal/jobs/dependencies.go", `source\.dependOn\(acked\)`, omitted, "Races/^an_ack"},
	{"a lease in an ending is reclaimed", "internal/jobs/endings.go", `c\.tally\(\)\.Add\(endings, 0\) != 0`, "$0 && !BUG", "Random/^queue-runs$"},
	{"the removal of a run leaves the splice cell alone", "nvdeque/cursor.go", `c\.holdSplice\(\)(\n\treturn c\.l\.unlink)`, "if !BUG { c.holdSplice() }$1", "Races/^a_run"},
	{"a batch is put out of order", "nvdeque/cursor.go", `// The cursor keeps the links`, "if BUG { c.l.clone(c.at.node, &c.at) }\n$0", "Races/^two_batches"},
	{"a signpost outlives its job", "internal/jobs/fresh.go", `c\.note\.cursor\.KeepGap\(\)`, omitted, "Races/^a_signpost"},
	{"a replacement is taken for a duplicate", "internal/jobs/keys.go", `err != nil \|\| present\.ID != earlier\.ID`, "($0) && !BUG", "Races/^two_jobs_replace"},
	{"filing waits for a job behind it", "internal/jobs/finish.go", `!j\.is\(sharesKey\)`, "($0 || BUG)", "Races/^a_successor"},
	{"a staged job is not replaced", "internal/jobs/finish.go", `case j\.list\.running\(\)`, "$0 || BUG && j.list == staged", "Races/lapsed_key"},
	{"a staged job leaves unseen", "internal/jobs/lists.go", `c\.dependOn\(inReady\) //.*`, omitted, "Races/^a_staged_job"},
	{"a batch reads the clock late", "internal/jobs/step.go", `\tvar result \*op\.Value`, "if BUG { now = c.Clock.Wall() }\n$0", "Races/^a_job_ages"},
	{"a key outlives its job's ending", "internal/jobs/keys.go", `if ending \{`, "if ending && !BUG {", "Races/^a_key"},
	{"successors hold a key on different terms", "internal/jobs/batch.go", `\t\t\t\tj\.flags \|= holdsKey`, "if !BUG || d.more().Unique { $0 }", "Random/^queue-keys$"},
	{"two bidders both get a name", "backup/name.go", `; taken`, "$0 && !BUG", "RacingForNames"},
}

const (
	omitted = "if !BUG {\n$0\n}"
	zeroed  = "${1}pmem.Unless(BUG, $2)"

	plantedFile = `package pmem

import "os"

var Planted = os.Getenv("PLANTED_BUG")

func Unless[T any](bug bool, value T) (zero T) {
	if bug {
		return zero
	}
	return value
}
`
)

func TestMutants(t *testing.T) {
	overlay := plantMutants(t)
	if !*plantBugs {
		t.Skip("the patterns match; the rest needs -mutants, since it builds the simulator again")
	}
	binary := filepath.Join(t.TempDir(), "sim.test")
	if output, err := exec.CommandContext(t.Context(), "go", "test", "-overlay", overlay, "-vet=off", "-c", "-o", binary).CombinedOutput(); err != nil {
		t.Fatalf("%v:\n%s", err, output)
	}
	for _, mutant := range mutants {
		t.Run(mutant.name, func(t *testing.T) {
			t.Parallel()
			command := exec.CommandContext(t.Context(), binary, "-test.run", mutant.tests, "-effort", "10")
			command.Env = append(os.Environ(), "PLANTED_BUG="+mutant.name)
			output, _ := command.CombinedOutput()
			_, replay, caught := bytes.Cut(output, []byte("replay with: "))
			if !caught {
				t.Fatalf("the bug was not caught:\n%s", output)
			}
			replay, _, _ = bytes.Cut(replay, []byte("\n"))
			t.Logf("caught by %s", replay)
		})
	}
}

var packageClause = regexp.MustCompile(`(?m)^package \w+$`)

// plantMutants makes copies of the source that have all the bugs.
func plantMutants(t *testing.T) (overlay string) {
	root := must(filepath.Abs("../.."))
	sources := map[string]string{filepath.Join(root, "pmem/planted.go"): plantedFile}
	for _, mutant := range mutants {
		path, pattern := filepath.Join(root, mutant.file), regexp.MustCompile(mutant.pattern)
		if sources[path] == "" { // the file may not import pmem itself
			sources[path] = packageClause.ReplaceAllString(string(must(os.ReadFile(path))), `$0; import planted "github.com/nvstore/nvstore/pmem"`)
		}
		if !pattern.MatchString(sources[path]) {
			t.Errorf("%s has no match for %s", mutant.file, pattern)
		}
		replacement := strings.ReplaceAll(mutant.replacement, "BUG", fmt.Sprintf("(planted.Planted == %q)", mutant.name))
		sources[path] = pattern.ReplaceAllString(sources[path], replacement)
	}
	return testbed.Overlay(t, sources)
}
