// Command bench measures nvstore beside its peers and prints ratios from one run.
// The script run, beside this file, installs what it needs.
package main

import (
	"flag"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"regexp"
	"runtime/pprof"
	"time"

	"github.com/nvstore/nvstore/internal/testbed"
)

var (
	only     = flag.String("only", "", "run the scenarios whose names match this regular expression")
	parent   = flag.String("dir", os.TempDir(), "directory on the disk to measure")
	duration = flag.Duration("time", time.Second, "length of each timed sample")
	samples  = flag.Int("samples", 3, "samples of each rate; the median is reported")
	scale    = flag.Float64("scale", 1, "multiplies the sizes of the large scenarios")
	chart    = flag.String("chart", "", "write the chart of ratios to this SVG file")
	profile  = flag.String("profile", "", "write a CPU profile to this file, and leave out most peers")
)

// valueSize is that of a value wherever a scenario does not name another.
const valueSize = 128

type scenario struct {
	name string
	run  func(*report)
}

var scenarios = []scenario{
	{"pairs", pairs}, {"safeguards", costOfSafeguards}, {"sizes", sizes}, {"goroutines", goroutines}, {"fill", fillAndDrain}, {"sustained", sustainedFill},
	{"processes", twoProcesses}, {"synced", synced}, {"latency", latency}, {"footprint", footprint},
	{"space", space}, {"trickle", trickle},
	{"map", maps}, {"growth", growth}, {"writeback", pastWriteback}, {"moves", costOfMoves}, {"reopen", reopen},
	{"jobs", jobCycle}, {"released", sinceRelease}, {"get", lookUp}, {"groups", groups},
	{"backlog", backlog}, {"wake", wakeUp}, {"redelivery", redelivery}, {"idle", idleWorker},
}

// scratch holds every store of this run.
var scratch string

func main() {
	log.SetFlags(0)
	if runRole() {
		return
	}
	testbed.Isolate() // so that no mount outlives the run
	flag.Parse()
	chosen := must(regexp.Compile(*only))
	scratch = must(os.MkdirTemp(*parent, "nvbench"))
	defer func() { check(os.RemoveAll(scratch)) }()
	if *profile != "" {
		check(pprof.StartCPUProfile(must(os.Create(*profile))))
		defer pprof.StopCPUProfile()
		survivors, sharers = []peer{bigQueue}, sharers[:1]
	}
	r := newReport(os.Stdout)
	for _, s := range scenarios {
		if chosen.MatchString(s.name) {
			fmt.Fprintln(os.Stderr, "measuring", s.name)
			s.run(r)
		}
	}
	if *chart != "" {
		check(os.WriteFile(*chart, r.svg(), 0o644))
	}
}

// inDirectory gives a function an empty directory, and removes it afterwards.
func inDirectory(use func(dir string)) {
	calm()
	dir := must(os.MkdirTemp(scratch, ""))
	defer func() { check(os.RemoveAll(dir)) }()
	use(filepath.Clean(dir))
}

func scaled(count int) int { return max(1, int(float64(count)**scale)) }

// A benchmark has no use for a result once anything has failed.
func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}
