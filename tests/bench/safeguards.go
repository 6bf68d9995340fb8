package main

import "os"

// skipped makes a function return at once.
func skipped(signature, result string) []string {
	return []string{signature + " {", signature + " { return " + result + ";"}
}

// safeguards are what a pair pays for and bigqueue lacks. A build without one is fit only for timing.
var safeguards = []struct {
	name  string
	edits edits
}{
	{"checksums", edits{
		"internal/crc/crc.go":    skipped("Sum(b []byte) uint32", "0"),
		"internal/crc/parity.go": append(skipped("(payload uint64) uint64", "payload"), skipped("(word uint64) bool", "true")...),
		"internal/op/item.go":    skipped("block pmem.Offset) uint32", "0"),
		"nvdeque/pointer.go":     skipped("(n Node) uint64", "uint64(n)"),
	}},
	{"tracking for checkpoints", edits{
		"pmem/memory.go": {
			"announce(at Offset) {", "announce(at Offset) { return;",
			"marked(at Offset) bool {", "marked(at Offset) bool { return true;",
			"Flush(at Offset, size Size) {", "Flush(at Offset, size Size) { return;",
			"self := m.self\n\tsystem.StoreRelease(&self.Count, self.Count+1)", "",
			"system.StoreRelease(&self.Count, atomic.LoadUint64(&self.Count)+1)", "",
		},
		"pmem/atomic_amd64.s": {"MOVQ DI, const_slotAt(R10);", "", "ADDQ $2, const_slotCount(R10);", "", "MOVQ DI, CX;", "JMP chunk;"},
	}},
	{"hazard pointers", edits{
		"pmem/hazard.go": append(skipped("SetHazard(h Hazard, value uint64)", ""), skipped("ClearHazards(from Hazard)", "")...),
	}},
	{"the record for recovery", edits{
		"backup/record.go":       {"r.m.SetOwn(headField, h.stored())", "", "own.SetFour(", "func(pmem.Field, uint64, uint64, uint64, uint64) {}(", "own pmem.Drafts) {", "own pmem.Drafts) { return;"},
		"internal/multi/solo.go": {"p.publish(Solo)", "p.d.begin()"},
	}},
}

var pairKinds = [...]peer{{"deque", self.open}, {"fifo", openOwnFIFO}}

func costOfSafeguards(r *report) {
	inDirectory(func(dir string) {
		programs, names, all := []string{must(os.Executable())}, []string{}, []edits{}
		for _, s := range safeguards {
			programs, names, all = append(programs, buildWith(dir, s.edits)), append(names, s.name), append(all, s.edits)
		}
		rates := takeTurns(dir, "pairs", len(pairKinds), append(programs, buildWith(dir, all...))...)
		for i, name := range append(names, "all four") {
			for k, kind := range pairKinds {
				r.compare("Pairs of a "+kind.name+", without "+name, rates[1+i][k], 0, rival{"itself", rates[0][k]})
			}
		}
	})
}

// runPairs tells the rate of pairs for each of pairKinds.
func runPairs(dir, _ string) {
	scratch, *duration, *samples = dir, *duration/10, 1
	for _, kind := range pairKinds {
		tell(int64(kind.measure(setup{}, pushAndPop(valueSize)).rate))
	}
}
