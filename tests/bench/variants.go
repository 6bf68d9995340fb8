package main

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// edits has, for each file of the library, pieces of its source and what replaces each.
type edits map[string][]string

// buildWith builds this program again, on a library with some edits.
func buildWith(parent string, all ...edits) (program string) {
	dir, sources := must(os.MkdirTemp(parent, "")), map[string]string{}
	for _, each := range all {
		for file, pairs := range each {
			path := must(filepath.Abs(filepath.Join("../..", file)))
			if sources[path] == "" {
				sources[path] = string(must(os.ReadFile(path)))
			}
			for i := 0; i < len(pairs); i += 2 {
				if !strings.Contains(sources[path], pairs[i]) {
					panic(fmt.Sprintf("%s no longer has %q", file, pairs[i]))
				}
			}
			sources[path] = strings.NewReplacer(pairs...).Replace(sources[path])
		}
	}
	copies := map[string]string{}
	for path, source := range sources {
		copies[path] = filepath.Join(dir, fmt.Sprint(len(copies), filepath.Ext(path)))
		check(os.WriteFile(copies[path], []byte(source), 0o600))
	}
	overlay, program := filepath.Join(dir, "overlay.json"), filepath.Join(dir, "bench")
	check(os.WriteFile(overlay, must(json.Marshal(map[string]map[string]string{"Replace": copies})), 0o600))
	build := exec.Command("go", "build", "-ldflags=-s -w", "-overlay", overlay, "-o", program)
	build.Stderr = os.Stderr
	check(build.Run())
	return program
}

// takeTurns returns the medians of the rates that each program tells in a role. They
// take turns, since the machine's speed drifts by more than they differ.
func takeTurns(dir, role string, told int, programs ...string) (medians [][]rate) {
	calm()
	rates := make([][]rate, len(programs)*told)
	for range 5 * *samples {
		for p, program := range programs {
			c := startProgram(program, role, must(os.MkdirTemp(dir, "")), "")
			for i := range told {
				rates[p*told+i] = append(rates[p*told+i], rate(c.hear()))
			}
			check(c.Wait())
		}
	}
	for p := range programs {
		medians = append(medians, make([]rate, told))
		for i := range told {
			medians[p][i] = median(rates[p*told+i])
		}
	}
	return medians
}
