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
	{"no second collect", "internal/cut/cut.go", "\n\treturn slices.Equal(c.before, c.after), nil", "\n\treturn true, nil", "EveryInterleaving"},
	{"write without its mark", "internal/cut/cut.go", "if now.At != 0 {", "if false {", "WriteWithoutMark"},
	{"write that undoes another", "internal/cut/cut.go", "if now.At != 0 {", "if now.At != 0 && now.differs(was) {", "RestoresItsLine"},
	{"adopted slot", "slots.go", "at != 0 && from != 0", "false", "AdopterMarks"},
	{"mark before the write", "memory.go", "if !change() {\n\t\treturn false\n\t}\n\tm.mark(at)", "m.mark(at)\nm.yield()\nif !change() {\nreturn false\n}", "RandomSchedules"},
	{"fast CAS not announced", "memory.go", "m.announce(at)\n\tif !atomic.CompareAndSwap", "if !atomic.CompareAndSwap", "FastWrites"},
	{"fast cell not announced", "memory.go", "m.announce(at)\n\tif !casCell", "if !casCell", "FastWrites"},
	{"mark skipped for a neighbour's", "memory.go", "return lines>>(Size(at)/LineSize%64)&", "return min(lines, 1)&", "FastWrites"},
	{"mark skipped with its chunk's unset", "memory.go", "&(chunks>>(Size(at)/ChunkSize%64))&1", "&(chunks|1)&1", "FastWrites"},
	{"span skipped for part of it", "memory.go", "lines&wanted == wanted", "lines&wanted != 0", "FastWrites"},
	{"span skipped with its chunk's unset", "memory.go", "m.shared.DirtyChunks.Has(layout.Chunk(first/ChunkSize))", "layout.Chunk(0) == 0", "FastWrites"},
	{"line copied between two writes", "internal/cut/cut.go", "if sum != s.digest {", "if false {", "UndoingWithinAPass"},
	{"line copied between two writes, and not again", "internal/cut/cut.go", "if i == 0 ||", "if i >= 0 ||", "UndoingWithinAPass"},
	{"gate never raised", "internal/cut/cut.go", "\tc.gate.Raise()\n", "", "OutrunACut"},
	{"gate ignored", "memory.go", "\t\tm.waitAtGate()\n", "", "AbandonedGate"},
	{"count resets", "slots.go", "(self.Count+1)&^1", "0", "CountsOutlive"},
	{"slot added meanwhile", "internal/cut/cut.go", "\n\treturn slices.Equal(c.before, c.after), nil", "\n\treturn slices.Equal(c.before, c.after[:len(c.before)]), nil", "EveryInterleaving"},
	{"stopped inside SetOwn", "internal/cut/cut.go", " || now.count%2 == 1", "", "InsideSetOwn"},
	{"write lands after the cut", "internal/cut/cut.go", " || s.digest != other.digest", "", "LandsAfter"},
	{"torn cell", "internal/cut/cut.go", "s.At, s.digest = at, digest(r, layout.Span{Start: at &^ layout.Offset(layout.LineSize-1), Size: layout.LineSize})", "s.At = at", "CellIsCopiedWhole"},
	{"taken marks lost", "internal/cut/cut.go", "system.StoreRelease(&marks.Taken, marks.Taken|lines)", "", "CheckpointerKilled"},
	{"chunk half taken", "internal/cut/cut.go", "r.Control.DirtyChunks.Add(taken)", "", "CheckpointerKilled"},
	{"sync retried", "internal/checkpoint/writer.go", "if err := w.store.Journal.Sync(); err != nil {", "if err := w.store.Journal.Sync(); err != nil {\nprogress.Advance(w.position)\nw.cutter.Retire()", "FailedSyncIsWrittenAgain"},
	{"shadow of a failed commit", "internal/checkpoint/writer.go", "clear(w.shadows)", "", "FailedSyncIsWrittenAgain"},
	{"no room for a dirty heap", "internal/format/log.go", "backed+backed/128+layout.ChunkSize", "backed/2", "WholeDirtyHeap"},
	{"image not reserved", "internal/store/space.go", "s.Image.Allocate(span)", "s.Image.Allocate(layout.Span{Size: layout.PageSize})", "PunchGivesTheDiskBack"},
	{"growth trusted before its blocks", "space.go", "\t\tif err := h.allocate(run); err != nil {", "m.setBacked(run, true)\nm.Store(layout.ExtentWord, uint64(run.End()))\nif err := h.allocate(run); err != nil {", "RivalsAtEveryCall"},
	{"passes pile up", "internal/checkpoint/writer.go", "err := w.reach(w.position.End); err", "err := error(nil); err", "WholeDirtyHeap"},
	{"needed chunk bypasses the log", "internal/checkpoint/writer.go", "\tw.region.NoteImaged(w.backed)\n", "", "OnlyNewChunks"},
	{"image not synced before the commit", "internal/checkpoint/writer.go", "w.store.Image.Sync()", "ctx.Err()", "PowerCuts$"},
	{"image not synced by the fold", "internal/store/fold.go", "return w.image.Sync()", "return nil", "PowerCuts$"},
	{"commit after a fold in doubt", "internal/checkpoint/checkpoint.go", "atomic.StoreUint64(&progress.Folding, 1)", "", "FoldInDoubt"},
	{"fold of a commit in doubt", "internal/store/restore.go", "return s.Journal.Write(at, frame)", "return nil", "CommitInDoubt"},
	{"lines not written back", "internal/system/file.go", "return f.do(WriteBack, span, nil)", "return nil", "PowerCutsOnDAX"},
	{"previous lap", "internal/store/fold.go", "system.RandomID(), end.Checkpoint", "b.Lap, end.Checkpoint", "PreviousLap"},
	{"abandoned attempt", "internal/format/log.go", " || little.Uint64(frame[16:]) != p.Previous", "", "ScanLog"},
	{"punch before the checkpoint", "internal/checkpoint/checkpoint.go", "refill them.\n\terr := c.commit(ctx)", "\nerr := ctx.Err()", "PowerCuts$"},
	{"punch before the fold", "internal/checkpoint/checkpoint.go", "\n\tif err := c.Fold(nil); err != nil {", "\nif err := ctx.Err(); err != nil {", "PowerCuts$"},
	{"abandoned chunk comes back", "internal/store/restore.go", "s.Image.Erase(run)", "nil", "RestoreZeroes"},
	{"abandoned chunk past the extent", "internal/store/restore.go", "s.Heap, s.Image} {\n\t\tif err := f.Truncate", "s.Heap} {\nif err := f.Truncate", "PastARestoredExtent"},
	{"checkpoint during a copy", "internal/cut/cut.go", "\tr.NoteTaken(dirty)\n", "", "GoOnDuringACopy"},
	{"clean mark kept", "internal/store/renew.go", "b.Epoch = format.HeapInUse,", "b.Epoch = b.State,", "PowerCuts$"},
	{"clean before the heap is synced", "internal/checkpoint/checkpoint.go", "c.store.Heap.Sync()", "ctx.Err()", "PowerCuts$"},
	{"clean while others write", "open.go", "s.OthersAttached(); others || err", "s.OthersAttached(); others && false || err", "OnlyTheLastClose"},
	{"stale heap trusted", "internal/store/assess.go", "found.Header.Checkpoint < found.Log.Checkpoint", "false", "WhenTheHeapIsTrusted"},
	{"lost cache ignored", "internal/store/assess.go", " && !cached:", " && false:", "PowerCuts$"},
	{"settling not repeated", "open.go", "\th.region.OrphanSlots()\n", "\th.region.OrphanSlots()\n\th.region.Control.Unsettled = 0\n", "SettleRuns"},
	{"both superblocks in doubt", "internal/format/superblock.go", "(b.sequence+1)%2", "1", "OnlyOneSuperblock"},
	{"superblock in doubt not synced", "internal/format/superblock.go", "err := journal.Sync(); err", "err := error(nil); err", "OnlyOneSuperblock"},
	{"upgrade noted before it is durable", "internal/store/upgrade.go", "\t\tif err := format.UpdateSuperblock", "r.Control.Layout = mapped.ControlLayout\nif err := format.UpdateSuperblock", "InAnUpgrade"},
	{"new label not checkpointed", "internal/store/upgrade.go", "r.MarkLines(0, layout.LineOf(format.RelabelWord))", "", "InAnUpgrade"},
	{"two formats attached", "internal/store/assess.go", "kept.Serves(", "kept.Inheritable(", "OlderReleaseIsAttached"},
	{"upgrade copies the heap", "internal/store/assess.go", "kept.Inheritable(", "kept.Serves(", "CopiesNothing"},
	{"image copied before a fold", "internal/store/bookends.go", "front.Checkpoint < found.Superblock.Checkpoint", "false", "SlowCopy"},
	{"image copied before a direct write", "internal/store/bookends.go", "front.Direct < direct", "front.Direct < 0*direct", "SlowCopy"},
	{"image copied after a fold", "internal/store/bookends.go", "back.Checkpoint > found.Log.Checkpoint", "back.Checkpoint < 0", "SlowCopy"},
	{"image copied without its end", "internal/store/bookends.go", "case !hasBack:", "case !hasBack:\nreturn nil\ncase false:", "SlowCopy"},
	{"heap opened during its copy", "internal/store/bookends.go", "front == want && back == want", "front == want && back == back", "SlowCopy"},
	{"heap closed during its copy", "internal/store/bookends.go", "front == want && back == want", "front == front && back == want", "OnlyOneCheck"},
	{"data behind the bookend", "internal/store/bookends.go", "!layout.IsZero(piece)", "false", "OnlyOneCheck"},
	{"bookend restored", "internal/store/restore.go", "format.DropBookend(piece, at, s.identity)", "", "NeverBecomesData"},
	{"bookend kept", "internal/store/renew.go", "return s.eraseHeapBookends()", "return nil", "BeforeItGrows"},
	{"commit to a deleted journal", "internal/checkpoint/checkpoint.go", "cmp.Or(c.checkpoint(ctx), c.store.Present())", "c.checkpoint(ctx)", "OutlivesItsFiles"},
	{"journal: unbounded", "internal/store/journal.go", "min(format.LogStart.Plus(bound), ", "max(format.LogStart.Plus(bound), ", "ShrinksAgain"},
	{"journal: never grows", "internal/checkpoint/writer.go", "w.store.GrowJournal(end)", "error(errLogFull)", "ShrinksAgain"},
	{"journal: shrunk with its log", "internal/checkpoint/checkpoint.go", "\tif err := c.Fold(nil); err != nil || !shrink {", "if !shrink {\nreturn c.Fold(nil)\n}\nif err := error(nil); err != nil {", "ShrinksAgain"},
	{"journal: long when idle", "internal/checkpoint/sync.go", "return c.rest()", "return nil", "ShrinksAgain"},
	{"journal: long after opening", "internal/store/renew.go", "if s.JournalOversized() {", "if false {", "ShrinksAgain"},
	{"journal: written in vain", "internal/checkpoint/writer.go", "w.findRoom(w.chooseDirect())", "w.findRoom(0 * w.chooseDirect())", "LacksRoom"},
	{"journal: free chunks logged", "internal/checkpoint/writer.go", "!r.Readable(dirty.Start()) || ", "", "PunchMakesRoom"},
	{"journal: nothing lent", "internal/checkpoint/checkpoint.go", "LendToJournal(holes,", "LendToJournal(nil,", "PunchMakesRoom"},
	{"journal: a lost loan is repeated", "internal/store/journal.go", "atomic.StoreUint64(lost, 1)", "", "LoanThatIsLost"},
	{"journal: an image with holes is overwritten", "internal/checkpoint/checkpoint.go", " && c.store.CanOverwriteImage()", "", "ImageWithHoles"},
	{"journal: the image lends", "internal/store/journal.go", "s.Heap.Punch(piece)", "s.Punch(piece)", "ShortJournal"},
	{"journal: lost marks are every line", "internal/store/renew.go", "!known || string", "known || !known || string", "LostMarks"},
	{"journal: lost marks are none", "internal/store/renew.go", "\t\ts.markDifferences()\n", "", "LostMarks"},
	{"journal: writers not paced", "memory.go", "m.heap.checkpointer.Pace(m.fresh)", "", "WithinAFullStore"},
	{"journal: value too large to log", "internal/checkpoint/pace.go", "logged <= layout.FolioSize ||", "true ||", "WithinAFullStore"},
	{"journal: unsynced close passes", "open.go", "cmp.Or(err, unsynced)", "err", "LacksRoom"},
	{"overwrite: before the superblock", "internal/checkpoint/checkpoint.go", "c.Fold(closed(format.HeapAhead))", "ctx.Err()", "ShortJournal"},
	{"overwrite: not repeated", "internal/store/renew.go", "err = s.OverwriteImage(found.Log.Checkpoint)", "", "IsOverwritten"},
	{"overwrite: not synced", "internal/store/overwrite.go", "s.Image.Sync()", "nil", "ShortJournal"},
	{"journal: logged chunk bypasses it later", "internal/checkpoint/writer.go", " && !w.logged[candidate]", "", "StaysInTheLog"},
	{"journal: late bypass not synced", "internal/checkpoint/writer.go", "w.beforePass(); !last", "!last", "StaysInTheLog"},
	{"journal: growth during a commit is logged", "internal/checkpoint/writer.go", "NoteImaged(w.backed)", "NoteImaged(w.region.AppendBacked(nil))", "DuringACommit"},
	{"pace: late lines leave the backlog", "internal/checkpoint/writer.go", "-w.backlog", "-w.region.Control.Backlog", "BacklogKeeps"},
	{"gate: holds for long", "internal/cut/cut.go", "c.gate.hold = ShortHold", "", "HoldsBriefly"},
	{"gate: hold never grows", "internal/cut/cut.go", "min(2*c.gate.hold, longestHold)", "ShortHold", "HoldsBriefly"},
	{"presence: directory taken for unchanged", "internal/store/presence.go", "changed == s.presentAt.Load()", "s.presentAt.Load() != 0", "OnceSettled"},
	{"cap: claims ignored", "internal/store/budget.go", "claimed+s.used() <= share", "0*claimed+size+s.used() <= share", "KeepToTheDiskCap"},
	{"cap: dead claims kept", "internal/store/budget.go", "claim != 0 && s.Peers != nil", "false", "KeepToTheDiskCap"},
	{"cap: journal exempt", "internal/store/journal.go", "s.spend(span.Size,", "func(_ layout.Size, do func() error) error { return do() }(span.Size,", "JournalKeepsToTheDiskCap"},
	{"cap: set below use", "internal/store/budget.go", "limit == 0 || old != 0 && limit > old", "true", "StoredAndChanged"},
	{"incarnation kept", "internal/store/renew.go", "atomic.StoreUint64(s.Region.Word(layout.IncarnationWord), system.RandomID())", "", "WhenTheHeapIsTrusted"},
}

func TestEachRemedyIsNeeded(t *testing.T) {
	for _, each := range remedies {
		t.Run(each.trap, func(t *testing.T) {
			source := string(get(os.ReadFile(each.file)))
			wantEqual(t, "the occurrences of the remedy in "+each.file, strings.Count(source, each.remedy), 1)
			if !*plant {
				return // the rest compiles the package again
			}
			changed, overlay := filepath.Join(t.TempDir(), "changed.go"), filepath.Join(t.TempDir(), "overlay.json")
			must(t, os.WriteFile(changed, []byte(strings.Replace(source, each.remedy, each.without, 1)), 0o600))
			must(t, os.WriteFile(overlay, get(json.Marshal(map[string]map[string]string{"Replace": {get(filepath.Abs(each.file)): changed}})), 0o600))
			output, _ := exec.Command("go", "test", "-vet=off", "-overlay", overlay, "-timeout", "3m", "-run", each.test, ".", "./internal/format").CombinedOutput()
			if !strings.Contains(string(output), "--- FAIL") {
				t.Fatalf("the test did not fail:\n%s", output)
			}
		})
	}
}
