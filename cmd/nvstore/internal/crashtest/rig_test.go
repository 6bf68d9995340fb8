package crashtest

import (
	"errors"
	"flag"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode"
)

var (
	soak  = flag.Bool("soak", false, "run the long forms of the tests")
	kinds = flag.String("kinds", "", "the workloads to run, with commas between (default all)")
)

// isolate gives the tests their own mounts, where there are any to give.
var isolate = func() {}

func TestMain(m *testing.M) {
	Serve()
	isolate()
	os.Exit(m.Run())
}

func testConfig(t *testing.T) Config {
	t.Helper()
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	chosen, err := chooseWorkloads(strings.FieldsFunc(*kinds, unicode.IsPunct))
	if err != nil {
		t.Fatal(err)
	}
	return Config{Command: []string{self}, Seed: rand.Uint64(), Workloads: chosen}
}

func TestKills(t *testing.T) {
	config := testConfig(t)
	config.Dir, config.Kills = t.TempDir(), 300
	if *soak {
		config.Kills = 10_000
	}
	report, err := Run(t.Context(), config)
	t.Logf("%+v", report)
	if err != nil {
		t.Fatal(err)
	}
	if report.Kills != config.Kills || report.Stops == 0 || report.KillsWhileOpening == 0 || report.NoEffect == 0 || *soak && report.TookEffect == 0 {
		t.Error("the kills did not land everywhere that they should")
	}
	for _, workload := range report.Workloads {
		// Removals run as no named client, so no verdict on them is counted.
		if workload.Operations == 0 || *soak && workload.Interrupted == 0 && workload.Name != "removals" {
			t.Errorf("workload %s was not put to the test", workload.Name)
		}
	}
	if left, _ := os.ReadDir(config.Dir); len(left) != 0 {
		t.Errorf("the test left %v behind", left)
	}
}

func TestRefusals(t *testing.T) {
	config := testConfig(t)
	config.Dir, config.Kills = t.TempDir(), 1
	notes := filepath.Join(config.Dir, "notes")
	if err := os.WriteFile(notes, []byte("mine"), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, config.Dir = range []string{config.Dir, notes} {
		if report, err := Run(t.Context(), config); report != nil || err == nil {
			t.Errorf("a run in %s gave %v, %v", config.Dir, report, err)
		}
	}
	config.Dir, config.Workloads = filepath.Join(filepath.Dir(notes), "new"), []string{"heap"}
	if _, err := Run(t.Context(), config); !errors.Is(err, ErrUsage) {
		t.Errorf("an unknown workload gave %v", err)
	}
	entries, _ := os.ReadDir(filepath.Dir(notes))
	if kept, _ := os.ReadFile(notes); len(entries) != 1 || string(kept) != "mine" {
		t.Errorf("the directory now holds %v, and the file %q", entries, kept)
	}
}
