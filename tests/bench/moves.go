package main

import "os"

// forMoves is what plain operations do only so that a move can share their words and
// their plan, with what they would do otherwise. That is sound for one client alone.
var forMoves = edits{
	"nvlist/harris.go":             {"l.Plan.Read(", "l.M.Load(", "lv == 0 && !l.Plan.Empty()", "false"},
	"nvlist/links.go":              {"l.Plan.Read(", "l.M.Load("},
	"nvdeque/ends.go":              {"l.Plan.Unused()", "true"},
	"internal/multi/positional.go": {"p.touched |= filterBit(at)", ""},
}

var plainOperations = [...]string{"Push+pop pairs", "Map get", "Map put"}

func costOfMoves(r *report) {
	inDirectory(func(dir string) {
		rates := takeTurns(dir, "plain", len(plainOperations), must(os.Executable()), buildWith(dir, forMoves))
		for i, name := range plainOperations {
			r.compare(name+", cost of moves", rates[0][i], 0.9, rival{"itself without them", rates[1][i]})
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
