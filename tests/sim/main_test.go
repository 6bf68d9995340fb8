package sim

import (
	"flag"
	"iter"
	"runtime"
	"testing"

	"github.com/nvstore/nvstore/internal/testbed"
)

var (
	onlySeed  = flag.Uint64("seed", 0, "replay the trial with this seed")
	firstSeed = flag.Uint64("first-seed", 1, "start from this seed, to try other trials than the usual ones")
	soak      = flag.Bool("soak", false, "run a million crashes for each kind, and more of everything else")
	effort    = flag.Float64("effort", 1, "multiply the number of trials by this")
)

func TestMain(m *testing.M) {
	// Trials make much garbage and keep almost nothing. The ballast, which is never touched, makes collections
	// rare. A higher GOGC would too, but after one large search the heap would then spread over fresh pages.
	ballast := make([]byte, 32<<20)
	m.Run()
	runtime.KeepAlive(ballast)
}

// reduced reports whether the suites should take only a sample.
func reduced() bool { return testing.Short() || testbed.RaceDetector }

// scaled fits an ordinary run's number of trials to the flags.
func scaled(trials int) int {
	factor := *effort
	if *soak {
		factor *= 20
	} else if reduced() {
		factor /= 16
	}
	return max(1, int(float64(trials)*factor))
}

// seeds yields seeds while more is true, or just the one to replay.
func seeds(more func(done int) bool) iter.Seq[uint64] {
	return func(yield func(uint64) bool) {
		if *onlySeed != 0 {
			yield(*onlySeed)
			return
		}
		for done := 0; more(done) && yield(*firstSeed+uint64(done)); done++ {
		}
	}
}

func someSeeds(trials int) iter.Seq[uint64] {
	return seeds(func(done int) bool { return done < scaled(trials) })
}

// report ends a test if a trial failed.
func report(t *testing.T, seed uint64, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v\nreplay with: go test ./tests/sim -run '^%s$' -seed %d", err, t.Name(), seed)
	}
}

// requireRan fails if a rare path never ran. A sample may miss some.
func requireRan(t *testing.T, paths map[string]int) {
	t.Helper()
	for path, count := range paths {
		if count == 0 && *onlySeed == 0 && !reduced() && *effort >= 1 && !t.Failed() {
			t.Errorf("this never happened: %s", path)
		}
	}
}
