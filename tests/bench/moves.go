package main

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// forMoves is what plain operations do only so that a move can share their words and
// their plan, with what they would do otherwise. That is sound for one client alone.
var forMoves = map[string][]string{
	"nvlist/harris.go":             {"l.Plan.Read(", "l.M.Load(", "lv == 0 && !l.Plan.Empty()", "false"},
	"nvlist/links.go":              {"l.Plan.Read(", "l.M.Load("},
	"nvdeque/ends.go":              {"l.Plan.Unused()", "true"},
	"internal/multi/positional.go": {"p.touched |= filterBit(at)", ""},
}

// buildWithoutMoves builds this program again, on a library with those parts taken out.
func buildWithoutMoves(dir string) (program string) {
	copies := map[string]string{}
	for file, pairs := range forMoves {
		path := must(filepath.Abs(filepath.Join("../..", file)))
		source := string(must(os.ReadFile(path)))
		for i := 0; i < len(pairs); i += 2 {
			if !strings.Contains(source, pairs[i]) {
				panic(fmt.Sprintf("%s no longer has %q", file, pairs[i]))
			}
		}
		copies[path] = filepath.Join(dir, filepath.Base(file))
		check(os.WriteFile(copies[path], []byte(strings.NewReplacer(pairs...).Replace(source)), 0o600))
	}
	overlay, program := filepath.Join(dir, "overlay.json"), filepath.Join(dir, "bench")
	check(os.WriteFile(overlay, must(json.Marshal(map[string]map[string]string{"Replace": copies})), 0o600))
	build := exec.Command("go", "build", "-overlay", overlay, "-o", program)
	build.Stderr = os.Stderr
	check(build.Run())
	return program
}

var plainOperations = [...]string{"Push+pop pairs", "Map get", "Map put"}

// costOfMoves has the two programs take turns, since the machine's speed drifts by more than they differ.
func costOfMoves(r *report) {
	inDirectory(func(dir string) {
		programs := [...]string{must(os.Executable()), buildWithoutMoves(dir)}
		var rates [len(programs)][len(plainOperations)][]rate
		for range 5 * *samples {
			for p, program := range programs {
				c := startProgram(program, "plain", must(os.MkdirTemp(dir, "")), "")
				for i := range plainOperations {
					rates[p][i] = append(rates[p][i], rate(c.hear()))
				}
				check(c.Wait())
			}
		}
		for i, name := range plainOperations {
			r.compare(name+", cost of moves", median(rates[0][i]), 0.9, rival{"itself without them", median(rates[1][i])})
		}
	})
}

// runPlain tells the rates of plainOperations, on a map small enough that no cache miss hides a difference.
func runPlain(dir, _ string) {
	scratch, *duration, *samples = dir, *duration/10, 1
	tell(int64(self.measure(setup{}, pushAndPop(valueSize)).rate))
	gets, puts := getAndPut(ownMap, 1000, valueSize)
	tell(int64(gets))
	tell(int64(puts))
}
