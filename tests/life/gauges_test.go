//go:build linux

package life

import (
	"cmp"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

// gauge is something that must level off.
type gauge uint8

const (
	privateMemory gauge = iota
	descriptors
	mappings
	liveMemory // Go's heap just after a collection, which only our own programs can tell
	goroutines
	heapSize
	diskSize
)

// slack is how far each floor may rise. It is the same for a day of any length, so a long one finds a slow leak.
var gauges = [...]struct {
	name        string
	unit, slack int64
}{
	privateMemory: {"private memory, KiB", kiB, 8 * miB},
	descriptors:   {"descriptors", 1, 4},
	mappings:      {"mappings", 1, 40},
	liveMemory:    {"live Go memory, KiB", kiB, 2 * miB}, // a process keeps the buffers of its largest checkpoint
	goroutines:    {"goroutines", 1, 8},
	heapSize:      {"heap, KiB", kiB, 3 * miB},
	diskSize:      {"disk, KiB", kiB, 12 * miB},
}

type dial struct {
	gauge gauge
	owner string
}

const quarters = 4

// floors has the least reading of each dial in each quarter of a stretch of time. Backlogs
// and garbage come and go, and leave the floor where it was; a leak raises it.
type floors struct {
	from  time.Time
	while time.Duration
	least map[dial]*[quarters]int64
}

func (f *floors) note(d dial, when time.Time, value int64) {
	since := when.Sub(f.from)
	if since < 0 || since >= f.while {
		return
	}
	if f.least[d] == nil {
		f.least[d] = new([quarters]int64)
	}
	floor := &f.least[d][since*quarters/f.while]
	*floor = min(cmp.Or(*floor, value), value)
}

func (f *floors) noteProcess(name string, pid int) {
	dir := fmt.Sprint("/proc/", pid)
	// A process that has died reads as nothing, and is reported elsewhere.
	status, _ := os.ReadFile(dir + "/status")
	mapped, _ := os.ReadFile(dir + "/maps")
	open, _ := os.ReadDir(dir + "/fd")
	var private int64
	_, rest, _ := strings.Cut(string(status), "RssAnon:")
	if _, err := fmt.Sscan(rest, &private); err == nil {
		f.note(dial{privateMemory, name}, time.Now(), private*kiB)
		f.note(dial{descriptors, name}, time.Now(), int64(len(open)))
		f.note(dial{mappings, name}, time.Now(), int64(strings.Count(string(mapped), "\n")))
	}
}

func diskUsage(store string) (total int64) {
	check(filepath.Walk(store, func(_ string, info fs.FileInfo, err error) error {
		if err == nil { // files of meta/ come and go
			total += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		return nil
	}))
	return total
}

// judge compares the last quarter with the second. The first is for warming up.
func (f *floors) judge(t *testing.T) {
	for _, d := range slices.SortedFunc(maps.Keys(f.least), func(a, b dial) int {
		return cmp.Or(cmp.Compare(a.gauge, b.gauge), cmp.Compare(a.owner, b.owner))
	}) {
		g, least := gauges[d.gauge], f.least[d]
		line := fmt.Sprintf("%-20s %-10s", g.name, d.owner)
		for _, value := range least {
			line += fmt.Sprintf(" %7d", value/g.unit)
		}
		if early, late := least[1], least[quarters-1]; early != 0 && late > early+g.slack {
			t.Errorf("leaked: %s", line)
		} else if (early == 0 || late == 0) && f.while > 4*time.Minute { // stalls can take up all of a short quarter
			t.Errorf("not measured: %s", line)
		} else {
			t.Log(line)
		}
	}
}
