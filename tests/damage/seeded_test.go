package damage

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"iter"
	"math/rand/v2"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/meta"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

var (
	soak      = flag.Bool("soak", false, "try thousands of damages")
	firstSeed = flag.Int("first", 0, "the first seed")
	seedCount = flag.Int("seeds", 0, "how many seeds to try")
)

// hangLimit is far beyond what any trial takes, even on a busy disk.
const hangLimit = 2 * time.Minute

// seeds yields as many seeds as the flags ask for.
func seeds(usual, soaking int) iter.Seq[int] {
	count := usual
	if *seedCount != 0 {
		count = *seedCount
	} else if *soak {
		count = soaking
	}
	return func(yield func(int) bool) {
		for seed := *firstSeed; seed < *firstSeed+count; seed++ {
			if !yield(seed) {
				return
			}
		}
	}
}

func TestSeededDamage(t *testing.T) {
	closed, open := newFixture(t, true), newFixture(t, false)
	noticed, count := 0, 0
	for seed := range seeds(30, 5000) {
		count++
		t.Run(strconv.Itoa(seed), func(t *testing.T) {
			trial := newTrial(t, seed, closed, open)
			unlessItHangs(fmt.Sprintf("seed %d, %v,", seed, trial.harm), func() {
				if !trial.run() {
					noticed++
				}
			})
		})
	}
	t.Logf("check noticed %d of %d damages", noticed, count)
}

type trial struct {
	*testing.T
	*fixture
	harm   harm
	dir    string
	closed bool
}

// newTrial copies one of the fixtures, and draws the damage that is to be done to it.
func newTrial(t *testing.T, seed int, closed, open *fixture) *trial {
	random := rand.New(rand.NewPCG(uint64(seed), 0))
	f := pick(random, []*fixture{closed, closed, closed, open})
	made := &trial{T: t, fixture: f, harm: f.drawHarm(random), dir: f.copy(t), closed: f == closed}
	t.Logf("%v; closed %v", made.harm, made.closed)
	return made
}

// run reports whether check found the store sound.
func (t *trial) run() bool {
	t.harm.inflict(t, t.dir)
	before := stamps(t, t.dir)
	sound := t.check()
	t.allow(pmem.Glance(t.Context(), t.dir, func(h *pmem.Heap) { recovery.Inspect(h) }))
	if t.repair(); before != stamps(t, t.dir) {
		t.Error("check, inspect or repair wrote to the store")
	}
	t.use(sound)
	return sound
}

func stamps(t testing.TB, dir string) (all string) {
	must(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil {
			all += fmt.Sprintln(path, info.Size(), info.ModTime())
		}
		return err
	}))
	return all
}

// allow fails the test unless an error is nil, damage, or one of some outcomes. It reports whether it is nil.
func (t *trial) allow(err error, outcomes ...error) bool {
	t.Helper()
	if err != nil && !slices.ContainsFunc(append(outcomes, nvstore.ErrCorrupt), func(allowed error) bool { return errors.Is(err, allowed) }) {
		t.Errorf("unexpected error: %v", err)
	}
	return err == nil
}

func checkStore(t testing.TB, dir string) error {
	records, err := meta.Read(dir)
	if err != nil {
		records = new(meta.Records)
	}
	heap, err := pmem.OpenPrivate(t.Context(), dir, pmem.SourceCurrent)
	if err != nil {
		return err
	}
	report, err := recovery.Check(t.Context(), heap, records, nil)
	if must(t, heap.Close(t.Context())); err != nil {
		return err
	}
	return errors.Join(report.Problems...)
}

func (t *trial) check() bool { return t.allow(checkStore(t, t.dir)) }

func repairStore(t testing.TB, dir string) (*recovery.Repaired, contents) {
	dest := filepath.Join(t.TempDir(), "repaired")
	report, err := recovery.Repair(t.Context(), dir, dest, recovery.RepairOptions{})
	must(t, err)
	st := get(nvstore.Open(dest, &nvstore.Options{MustExist: true}))
	saved := contentsOf(t, st)
	must(t, errors.Join(st.Check(t.Context()), st.Close()))
	return report, saved
}

func (t *trial) repair() {
	report, saved := repairStore(t, t.dir)
	for _, c := range report.Containers {
		t.audit(c, saved.containers[c.Name])
	}
	if len(t.harm.files) == 1 {
		if !reflect.DeepEqual(saved, t.contents) {
			t.Errorf("one copy was sound, yet repair lost something: %s; clients %v", report.Summary(), saved.clients)
		}
		return
	}
	if report.Complete() && !reflect.DeepEqual(saved.containers, t.containers) {
		t.Errorf("repair claims to have saved everything: %s", report.Summary())
	}
	for name, outcome := range saved.clients {
		if outcome != t.clients[name] {
			t.Errorf("client %s has the outcome %s", name, outcome)
		}
	}
}

// audit holds a container against its report, and against what it was.
func (t *trial) audit(report *recovery.Salvaged, parts [][]pair) {
	had, has := 0, 0
	for i, original := range t.containers[report.Name] {
		had, has = had+len(original), has+len(parts[i])
		if problem := compare(parts[i], original, !report.Disordered); problem != "" {
			t.Errorf("repaired %s: %s", report.Name, problem)
		}
	}
	if report.Kind == "cells" {
		has = report.Saved // a lost cell is 0
	}
	lost := report.Lost
	for _, loss := range report.Losses {
		// A queue's counter that was 0 was no element, which repair cannot know once it is unreadable.
		named := func(p pair) bool { return p.key == string(loss.Key) }
		if report.Kind == "queue" && loss.Part == 0 && !slices.ContainsFunc(t.containers[report.Name][0], named) {
			lost--
		}
	}
	if report.Saved != has || !report.Incomplete && lost != had-has || t.harm.slight && (had-has > 1 || report.Disordered) {
		t.Errorf("%s had %d values and has %d, and the report is %+v", report.Name, had, has, report)
	}
}

// compare describes the first element that is not among the original ones, is repeated, or is out of order.
func compare(got, original []pair, ordered bool) string {
	seen, previous := map[int]bool{}, -1
	for _, p := range got {
		at := slices.Index(original, p)
		switch {
		case at < 0 && p.value == "0": // a lost cell
			continue
		case at < 0:
			return fmt.Sprintf("%v is wrong", p)
		case seen[at]:
			return fmt.Sprintf("%v is repeated", p)
		case ordered && at < previous:
			return fmt.Sprintf("%v is out of order", p)
		}
		seen[at], previous = true, at
	}
	return ""
}
