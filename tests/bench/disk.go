package main

// This file counts bytes: those that a queue's directory takes, and those that reach the device.

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"
)

// settler is a fifo that leaves work for later, and can be made to do it now.
type settler interface{ settle() }

func settle(q fifo) {
	if s, ok := q.(settler); ok {
		s.settle()
	}
}

// diskUse returns the bytes of the blocks that a file or a whole directory has, reserved ones included.
func diskUse(path string) (bytes int64) {
	check(filepath.Walk(path, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			bytes += info.Sys().(*syscall.Stat_t).Blocks * 512
		} else if !errors.Is(err, fs.ErrNotExist) { // a running store removes files
			return err
		}
		return nil
	}))
	return bytes
}

// pushNoise pushes a value unlike any other, since some peers compress.
func pushNoise(q fifo, value []byte, noise *rand.ChaCha8) {
	must(noise.Read(value))
	q.push(value)
}

// bulk is what one fill and drain cost, in bytes.
type bulk struct {
	name                            string
	payload, full, drained, written float64
}

// shrinkTime is what nvstore gets to give space back, which no call hastens.
const shrinkTime = 4 * time.Second

func (p peer) inBulk(size, count int, patience, rest time.Duration) bulk {
	d, value, noise := newDevice(), make([]byte, size), rand.NewChaCha8([32]byte{})
	defer d.remove()
	q := p.open(setup{dir: d.dir})
	defer q.close()
	before := d.written()
	count = upTo(count, patience, func(int) { pushNoise(q, value, noise) })
	settle(q)
	d.written() // or a short fill might never reach the device
	full := diskUse(d.dir)
	for range count {
		take(q, value)
	}
	settle(q)
	time.Sleep(rest)
	written := d.written() - before
	return bulk{p.name, float64(count * size), float64(full), float64(diskUse(d.dir)), float64(written)}
}

func space(r *report) {
	for _, load := range []struct {
		size, count           int
		mostFull, mostDrained float64 // goals for the deque: a multiple of the payload, and MiB once drained
	}{{200, 1_000_000, 3, 0}, {4000, 325_000, 2.4, 32}} {
		for _, family := range []struct {
			of    string
			own   peer
			peers []peer
		}{{"values", self, append([]peer{bigQueue}, survivors...)}, {"jobs", ownJobs, jobPeers}} {
			own := family.own.inBulk(load.size, scaled(load.count), time.Hour, shrinkTime)
			var peers []bulk
			for _, p := range family.peers {
				peers = append(peers, p.inBulk(load.size, scaled(load.count), peerPatience, 0))
			}
			row := func(what, format string, goal float64, figure func(bulk) float64) {
				var beside []string
				for _, b := range peers {
					beside = append(beside, fmt.Sprintf("%s "+format+" (of %.3g MB)", b.name, figure(b), b.payload/1e6))
				}
				what = fmt.Sprintf("%s, %.0f MB in %s of %d B", what, own.payload/1e6, family.of, load.size)
				if goal == 0 || family.own.name != self.name {
					r.row(what, fmt.Sprintf(format, figure(own)), strings.Join(beside, ", "), "", "", "")
				} else {
					r.bound(what, fmt.Sprintf(format, figure(own)), strings.Join(beside, ", "), fmt.Sprintf(format, goal), figure(own) <= goal)
				}
			}
			row("Directory over payload", "%.2f×", load.mostFull, func(b bulk) float64 { return b.full / b.payload })
			row("Directory after a drain", "%.1f MiB", load.mostDrained, func(b bulk) float64 { return b.drained / (1 << 20) })
			if own.written != 0 {
				row("Written over payload by a fill and drain", "%.2f×", 0, func(b bulk) float64 { return b.written / b.payload })
			}
		}
	}
}

const (
	trickleGap = 100 * time.Millisecond
	// writebackAge is how long Linux leaves a page dirty, unless vm.dirty_expire_centisecs says otherwise.
	writebackAge = 30 * time.Second
)

// inTrickle returns the bytes written for each value that comes and goes.
func (p peer) inTrickle(d device, synced bool) float64 {
	q, value, noise := p.open(setup{dir: d.dir, synced: synced}), make([]byte, valueSize), rand.NewChaCha8([32]byte{})
	defer q.close()
	ticks := time.NewTicker(trickleGap)
	defer ticks.Stop()
	run := func(count int) int64 {
		for range count {
			<-ticks.C
			pushNoise(q, value, noise)
			take(q, value)
		}
		return d.written()
	}
	const each = int(writebackAge / trickleGap)
	before, after, count := run(20), int64(0), 0 // the first make files, tables and the catalog
	for ; count < scaled(each); count += each {
		after = run(each)
	}
	return float64(after-before) / float64(count)
}

// trickle runs every store at once, each on a device of its own. Together they need little of a core.
func trickle(r *report) {
	lines := []struct {
		what   string
		synced bool
		peers  []peer
	}{
		{"value, ten a second", false, append([]peer{self, bigQueue}, survivors...)},
		{"value, ten a second, synced", true, append([]peer{self}, survivors...)},
		{"job, ten a second", false, append([]peer{ownJobs}, jobPeers...)},
		{"job, ten a second, synced", true, append([]peer{ownJobs}, jobPeers...)},
	}
	var group sync.WaitGroup
	figures := make([][]string, len(lines))
	for i, line := range lines {
		figures[i] = make([]string, len(line.peers))
		for j, p := range line.peers {
			d := newDevice()
			if d.counters == "" {
				d.remove()
				group.Wait()
				return
			}
			group.Go(func() {
				defer d.remove()
				figures[i][j] = fmt.Sprintf("%s %.2f KB", p.name, p.inTrickle(d, line.synced)/1e3)
			})
		}
	}
	group.Wait()
	for i, line := range lines {
		r.row("Written for each "+line.what, strings.TrimPrefix(figures[i][0], line.peers[0].name+" "), strings.Join(figures[i][1:], ", "), "", "", "")
	}
}
