//go:build linux && amd64

package pmem

import (
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

var plant = flag.Bool("plant", false, "take each remedy out of the source in turn, and expect its test to fail")

// remedies pairs each trap of the protocol with the code that avoids it and the test that falls in without it.
var remedies = []struct{ trap, file, remedy, without, test string }{
	{"no second sighting", "cut.go", "\n\treturn slices.Equal(c.before, c.after), nil", "\n\treturn true, nil", "EveryInterleaving"},
	{"write without its mark", "cut.go", "if now.at != 0 {", "if false {", "WriteWithoutMark"},
	{"write that undoes another", "cut.go", "if now.at != 0 {", "if now.at != 0 && now.differs(was) {", "RestoresItsLine"},
	{"adopted slot", "slots.go", "at != 0 && from != 0", "false", "AdopterMarks"},
	{"mark before the write", "memory.go", "if !change() {\n\t\treturn false\n\t}\n\tm.mark(at)", "m.mark(at)\nm.yield()\nif !change() {\nreturn false\n}", "RandomSchedules"},
	{"fast CAS not announced", "memory.go", "m.announce(at)\n\tif !atomic.CompareAndSwap", "if !atomic.CompareAndSwap", "FastWrites"},
	{"fast cell not announced", "memory.go", "m.announce(at)\n\tif !casCell", "if !casCell", "FastWrites"},
	{"mark skipped for a neighbour's", "memory.go", "return lines>>(Size(at)/LineSize%64)&", "return min(lines, 1)&", "FastWrites"},
	{"mark skipped with its chunk's unset", "memory.go", "&(chunks>>(Size(at)/ChunkSize%64))&1", "&(chunks|1)&1", "FastWrites"},
	{"span skipped for part of it", "memory.go", "lines&wanted == wanted", "lines&wanted != 0", "FastWrites"},
	{"span skipped with its chunk's unset", "memory.go", " && m.shared.dirtyChunks.has(chunk(first/ChunkSize))", "", "FastWrites"},
	{"gate never raised", "cut.go", "\tc.gate.raise()\n", "", "OutrunACut"},
	{"gate ignored", "memory.go", "\t\tm.waitAtGate()\n", "", "AbandonedGate"},
	{"count resets", "slots.go", "(self.count+1)&^1", "0", "CountsOutlive"},
	{"slot added meanwhile", "cut.go", "\n\treturn slices.Equal(c.before, c.after), nil", "\n\treturn slices.Equal(c.before, c.after[:len(c.before)]), nil", "EveryInterleaving"},
	{"stopped inside SetOwn", "cut.go", " || now.count%2 == 1", "", "InsideSetOwn"},
	{"write lands after the cut", "cut.go", " || s.digest != other.digest", "", "LandsAfter"},
	{"torn cell", "cut.go", "s.at, s.digest = at, h.digest(Span{at &^ Offset(LineSize-1), LineSize})", "s.at = at", "CellIsCopiedWhole"},
	{"taken marks lost", "cut.go", "storeRelease(&marks.taken, marks.taken|lines)", "", "CheckpointerKilled"},
	{"chunk half taken", "cut.go", "h.control.dirtyChunks.add(taken)", "", "CheckpointerKilled"},
	{"sync retried", "checkpoint.go", "if err := h.store.journal.sync(); err != nil {", "if err := h.store.journal.sync(); err != nil {\nprogress.advance(c.position)\nc.cutter.retire()", "FailedSyncIsWrittenAgain"},
	{"shadow of a failed commit", "checkpoint.go", "clear(c.shadows)", "", "FailedSyncIsWrittenAgain"},
	{"no room for a dirty heap", "reservation.go", "backed+backed/128+ChunkSize", "backed/2", "WholeDirtyHeap"},
	{"image not reserved", "space.go", "s.image.allocate(span)", "s.image.allocate(Span{0, PageSize})", "PunchGivesTheDiskBack"},
	{"growth trusted before its blocks", "space.go", "\t\tif err := h.allocate(run); err != nil {", "m.setBacked(run, true)\nm.Store(extentWord, uint64(run.End()))\nif err := h.allocate(run); err != nil {", "RivalsAtEveryCall"},
	{"passes pile up", "checkpoint.go", "if c.position.end > limit {", "if false {", "WholeDirtyHeap"},
	{"needed chunk bypasses the log", "checkpoint.go", "\th.noteImaged()\n", "", "OnlyNewChunks"},
	{"image not synced before the commit", "checkpoint.go", "if c.wroteImage {", "if false {", "PowerCuts$"},
	{"image not synced by the fold", "fold.go", "return w.image.sync()", "return nil", "PowerCuts$"},
	{"commit after a fold in doubt", "fold.go", "atomic.StoreUint64(&progress.folding, 1)", "", "FoldInDoubt"},
	{"fold of a commit in doubt", "restore.go", "return s.journal.write(at, frame)", "return nil", "CommitInDoubt"},
	{"lines not written back", "file.go", "return f.do(ioWriteBack, span, nil)", "return nil", "PowerCutsOnDAX"},
	{"previous lap", "fold.go", "randomID(), end.checkpoint", "b.lap, end.checkpoint", "PreviousLap"},
	{"abandoned attempt", "journal.go", " || little.Uint64(frame[16:]) != p.previous", "", "ScanLog"},
	{"punch before the checkpoint", "space.go", "h.commit(ctx)", "ctx.Err()", "PowerCuts$"},
	{"punch before the fold", "space.go", "h.fold(nil)", "ctx.Err()", "PowerCuts$"},
	{"abandoned chunk comes back", "restore.go", "s.image.erase(run)", "nil", "RestoreZeroes"},
	{"abandoned chunk past the extent", "restore.go", "[]*file{s.heap, s.image}", "[]*file{s.heap}", "PastARestoredExtent"},
	{"checkpoint during a copy", "cut.go", "\th.noteTaken(dirty)\n", "", "GoOnDuringACopy"},
	{"clean mark kept", "open.go", "b.state, b.witness, b.session = heapInUse,", "b.state, b.witness, b.session = b.state,", "PowerCuts$"},
	{"clean before the heap is synced", "open.go", "s.heap.sync()", "ctx.Err()", "PowerCuts$"},
	{"clean while others write", "open.go", "s.othersAttached(); others || err", "s.othersAttached(); others && false || err", "OnlyTheLastClose"},
	{"stale stamp ignored", "restore.go", "found.header.stamp < found.log.checkpoint", "false", "WhenTheHeapIsTrusted"},
	{"stamp taken for proof", "restore.go", "!b.witness.matches(now)", "false", "PowerCuts$"},
	{"settling not repeated", "open.go", "\th.orphanSlots()\n", "\th.orphanSlots()\n\th.control.unsettled = 0\n", "SettleRuns"},
	{"incarnation kept", "restore.go", "atomic.StoreUint64(h.word(incarnationWord), randomID())", "", "WhenTheHeapIsTrusted"},
}

func TestEachRemedyIsNeeded(t *testing.T) {
	for _, each := range remedies {
		t.Run(each.trap, func(t *testing.T) {
			source := string(get(os.ReadFile(each.file)))
			wantEqual(t, "the occurrences of the remedy in "+each.file, strings.Count(source, each.remedy), 1)
			if !*plant {
				return // the rest compiles the package again
			}
			changed, overlay := filepath.Join(t.TempDir(), each.file), filepath.Join(t.TempDir(), "overlay.json")
			must(t, os.WriteFile(changed, []byte(strings.Replace(source, each.remedy, each.without, 1)), 0o600))
			must(t, os.WriteFile(overlay, get(json.Marshal(map[string]map[string]string{"Replace": {get(filepath.Abs(each.file)): changed}})), 0o600))
			output, _ := exec.Command("go", "test", "-vet=off", "-overlay", overlay, "-timeout", "3m", "-run", each.test, ".").CombinedOutput()
			if !strings.Contains(string(output), "--- FAIL") {
				t.Fatalf("the test did not fail:\n%s", output)
			}
		})
	}
}
