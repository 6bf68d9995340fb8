package main

import (
	"crypto/rand"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"time"
)

func newValue(size int) []byte {
	value := make([]byte, size)
	must(rand.Read(value))
	value[0] = 1 // a 0 there ends a stream
	return value
}

func take(q fifo, buffer []byte) {
	if _, found := q.pop(buffer[:0]); !found {
		panic("a value is missing")
	}
}

func pushAndPop(size int) func(fifo, setup) rate {
	return func(q fifo, s setup) rate {
		return repeat(max(s.writers, 1), func() func() {
			value, buffer := newValue(size), make([]byte, size)
			return func() {
				q.push(value)
				take(q, buffer)
			}
		})
	}
}

func pairs(r *report) {
	run := pushAndPop(valueSize)
	own, rivals := self.measure(setup{}, run).rate, measureAll(survivors, setup{}, run)
	unprotected := bigQueue.measure(setup{}, run)
	r.compare("Push+pop pairs, beside the unprotected queue", own, 1, unprotected)
	r.compare("Push+pop pairs of a fifo", peer{self.name, openOwnFIFO}.measure(setup{}, run).rate, 1.25, unprotected)
	r.compare("Push+pop pairs, beside stores that survive a kill", own, 30, rivals...)
}

func sizes(r *report) {
	for _, size := range []struct {
		name  string
		bytes int
	}{{"16 B", 16}, {"4 KiB", 4 << 10}, {"1 MiB", 1 << 20}} {
		run := pushAndPop(size.bytes)
		own := self.measure(setup{}, run).rate
		r.compare("Pairs of "+size.name+", unprotected", own, 0, bigQueue.measure(setup{}, run))
		r.compare("Pairs of "+size.name+", surviving", own, 0, measureAll(survivors, setup{}, run)...)
	}
}

func goroutines(r *report) {
	run := pushAndPop(valueSize)
	r.compare("Pairs, 64 goroutines on one deque", self.measure(setup{writers: 64}, run).rate, 0.5,
		rival{"itself with one", self.measure(setup{}, run).rate})
}

// peerPatience bounds a slow peer's fill. A shorter fill can only flatter it.
const peerPatience = 1500 * time.Millisecond

func fillAndDrain(r *report) {
	count, value, buffer := scaled(2_000_000), newValue(valueSize), make([]byte, valueSize)
	singly := func(patience time.Duration) func(fifo, setup) rate {
		return func(q fifo, _ setup) rate {
			start := time.Now()
			pushed := upTo(count, patience, func(int) { q.push(value) })
			for range pushed {
				take(q, buffer)
			}
			return rateOf(pushed, time.Since(start))
		}
	}
	r.compare("Fill and drain 2M values, one at a time", self.measure(setup{}, singly(time.Hour)).rate, 10,
		measureAll(survivors, setup{}, singly(peerPatience))...)

	const batch = 100
	inBatches := func(q fifo, _ setup) rate {
		d, values, start := q.(ownDeque), slices.Repeat([][]byte{value}, batch), time.Now()
		for range count / batch {
			check(d.Back().PushAll(values))
		}
		var popped [][]byte
		for range count / batch {
			popped = must(d.Front().PopBatch(popped[:0], batch))
		}
		return rateOf(count, time.Since(start))
	}
	// Memory that has been free for some seconds may have gone back to a virtual machine's host, and is
	// then dear to touch. So each side runs once after such a rest, and then on the memory that it has just freed.
	rested := func(p peer, run func(fifo, setup) rate) (first, later rival) {
		time.Sleep(time.Duration(scaled(int(6 * time.Second))))
		first = p.measure(setup{}, run)
		return first, rival{first.name, sample(func() rate { return p.measure(setup{}, run).rate })}
	}
	ownFirst, own := rested(self, inBatches)
	bigFirst, big := rested(bigQueue, singly(time.Hour))
	r.compare("Fill and drain 2M values, in batches of 100", own.rate, 1, big)
	r.compare("The same, on memory that the host must supply", ownFirst.rate, 1, bigFirst)
}

func sustainedFill(r *report) {
	length, value := time.Duration(scaled(int(30*time.Second))), newValue(valueSize)
	var times, bare histogram
	fill := func(open func(setup) fifo, limit int, times *histogram) (count int) {
		inDirectory(func(dir string) {
			q := open(setup{dir: dir})
			defer q.close()
			count = upTo(limit, length, func(int) { times.time(func() { q.push(value) }) })
		})
		return count
	}
	count := fill(openOwn, math.MaxInt, &times)
	fill(openBigQueue, count, &bare)
	pushed := rateOf(count, length)
	disk := diskRate(length / 6)
	r.compare(fmt.Sprintf("Fill for %v", length), pushed, 0, rival{fmt.Sprintf("the disk (%.0f MB/s)", disk/1e6), rate(disk / valueSize)})
	r.latencies("during that fill", &times, [...]time.Duration{0, 0, 9200 * time.Microsecond})
	r.row("The same maximum for bigqueue, which never syncs", "", brief(bare.quantile(1)), "", "", "")
}

// diskRate returns the bytes a second of sequential, synced writes.
func diskRate(length time.Duration) (bytesPerSecond float64) {
	inDirectory(func(dir string) {
		file, block, start := must(os.Create(filepath.Join(dir, "file"))), newValue(64<<20), time.Now()
		blocks := upTo(math.MaxInt, length, func(int) {
			must(file.Write(block))
			check(file.Sync())
		})
		bytesPerSecond = float64(blocks*len(block)) / time.Since(start).Seconds()
		check(file.Close())
	})
	return bytesPerSecond
}

func latency(r *report) {
	inDirectory(func(dir string) {
		q, value := openOwn(setup{dir: dir}), newValue(valueSize)
		defer q.close()
		var times histogram
		upTo(math.MaxInt, 5**duration, func(int) {
			times.time(func() { q.push(value) })
			times.time(func() { take(q, value) })
		})
		r.latencies("on a short queue", &times, [...]time.Duration{5 * time.Microsecond, 100 * time.Microsecond, 0})
	})
}

// latencies prints p99, p99.9 and the maximum. A limit of 0 is none.
func (r *report) latencies(when string, times *histogram, limits [3]time.Duration) {
	for i, point := range []struct {
		name     string
		quantile float64
	}{{"p99", 0.99}, {"p99.9", 0.999}, {"maximum", 1}} {
		what, d := "Latency "+when+", "+point.name, times.quantile(point.quantile)
		if limits[i] != 0 {
			r.within(what, d, limits[i], "")
		} else {
			r.row(what, brief(d), "", "", "", "")
		}
	}
}

func footprint(r *report) {
	count, value := scaled(1_000_000), newValue(valueSize)
	inDirectory(func(dir string) {
		q := openOwn(setup{dir: dir})
		defer q.close()
		var before, after runtime.MemStats
		q.push(value)
		take(q, value)
		runtime.ReadMemStats(&before)
		for range count {
			q.push(value)
			take(q, value)
		}
		runtime.ReadMemStats(&after)
		// The few that remain are the background checkpoints'.
		each := float64(after.Mallocs-before.Mallocs) / float64(count)
		r.bound("Go allocations per pair", fmt.Sprintf("%.2f", each), "", "0", each < 0.005)

		heap := filepath.Join(dir, "store", "heap")
		empty := diskUse(heap)
		for range count {
			q.push(value)
		}
		overhead := float64(diskUse(heap)-empty)/float64(count) - valueSize
		r.bound("Heap overhead per value", fmt.Sprintf("%.0f B", overhead), "", "96 B", overhead <= 96)
	})
}
